"""Noticing the cells and labels that xarray's joins have dropped, added or left unmatched."""

import numpy as np
import xarray as xr

from .errors import first_bad, listing, show, warn
from .record import UNCHANGED, Record, came_with_schedule, durations_before, read_here, stating
from .remedies import Code, Remedy
from .schema import AGE_END, DURATION_END

ON_THE_SAME_CELLS = Remedy(
    "Before joining schedules, give each all the bounds with {}.",
    Code("mx.tabulate(rates, age=..., duration=...)"),
)


def question_added_cells(schedule: xr.DataArray, dim: str) -> None:
    """Warn of cells that a join has added, and that ``fillna`` has then filled with zeros."""
    for name, axis in [(AGE_END, dim), (DURATION_END, "duration")]:
        ends = schedule.coords.variables.get(name)
        if ends is None or axis not in ends.dims or ends.dtype.kind != "f":
            continue
        added = xr.Variable(ends.dims, np.isnan(read_here(ends)))
        if not added.values.any():
            continue
        cells = schedule.variable.where(added)
        if schedule.chunks or ((cells == 0).any() and not (cells > 0).any()):
            warn(
                f"Schedules with different intervals of {axis} were joined, which added cells to "
                "some of them. Where those hold 0, nobody moves or dies.",
                ON_THE_SAME_CELLS,
            )


def question_lost_durations(schedule: xr.DataArray, record: Record, lower: np.ndarray) -> None:
    """Warn where the bounds that the cells carry show that some durations are gone.

    xarray's arithmetic keeps only the labels that both sides have. Each cell that remains would
    then hold until the next one.
    """
    coords, calculated = schedule.coords.variables, UNCHANGED not in schedule.encoding
    ends = coords.get(DURATION_END)
    if ends is None:  # xarray drops a coordinate on which the two sides disagree
        if not (calculated and AGE_END in coords and durations_before(coords["duration"]) > 1):
            return
        cause = f"The schedule has lost its '{DURATION_END}', and perhaps some durations"
    elif ends.dims != ("duration",) or len(lower) == record.durations:  # then only relabelled
        return
    else:
        order = np.argsort(lower)
        upper = read_here(ends)[order]
        # To select the first few durations is a choice, and the last of them is then open.
        last = (record.duration_limit or np.inf) if calculated else 0
        if (at := first_bad(upper < np.append(lower[order][1:], last) - 1e-5)) is None:
            return
        cause = (
            f"The schedule has lost durations from {show(upper[at])}, so the values of duration "
            f"{show(lower[order][at])} would hold beyond that"
        )
    warn(
        f"{cause}. That happens in arithmetic between arrays whose durations differ.",
        "{} Spread a factor over all durations with {}. If these durations are meant, use {}.",
        ON_THE_SAME_CELLS,
        Code('.reindex(duration=rates.duration, method="ffill")'),
        stating(last_duration="open"),
    )


def question_renamed_states(schedule: xr.DataArray) -> None:
    """Warn where only the origins were given new labels, or only the destinations."""
    origins, destinations = (schedule.indexes[name] for name in ("origin", "destination"))
    kept = [
        came_with_schedule(schedule.coords.variables[name]) for name in ("origin", "destination")
    ]
    unmatched = origins[~origins.isin(destinations)]
    if len(unmatched) and kept[0] != kept[1] and len(destinations) >= len(origins) > 1:
        warn(
            f"The origin {show(unmatched[0])} is not among the destinations "
            f"({listing(destinations)}), and only one of the two dimensions was relabelled. Nobody "
            "enters that state, and a destination that is no origin is absorbing.",
            "Give a state the same label in 'origin' and in 'destination'.",
        )
