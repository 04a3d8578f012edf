"""What a table, a schedule, a file of persons or a fit holds, in words."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, in_stratum, listing, show
from ..core.schema import RECIPE, VARIABLES
from ..fitting.checks.record import kind_of_check
from ..plot.parts.bands import UNCERTAINTY
from ..plot.parts.data import CONTRASTED, Data, labels_at, state_dim
from ..plot.parts.words import Labels, Words
from ..plot.populations import is_projection
from .expectancy_table import are_shares, expectancy_table
from .fits import check_summary, fit_summary
from .money import is_about_money, money_tables
from .prevalence import prevalence_sections
from .projection import projection_section, stable_section
from .sections import Section, Summary
from .text_table import TextTable, is_life_table
from .years import extent

_MOST_STRATA = 6
_MOST_BYTES = 200e6


def summary(data: Any, *, estimate: Data | None = None, labels: Labels = None) -> Summary:
    """Say what a table, a schedule, counts, histories, a panel, a fit or a check of fit holds.

    Parameters
    ----------
    data : Dataset, DataArray or DataFrame
        A table gives what ``mslt-xr show`` prints: its model and its expectancies, for the first
        few strata. A schedule, counts, histories or a panel give an account of what was read. A fit
        gives its terms in words, with their ratios. A `prevalence` gives its shares. A frame from
        `life_table` or `expectancy_table` is shown whole, rounded for reading.
    estimate : Dataset or DataArray, optional
        For a table of draws: the same table from the data themselves.
    labels : mapping, optional
        As for `expectancy_table`. They apply to the summary of a table, a fit or a check.

    Returns
    -------
    Summary
        It prints as text, and a notebook shows it as HTML. For a check, ``to_dataframe()`` gives
        its numbers. For a fit it gives a row for each coefficient: the strata fitted apart, the
        move, ``term``, ``meaning``, ``kind``, ``coefficient``, ``standard_error``, ``ratio``, its
        95% limits ``lower`` and ``upper``, and ``p_value``. For a table, use `expectancy_table`.

    Examples
    --------
    >>> mx.summary(mx.markov(mx.example("palloni")).e.sel(origin="married"))
    Expected years by state from age 0
    from     non_union  cohabiting  married   total
    married      1.374       0.557   13.069  15.000
    """
    if isinstance(data, Summary):
        return data
    if is_projection(data):
        return Summary([table_header(data), projection_section(data, estimate, labels)])
    if isinstance(data, xr.Dataset) and "growth_rate" in data:
        return Summary([stable_section(data)])
    if is_about_money(data):
        return summary(next(iter(money_tables(data).values())))
    if CONTRASTED in getattr(data, "attrs", ()) or "gap" in getattr(data, "data_vars", ()):
        return summary(expectancy_table(data, estimate=estimate, labels=labels))
    if _is_table(data):
        described = [table_header(data)] if isinstance(data, xr.Dataset) else []
        return Summary([*described, *_expectancies(data, estimate, labels, ".sel()")])
    if estimate is not None:
        raise InputError("An estimate goes with a table of draws.", "Leave out {estimate}.")
    if isinstance(data, pd.DataFrame):
        if "caption" in data.attrs or is_life_table(data):
            return Summary([Section(data.attrs.get("caption", ""), grid=TextTable.of(data))])
        from ..inputs.histories.account import account

        return Summary([Section(laid_out=account(data))])
    if kind := kind_of_check(data):
        describe = fit_summary if kind == "fit" else check_summary
        return describe(data, Words(labels=labels))
    if isinstance(data, xr.Dataset) and "share" in data and "state" in data["share"].dims:
        return Summary(prevalence_sections(data))
    if isinstance(data, xr.DataArray) and data.name == "population":
        facts = {str(dim): listing(data[dim].values.tolist()) for dim in data.dims}
        return Summary([Section("Numbers of people", facts)])
    if _is_schedule(data):
        from ..inputs.account import sections

        return Summary([Section(heading, facts) for heading, facts in sections(data).items()])
    if isinstance(data, xr.Dataset):
        return Summary([table_header(data)])
    what = f"the array {show(data.name)}" if isinstance(data, xr.DataArray) else type(data).__name__
    raise InputError(
        f"summary takes a table, a schedule, counts, histories, a panel, a fit or a check, not "
        f"{what}.",
        "Pass the whole Dataset; for a file, pass what {load()} or a reader returns.",
    )


def _is_table(data: Any) -> bool:
    if isinstance(data, xr.DataArray):
        # Arithmetic can drop the name, and no schedule has these dimensions without a duration.
        like_years = "duration" not in data.coords and {"entry_age", "state"} & set(data.coords)
        return data.name in ("e", "e_by_birth", "e_by_current") or bool(
            like_years and not data.name
        )
    return isinstance(data, xr.Dataset) and ("e" in data or "age_bounds" in data.attrs)


def _is_schedule(data: Any) -> bool:
    if isinstance(data, xr.DataArray):
        return data.name not in VARIABLES
    return bool({"rate", "probability", "events"} & set(getattr(data, "data_vars", ())))


def expectancies(table: xr.Dataset, estimate: xr.Dataset | None = None) -> Summary:
    """Tabulate ``e`` at the first age, for the first few strata, as the command prints it."""
    return Summary(_expectancies(table, estimate, None, "mslt-xr show FILE --select NAME=LABEL"))


def table_header(table: xr.Dataset) -> Section:
    """Give a table's model, options, dimensions and variables."""
    options = json.loads(table.attrs.get("options", "{}"))
    options.pop("variables", None)
    facts = {
        "Model": table.attrs.get("model", "none recorded"),
        "Options": ", ".join(f"{name}={value!r}" for name, value in options.items() if value != []),
        "Dimensions": ", ".join(f"{dim} ({size})" for dim, size in table.sizes.items()),
        "Variables": ", ".join(map(str, table.data_vars)),
        "Schedule": "stored" if RECIPE in table.encoding else "not stored",
    }
    return Section(facts={name: str(text) for name, text in facts.items() if text})


