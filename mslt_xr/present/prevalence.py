"""The summary of a prevalence: its shares by age and state."""

import pandas as pd
import xarray as xr

from .sections import Section
from .text_table import TextTable, text_in

_MOST_ROWS = 60
_FACTS = {
    "survey_design": "Survey design",
    "rows_used": "Rows used",
    "rows_without_live_state": "Rows without a live state",
}


def prevalence_sections(prevalence: xr.Dataset) -> list[Section]:
    """Give the sample's facts, and a row of shares for each stratum and age group."""
    facts = {name: str(prevalence.attrs[k]) for k, name in _FACTS.items() if k in prevalence.attrs}
    names = [name for name in ("share", "standard_error", "respondents") if name in prevalence]
    known = prevalence[names]
    known = known if "age" in known.dims else known.expand_dims("age")
    rows = [dim for dim in known["share"].dims if dim != "state"]

    def column(values: xr.DataArray) -> pd.Series:
        return values.transpose(*rows).to_series().iloc[:_MOST_ROWS]

    columns = {}
    for at, state in enumerate(known["state"].values.tolist()):
        cells = column(known["share"].isel(state=at)).map(lambda share: text_in(share, 3))
        if "standard_error" in known:
            errors = column(known["standard_error"].isel(state=at))
            cells += errors.map(lambda error: "" if pd.isna(error) else f" ({error:.3f})")
        columns[state] = cells
    frame = pd.DataFrame(columns)
    if "respondents" in known:
        respondents = column(known["respondents"])
        frame.insert(frame.shape[1], "respondents", respondents, allow_duplicates=True)
    heading = "Shares by state" + ", with standard errors" * ("standard_error" in known)
    rest = known["share"].size // known.sizes["state"] - len(frame)
    notes = [f"{rest:,} more rows. Select fewer labels to see them."] * (rest > 0)
    sections = [Section(facts=facts)] if facts else []
    return [*sections, Section(heading, grid=TextTable.of(frame), sentences=notes)]
