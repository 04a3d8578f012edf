"""The two ways of recording deaths in a panel that would bias mortality."""

from typing import Any

import numpy as np

from ...core.errors import listing, warn
from ...core.remedies import Option
from ...inputs.histories.visits import Visits
from .sample import Sample
from .states import States

#: The warnings need this many deaths to go by.
ENOUGH_DEATHS = 20
#: A usual slope of log mortality in age, and how much higher it may be for those long unseen.
SLOPE, ALLOWANCE = 0.09, 1.5


def question_deaths(visits: Visits, sample: Sample, states: States, confirmed: bool) -> None:
    """Warn of deaths that are dated when found, or traced for longer than the living are."""
    ends = sample.starts + 1
    gap = sample.age[ends] - sample.age[ends - 1]
    alive = states.members[sample.label[ends], : states.live].any(axis=1)
    exact = ~alive & sample.entry[ends]
    if exact.sum() < ENOUGH_DEATHS or not alive.any():
        return
    when_found = np.mean(gap[exact] < np.median(gap[alive]) / 2) < 0.05
    if when_found and not confirmed:
        labels = visits.rows["state"].iloc[sample.row[ends[exact]]].unique().tolist()
        warn(
            f"The ages of entering {listing(labels)} are taken as exact, but hardly any comes "
            "soon after a visit.",
            "If they are the ages at which it was found out, pass {}. If they are exact, pass {}.",
            Option("exact", []),
            Option("exact", labels),
        )
    if when_found or visits.has_end:
        return
    if sign := _missed_last_visits(visits, sample, states, gap, alive) or _too_late(sample, states):
        warn(
            f"{sign}. So deaths seem to be traced for longer than the living, which makes "
            "mortality too high and expectancies too short.",
            "Add a column 'end_age' with each person's age when the tracing of deaths ended. If it "
            "did end at their last visit, give that age.",
        )


def _missed_last_visits(
    visits: Visits, sample: Sample, states: States, gap: Any, alive: Any
) -> str:
    """Find survivors whose last rows have no state, where the dead are known despite that."""
    last = np.append(sample.first[1:], True)
    survivors = last & states.members[sample.label, : states.live].any(axis=1)
    rows, person = sample.row[survivors], np.append(visits.person, -1)
    lost = int((person[rows + 1] == person[rows]).sum())
    traced = int((~alive & (gap > 1.5 * np.median(gap[alive]))).sum())
    if (
        not lost
        or traced <= 0.05 * (~alive).sum()
        or (states.code[sample.label[survivors]] < 0).any()
    ):
        return ""
    return (
        f"{traced} deaths come after a missed visit, but {lost} people who missed their last visit "
        "are followed only up to the one before"
    )


def _too_late(sample: Sample, states: States) -> str:
    """Find more deaths long after a visit than the time observed there can explain."""
    # Each stretch runs from a visit that found a state, to the next such visit or the last row.
    last, found = np.append(sample.first[1:], True), states.code[sample.label] >= 0
    dies = sample.entry & ~states.members[sample.label, : states.live].any(axis=1)
    for since, marks in [
        ("the visit before", found | sample.first),
        ("the first visit", sample.first),
    ]:
        start = np.flatnonzero(marks & ~last)
        stops = np.flatnonzero(marks | last)
        end = stops[np.searchsorted(stops, start, "right")]
        years, late, expected = _late_deaths(sample.age[start], sample.age[end], dies[end])
        allowed = ALLOWANCE * expected
        if late - allowed > max(4 * np.sqrt(allowed + 1), 0.02 * dies.sum()):
            return (
                f"{late} deaths come more than {years:.1f} years after {since}, where the time "
                f"that people are followed would give about {expected:.0f}"
            )
    return ""


def _late_deaths(start: np.ndarray, end: np.ndarray, dies: np.ndarray) -> tuple[float, int, float]:
    """Find the time after which deaths most exceed those expected, and give both numbers."""
    if dies.all():
        return 0.0, 0, 0.0
    years = np.quantile((end - start)[~dies], [0.5, 0.75, 0.9, 0.97])
    cut = np.minimum(start + years[:, None], end)
    before, within, after = (np.exp(SLOPE * (age - end.max())) for age in (start, cut, end))
    late = (dies & (cut < end)).sum(axis=1)
    expected = (dies.sum() - late) * (after - within).sum(axis=1) / (within - before).sum(axis=1)
    at = np.argmax((late - ALLOWANCE * expected) / np.sqrt(expected + 1))
    return years[at], late[at], expected[at]