def _expectancies(
    table: Data, estimate: Data | None, labels: Labels, how_to_choose: str
) -> list[Section]:
    years = table.get("e") if isinstance(table, xr.Dataset) else table
    if years is None or state_dim(years) not in years.coords:
        return [Section(sentences=["There are no expectancies by state in this table."])]
    age = "entry_age" if "entry_age" in years.coords else "age"
    start = np.ravel(years[age])[0] if age in years.coords else None
    own = (age, state_dim(years), "origin", "time_in_state", *UNCERTAINTY)
    strata = [dim for dim in years.dims if dim not in own]
    shape = [years.sizes[dim] for dim in strata]
    # The strata that are shown are computed together, since lazy ones may share their work.
    first = [at for at, _ in zip(np.ndindex(*shape), range(_MOST_STRATA), strict=False)]
    block: dict[Any, Any] = {
        dim: slice(max(at[n] for at in first) + 1) for n, dim in enumerate(strata)
    }
    block |= {age: [0]} if age in years.dims else {}
    table = expectancies_in(table, block)
    estimate = None if estimate is None else expectancies_in(estimate, block)
    uncertain = {*UNCERTAINTY, "standard_error"} & {*years.dims, *getattr(table, "data_vars", ())}
    words, sections = Words(labels=labels).knowing(years), []
    for at in first:
        position = dict(zip(strata, at, strict=True))
        frame = expectancy_table(
            table.isel(position),
            estimate=None if estimate is None else estimate.isel(position),
            decimals=1 if uncertain else 3,
            labels={"Total": "total", **(labels or {})},
        )
        since = "" if start is None else f" from age {show(start)}{extent(table)}"
        chosen = labels_at(years, position).items()
        place = in_stratum({dim: words.in_row(dim, label) for dim, label in chosen})
        sections.append(
            Section(f"Expected years by state{since}{place}", grid=_by_origin(frame, words))
        )
    notes = frame.attrs["notes"]
    if (rest := math.prod(shape) - _MOST_STRATA) > 0:
        notes.append(f"{rest:,} more strata. Choose with: {how_to_choose}")
    return [*sections, Section(sentences=notes)] if notes else sections


def expectancies_in(table: Data, block: dict[Any, Any]) -> Any:
    """Keep a block of a table's expectancies, and compute it once if it is small."""
    if isinstance(table, xr.Dataset):
        table = table[[name for name in ("e", "e_total", "standard_error") if name in table]]
    table = table.isel(block)
    return table.compute() if table.nbytes < _MOST_BYTES else table


def _by_origin(frame: pd.DataFrame, words: Words) -> TextTable:
    """Keep the years, in a row for each starting state."""
    level = words.given_name("origin") or "origin"
    origins = frame.index.get_level_values(level) if level in frame.index.names else ["all"]
    years = frame.loc[:, ~are_shares(frame)]
    if years.shape[1] == 1 and frame.attrs["whole"]:
        years = years.assign(total=years.iloc[:, 0])
    return TextTable.of(years.set_axis(pd.Index(origins, name="from")))
