"""The public readers of rates, probabilities and counts."""

from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, check_choice
from ...core.remedies import Option
from ...core.schedule import Chunks, Schedule
from ...core.to_rates import Missing
from ..account import record_columns
from ..sheets.file_formats import Source, fetch, placed
from ..sheets.headers import Columns
from ..sheets.table import Table, read_table
from .across import melt_across
from .grid import read_moves
from .life_tables import name_values, ordinary_as_moves
from .matrices import melt_matrix, split_timed_states
from .moves import READERS, SYNONYMS, check_no_totals, find_moves, has_exposure
from .netcdf import apply_chunks, read_netcdf
from .place_counts import assemble_counts
from .place_values import EMPTY_DURATIONS, Stated, assemble_schedule
from .time_columns import ages_in_row_names, find_times, find_width
from .units import check_per, set_units_aside

#: The kinds of input, and the column that holds the values of each.
KINDS = {"rates": "rate", "probabilities": "probability", "counts": "events"}


def read_rates(
    source: Source,
    *,
    columns: Columns | None = None,
    missing: Missing = "error",
    across: str | None = None,
    per: float | None = None,
    empty_duration: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    chunks: Chunks = None,
) -> xr.DataArray:
    """Read transition rates per person-year.

    The long layout has the columns ``age`` (or ``entry_age``), ``origin``, ``destination`` and
    ``rate``, and may have ``duration`` (or ``duration_months``) and strata. The wide layouts
    have a column for each destination (``to_dead``) or each transition (``H->U``, ``HU``).
    Ordinary life tables, matrices and tables with years or durations across the page are read
    too. A move that is never listed is impossible, and no age means all ages. docs/inputs.md
    shows every layout, and `summary` says how a file was understood.

    Parameters
    ----------
    source : path, buffer or DataFrame
        CSV or TSV (also gzipped), Excel, Stata, Parquet or netCDF, told apart by content. From
        an archive written by `save`, the schedule behind the table is read.
    columns : mapping, optional
        The file's header and our name for it, as in ``DataFrame.rename``. None ignores a column.
        A name that is not one of ours makes the column a stratum.
    missing : {"error", "zero"}
        What to do where a move is listed for some cells and absent from others.
    across : str, optional
        What the columns across the page stand for, where the file leaves it open: ``"age"``,
        ``"duration"``, ``"duration_months"``, ``"origin"``, ``"destination"`` or a stratum's name.
    per : float, optional
        The person-years that the rates are per: 1000, or 1/12 for rates per month. By default,
        what a header or the title says, or else 1.
    empty_duration : {"attained_age", "entry_age"}, optional
        In a select table, the age that rows with no duration go by. The default is the age
        attained, with a warning.
    sheet : str or int, optional
        The worksheet, by name or from 0. Needed only if several hold a table.
    decimal : {".", ","}, optional
        The decimal mark. Needed only where the file leaves it open.
    encoding : str, optional
        The code page of a text file that is not Unicode.
    chunks : "auto" or mapping, optional
        Give a dask-backed result. A netCDF file is then read lazily, and its values are checked
        by the model that uses them.

    Returns
    -------
    xarray.DataArray
        ``rate``, with dimensions ``(*strata, age, [duration], origin, destination)``. Ages and
        durations are lower bounds in years; ``age_end`` holds the upper ones. The diagonal and
        impossible moves are 0. Only a duration too long for the age range can be NaN.

    Raises
    ------
    InputError
        If the file is wrong or ambiguous, with the place, the cause and the way out.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "Age;From;To;mx\\n60-64;alive;dead;0,01\\n65+;alive;dead;0,06"
    >>> rates = mx.read_rates(io.StringIO(text))
    >>> rates.sel(origin="alive", destination="dead").values.tolist()
    [0.01, 0.06]
    >>> rates.age_end.values.tolist()
    [65.0, inf]
    """
    return cast(xr.DataArray, read_any(**locals(), kind="rates"))


def read_probabilities(
    source: Source,
    *,
    columns: Columns | None = None,
    missing: Missing = "error",
    across: str | None = None,
    per: float | None = None,
    empty_duration: str | None = None,
    open_years: float | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    chunks: Chunks = None,
) -> xr.DataArray:
    """Read one-step transition probabilities.

    The layouts are those of `read_rates`, with a column ``probability``. The probability of
    staying may be left out. Where it is given, each row must sum to 1 within the rounding of
    the file's decimals, which staying then takes up. Counts of those who move and who stay, with
    no exposure, give their shares.

    Parameters
    ----------
    source, columns, missing, across, empty_duration, sheet, decimal, encoding, chunks
        As for `read_rates`.
    per : float, optional
        The persons that the probabilities are per: 100 for percentages.
    open_years : float, optional
        The years lived in the last age, where its probability is 1; that age is then open. By
        default, what the file's columns ``mx``, ``ex``, ``Lx`` or ``ax`` say.

    Returns
    -------
    xarray.DataArray
        ``probability``, laid out like the result of `read_rates`.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "age,HH,HU,HD,UH,UU,UD\\n70,0.90,0.07,0.03,0.2,0.7,0.1"
    >>> mx.read_probabilities(io.StringIO(text)).sel(age=70, origin="H").values.tolist()
    [0.0, 0.07, 0.03]
    """
    return cast(xr.DataArray, read_any(**locals(), kind="probabilities"))


