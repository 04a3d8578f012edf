"""From rates or probabilities, and a(x), to each interval's q and a."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ...core.remedies import Code, Remedy
from .arrays import per, refuse, surviving_to


class Intervals(NamedTuple):
    """The age intervals, as arrays by age."""

    width: xr.DataArray  # for an open interval, that of the step which repeats in it
    is_open: xr.DataArray


class Decrements(NamedTuple):
    """What happens in each interval, from all causes together."""

    q: xr.DataArray
    ax: xr.DataArray


def checked_risks(schedule: xr.DataArray, probability: bool) -> xr.DataArray:
    """Give the rates or probabilities of the one live state, by age and cause."""
    risks = schedule.isel(duration=0, origin=0, drop=True).isel(destination=slice(1, None))
    first = risks.isel({dim: 0 for dim in risks.dims[:-2]}, drop=True)
    never_listed = first.isnull().all("age") & first.notnull().any()
    risks = risks.where(~(never_listed & risks.isnull()), 0)
    noun = "probability" if probability else "rate"
    return refuse(
        risks,
        (risks < 0) | np.isinf(risks),
        f"The {noun} {{place}} is {{value}}; it must be finite and not negative.",
        Remedy("Correct it."),
    )


def from_rates(rate: xr.DataArray, ax: xr.DataArray, intervals: Intervals) -> Decrements:
    """Where a(x) is NaN, the rate is constant within the interval."""
    width, is_open = intervals
    rate = refuse(
        rate,
        is_open & (rate == 0),
        "Nobody dies in the open interval {place}, so the years lived would be infinite.",
        Remedy("Pool the last ages, or pass {open_ended}.", open_ended=False),
    )
    ax = _within_interval(ax, intervals).where(~is_open)
    ax = ax.where(ax.notnull(), width * _share_lived(width * rate))
    q = (width * rate / (1 + (width - ax) * rate)).where(~is_open, 1)
    q = refuse(
        q,
        q > 1 + 1e-9,
        "The rate and a(x) {place} give q = {value}: at so high a rate, deaths come earlier than "
        "a(x) says.",
        Remedy("Give a smaller a(x) at that age, or pass {ax}.", ax="constant"),
    )
    return Decrements(q.clip(max=1), ax.where(~is_open, per(xr.ones_like(rate), rate)))


def from_probabilities(q: xr.DataArray, ax: xr.DataArray, intervals: Intervals) -> Decrements:
    """Where a(x) is NaN, the rate is constant. In an open interval, the last step then repeats."""
    width, is_open = intervals
    q = refuse(
        q,
        q > 1 + 1e-3,
        "The probabilities {place} sum to {value}; probabilities lie between 0 and 1.",
        Remedy("If they are per cent or per thousand, divide them."),
    ).clip(max=1)
    q = refuse(
        q,
        is_open & ((q == 0) | ((q == 1) & ax.isnull())),
        "A probability of {value} in the open interval {place} does not say how long people live "
        "in it.",
        Remedy(
            "Give those years, as in {}, or pass {open_ended}.",
            Code("ax={85: 6.2}"),
            open_ended=False,
        ),
    )
    certain = q == 1
    hazard = -xr.ufuncs.log1p(-q.where(~certain, 0))
    constant = (width * _share_lived(hazard)).where(~certain, 0)
    repeated = per(width, q) - width / 2
    ax = _within_interval(ax, intervals)
    ax = ax.where(ax.notnull(), constant.where(~is_open, repeated))
    return Decrements(q.where(~is_open, 1), ax)


def survivors(q: xr.DataArray, missing: xr.DataArray) -> xr.DataArray:
    """Give the share alive at each age. Risks may be `missing` only where nobody is left."""
    alive = surviving_to(q.where(~missing, 1))
    alive = refuse(
        alive,
        missing & (alive > 1e-12),
        "The rate or probability {place} is missing, or there is no exposure.",
        Remedy("Pool ages, or smooth the counts with {fit_rates()}."),
    )
    return alive.where(~missing, 0)


def _within_interval(ax: xr.DataArray, intervals: Intervals) -> xr.DataArray:
    return refuse(
        ax,
        (ax < 0) | ((ax > intervals.width + 1e-9) & ~intervals.is_open),
        "a(x) {place} is {value}. It is the years lived in the interval by those who die in it, "
        "so it lies between 0 and the interval's width.",
        Remedy("Correct it, or pass {ax}.", ax="midpoint"),
    )


def _share_lived(hazard: xr.DataArray) -> xr.DataArray:
    """Give a(x) over the width, at a constant rate whose integral over the interval is `hazard`."""
    small = hazard < 1e-2  # where the closed form loses its digits
    safe = hazard.where(~small, 1)
    closed_form = 1 / safe + xr.ufuncs.exp(-safe) / xr.ufuncs.expm1(-safe)
    return closed_form.where(~small, 1 / 2 - hazard / 12 + hazard**3 / 720)
