"""The public readers of rates, probabilities and counts."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast, get_args

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, check_choice
from ...core.remedies import Option, Remedy
from ...core.schedule import Chunks, Schedule
from ..account import record_columns
from ..sheets.accounting import showing_layout
from ..sheets.file_formats import Source, fetch
from ..sheets.headers import Columns
from ..sheets.table import Table, read_table
from .grid import read_moves
from .layout import lengthen
from .moves import READERS, SYNONYMS, find_moves, has_exposure
from .netcdf import apply_chunks, read_netcdf
from .place_counts import assemble_counts
from .place_values import EMPTY_DURATIONS, Stated, assemble_schedule
from .units import check_per

Missing = Literal["error", "zero", "ragged"]
#: How to state another layout than the one that was found.
RESTATE = Remedy("State any part of it with {columns}, {header}, {rows} or {skip}.")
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
    open_years: float | str | None = None,
    header: int | Sequence[int] | None = None,
    rows: tuple[int, int] | None = None,
    skip: Mapping[Any, Any] | None = None,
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
        CSV or TSV (also packed), Excel, Stata, SPSS, SAS, R, Parquet or netCDF, told apart by
        content. From an archive written by `save`, the schedule behind the table is read.
    columns : mapping, optional
        The file's header and its role, such as ``"age"``, ``"lx"``, ``"rate per 1000"`` or
        ``"qx, sex=F"``. None ignores a column. A name that is not one of ours makes it a stratum.
    missing : {"error", "zero", "ragged"}
        What to do where a move is listed for some cells and absent from others. ``"ragged"``
        leaves out the strata that are absent, and closes the tables that end before the others.
    across : str, optional
        What the columns across the page stand for, where the file leaves it open: ``"age"``,
        ``"duration"``, ``"duration_months"``, ``"origin"``, ``"destination"`` or a stratum's name.
    per : float, optional
        The person-years that the rates are per: 1000, or 1/12 for rates per month. By default,
        what a header or the title says, or else 1.
    empty_duration : {"attained_age", "entry_age"}, optional
        In a select table, the age that rows with no duration go by. The default is the age
        attained, with a warning.
    open_years : float or "ex", optional
        With one live state, the years lived from the last age on, or ``"ex"`` for those in the
        file's column of expectancies. That age is then open.
    header : int or sequence of int, optional
        The line of the header, from 1, or its lines if it has several. By default it is found.
    rows : (int, int), optional
        The first and the last line of the data.
    skip : mapping, optional
        A header, and the label or labels under it whose rows are left out, such as totals.
    sheet : str or int, optional
        The worksheet, by name or from 0, or the data frame of an R file.
        Needed only if several hold a table.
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
    open_years: float | str | None = None,
    header: int | Sequence[int] | None = None,
    rows: tuple[int, int] | None = None,
    skip: Mapping[Any, Any] | None = None,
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
    source, columns, missing, across, empty_duration
        As for `read_rates`.
    header, rows, skip, sheet, decimal, encoding, chunks
        As for `read_rates`.
    per : float, optional
        The persons that the probabilities are per: 100 for percentages.
    open_years : float or "ex", optional
        As for `read_rates`, and for any live state whose last probability is 1. For a 1 in an
        open age, the default is what the file's columns ``mx``, ``ex``, ``Lx`` or ``ax`` say.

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
    header: int | Sequence[int] | None = None,
    rows: tuple[int, int] | None = None,
    skip: Mapping[Any, Any] | None = None,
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
    source, columns, across, header, rows, skip, sheet, decimal, encoding, chunks
        As for `read_rates`.
    missing : {"error", "zero", "ragged"}
        What to do where a cell has exposure but lacks a move that other cells list. ``"ragged"``
        refuses that too, and leaves out the strata that have no exposure at all.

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
    open_years: float | str | None = None,
    chunks: Chunks = None,
    **options: Any,
) -> Schedule:
    """Read one of `KINDS`, by default the one that the columns show. Counts stay counts."""
    check_choice("value of missing", missing, get_args(Missing))
    if kind is not None:
        check_choice("kind of input", kind, KINDS)
    if empty_duration is not None:
        check_choice("value of empty_duration", empty_duration, EMPTY_DURATIONS)
    check_per(per)
    value, stated = KINDS.get(kind or ""), Stated(per, open_years, empty_duration)
    contents = source if isinstance(source, pd.DataFrame) else fetch(source)
    if not isinstance(contents, pd.DataFrame) and contents.format == "netcdf":
        extent = {name: options.get(name) for name in ("header", "rows", "skip")}
        ragged = missing if missing == "ragged" else None
        _refuse_options("netCDF", across=across, missing=ragged, **vars(stated), **extent)
        return read_netcdf(contents, value, columns, missing, chunks)
    table = read_table(contents, SYNONYMS, columns=columns, repeats=True, **options)
    with showing_layout(table, RESTATE):
        data = _assemble(table, value, across, missing, stated)
    return record_columns(apply_chunks(data, chunks), table.name, table.uses)


def _assemble(
    table: Table, value: str | None, across: str | None, missing: str, stated: Stated
) -> Schedule:
    table = lengthen(table, value, across, keep_last=stated.open_years is not None)
    value = value or _tell_kind(table)
    if value == "events":
        _refuse_options("counts", **vars(stated))
        return assemble_counts(table, missing)
    if "entry_age" in table:
        _refuse_options("select tables", open_years=stated.open_years)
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