def read_counts(
    source: Source,
    *,
    columns: Columns | None = None,
    missing: Missing = "error",
    across: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    chunks: Chunks = None,
) -> xr.Dataset:
    """Read numbers of moves and the person-years at risk of them.

    The layouts are those of `read_rates`, with the columns ``events`` and ``exposure``. With a
    column for each transition, each origin has its own, named like ``exposure:H``. Cells with
    no exposure, or no row, are kept with an exposure of 0: `fit_rates` can smooth over them,
    and `to_rates` refuses them.

    Parameters
    ----------
    source, columns, across, sheet, decimal, encoding, chunks
        As for `read_rates`.
    missing : {"error", "zero"}
        What to do where a cell has exposure but lacks a move that other cells list.

    Returns
    -------
    xarray.Dataset
        ``events``, laid out like the result of `read_rates`, and ``exposure``, which has no
        ``destination``.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "age,origin,exposure,to_ill,to_dead\\n60,well,200,8,2\\n60,ill,50,,5"
    >>> mx.read_counts(io.StringIO(text)).exposure.values.tolist()
    [[200.0, 50.0]]
    """
    return cast(xr.Dataset, read_any(**locals(), kind="counts"))


def read_any(
    source: Source,
    *,
    kind: str | None = None,
    columns: Columns | None = None,
    missing: str = "error",
    across: str | None = None,
    per: float | None = None,
    empty_duration: str | None = None,
    open_years: float | None = None,
    chunks: Chunks = None,
    **options: Any,
) -> Schedule:
    """Read one of `KINDS`, by default the one that the columns show. Counts stay counts."""
    check_choice("value of missing", missing, ("error", "zero"))
    if kind is not None:
        check_choice("kind of input", kind, KINDS)
    if empty_duration is not None:
        check_choice("value of empty_duration", empty_duration, EMPTY_DURATIONS)
    check_per(per)
    value, stated = KINDS.get(kind or ""), Stated(per, open_years, empty_duration)
    contents = source if isinstance(source, pd.DataFrame) else fetch(source)
    if not isinstance(contents, pd.DataFrame) and contents.format == "netcdf":
        _refuse_options("netCDF", across=across, **vars(stated))
        return read_netcdf(contents, value, columns, missing, chunks)
    table = read_table(contents, SYNONYMS, columns=columns, **options)
    with placed(table.name):
        data = _assemble(table, value, across, missing, stated)
    return record_columns(apply_chunks(data, chunks), table.name, table.uses)


def _assemble(
    table: Table, value: str | None, across: str | None, missing: str, stated: Stated
) -> Schedule:
    check_no_totals(table)
    table = _reshape(table, value, across)
    value = value or _tell_kind(table)
    if value == "events":
        _refuse_options("counts", **vars(stated))
        return assemble_counts(table, missing)
    if value == "rate" or "entry_age" in table:
        _refuse_options("rates or select tables", open_years=stated.open_years)
    return assemble_schedule(table, value, missing, stated)


def _refuse_options(what: str, **options: Any) -> None:
    for option, value in options.items():
        if value is not None:
            raise InputError(
                f"An option does not apply to {what}.", "Leave out {}.", Option(option, value)
            )


def _tell_kind(table: Table) -> str:
    named = [value for value in READERS if value in table]
    if named == ["events"] and not has_exposure(table) and {"origin", "destination"} <= table.known:
        origin, destination = table.labels("origin", "destination").codes.reshape(2, -1)
        return "probability" if (origin == destination).any() else "events"
    if named and named[:2] != ["rate", "probability"]:
        return named[0]
    if not named:
        if has_exposure(table):
            return "events"
        entries = read_moves(table, find_moves(table, "rate"), grouping=False)
        signs = set(np.sign(entries.value[entries.origin == entries.destination])) & {-1, 1}
        if len(signs) == 1:
            return "probability" if signs == {1} else "rate"
    cause = "it could hold rates or probabilities, and its columns do not show which."
    ways = Option("kind", "rates"), Option("kind", "probabilities")
    raise InputError(cause, "Say which kind to read, with {} or {}.", *ways)


def _reshape(table: Table, value: str | None, across: str | None) -> Table:
    """Bring a table into one of the layouts. `value` is the column wanted, if that is known."""
    table = name_values(find_times(set_units_aside(table)))
    matrix = melt_matrix(table, across)
    if matrix is None:
        table = name_values(melt_across(find_width(ages_in_row_names(table)), across))
    else:
        table = matrix
    return ordinary_as_moves(split_timed_states(table), value)
