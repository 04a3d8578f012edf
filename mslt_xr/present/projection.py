"""A projection as a table, for `summary`, the report and the command."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..fitting.intervals import DRAW
from ..plot.parts.bands import with_bounds
from ..plot.parts.words import Labels, Words
from ..plot.populations import first_strata, summed
from .sections import Section
from .text_table import TextTable

_MOST_YEARS = 7


def projection_section(
    projection: xr.Dataset, estimate: Any = None, labels: Labels = None
) -> Section:
    """Tabulate the people in each state at a few years, with intervals if there are draws."""
    words, strata = Words(labels=labels), first_strata(projection)
    years = np.ravel(projection["year"])
    every = next(n for n in (1, 2, 5, 10, 20, 50, 100, 500) if len(years) <= n * _MOST_YEARS)
    shown = np.union1d(years[::every], years[-1:])

    def by_state(data: xr.Dataset) -> xr.DataArray:
        people = data["population"].isel(strata, missing_dims="ignore")
        people = people.expand_dims([dim for dim in ("year", "state") if dim not in people.dims])
        people = summed(people.sel(year=shown)).compute().reset_coords(drop=True)
        names = [words.label("state", state) for state in people["state"].values.tolist()]
        whole = [people.sum("state").expand_dims(state=["Total"])] * (len(names) > 1)
        return xr.concat([people.assign_coords(state=names), *whole], "state")

    people = with_bounds(by_state(projection), None if estimate is None else by_state(estimate))
    people = people.transpose(*strata, "year", "state", "statistic")
    places = max(0, 2 - int(math.log10(max(people.max().item(), 1e-9))))
    cells = [_with_interval(row, places) for row in people.values.reshape(-1, 3)]
    rows = people.isel(state=0, statistic=0).to_series().index
    frame = pd.DataFrame(np.reshape(cells, (len(rows), -1)), rows, people["state"].values)
    sentences = [projection.attrs.get("notes", "")]
    if projection.sizes.get(DRAW, 0) > 1:
        sentences.append(f"In brackets are 95% intervals, from {projection.sizes[DRAW]:,} draws.")
    if any(projection.sizes[dim] > own.stop for dim, own in strata.items()):
        sentences.append("These are the first strata; select to see others.")
    grid = TextTable.of(frame)
    return Section("Population on 1 January", grid=grid, sentences=[*filter(None, sentences)])


def _with_interval(statistics: np.ndarray, places: int) -> str:
    estimate, lower, upper = statistics
    interval = "" if np.isnan(lower) else f" ({lower:,.{places}f} to {upper:,.{places}f})"
    return f"{estimate:,.{places}f}{interval}"


def stable_section(stable: xr.Dataset) -> Section:
    """Tabulate a stable population's growth, and its shares by state."""
    shares = stable["share"].sum("age").to_dataset("state")
    both = stable[["growth_rate", "net_reproduction"]].assign(
        {f"share {s}": shares[s] for s in shares}
    )
    both = both.reset_coords(drop=True)
    frame = (both if both.dims else both.expand_dims(population=["stable"])).to_dataframe()
    return Section("Stable population", grid=TextTable.of(frame.map("{:.5g}".format)))
