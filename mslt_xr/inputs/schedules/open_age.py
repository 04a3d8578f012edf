"""A probability of 1 in the last age, which says nothing of the years lived there."""

import numpy as np
import xarray as xr

from ...core.checks import Labels
from ...core.errors import InputError, show, warn
from ...core.remedies import Code, Remedy
from ..state_labels import means_death

#: In a closed last age, certain death is suspected of standing for an open one from this age on,
#: and if this share of the first age's lives reach it.
_OLD, _MANY = 60, 0.01
#: Past this age nobody has to retire, so a certain exit is a death whatever it is called.
_VERY_OLD = 80
#: A 1 that was printed as 0.999, or split among causes and rounded.
CERTAIN = 0.998


def _last_width(labels: Labels) -> float:
    return float(labels.ages[-1] - labels.ages[-2]) if len(labels.ages) > 1 else 1.0


def _absorbed(values: np.ndarray, labels: Labels) -> np.ndarray:
    return np.asarray(values[..., len(labels.live) :].sum(axis=-1))


def certain_exits(values: np.ndarray, labels: Labels) -> np.ndarray:
    """Mark, by stratum, duration and origin, where everybody is absorbed in the last age."""
    certain = _absorbed(values, labels) > CERTAIN
    # Nobody reaches it in a table that has ended earlier.
    over = np.asarray(certain[..., :-1, :, :].all(axis=(-2, -1)).any(axis=-1))
    return np.asarray(certain[..., -1, :, :] & ~over[..., None, None])


def live_out(
    values: np.ndarray, labels: Labels, years: np.ndarray, name: str, stated: bool
) -> bool:
    """Replace certain exits in an open age by those that give ``years[*strata, duration, origin]``.

    The last step repeats, and leavers live half of it, so a probability q gives
    width * (1 / q - 1 / 2) years. `stated` years hold for the one live state of a table whatever
    its exits are. Tells whether the years were known.
    """
    leaving_all = certain_exits(values, labels)
    if stated and len(labels.live) == 1:
        leaving_all = _absorbed(values[..., -1, :, :, :], labels) > 0
    certain = leaving_all & (years > 0)
    width = _last_width(labels)
    if (brief := certain & (years < width / 2)).any():
        warn(
            f"people live {years[brief].min():.3g} years in the open age from "
            f"{show(labels.ages[-1])}, but probabilities for steps of {show(width)} years cannot "
            f"give fewer than {show(width / 2)}.",
            "Read the death rates instead, with {read_rates()}.",
            place=name,
        )
    leaving = np.minimum(width / (years + width / 2), 1)
    last = values[..., -1, :, :, :]
    factor = np.divide(leaving, _absorbed(last, labels), out=np.ones_like(leaving), where=certain)
    last *= factor[..., None]
    return bool(certain.any() and (certain == leaving_all).all())


def check_open_years(open_years: float | str, labels: Labels, values: np.ndarray) -> None:
    """Refuse an `open_years` that is no length of time, or that has nothing to apply to."""
    if open_years != "ex" and (isinstance(open_years, str) or not 0 < open_years < np.inf):
        remedy = "Give a number of years above 0, or {open_years} for the file's own."
        raise InputError(f"open_years is {show(open_years)}.", remedy, open_years="ex")
    if len(labels.live) > 1 and not (labels.probability and certain_exits(values, labels).any()):
        cause = "it has several live states, and no probability of 1 in its last age."
        raise InputError(cause, "Leave out {open_years}.", open_years=open_years)


def warn_of_certain_end(schedule: xr.DataArray, name: str, stated_end: bool = False) -> None:
    """Warn if everybody leaves in a last age that is open, or that looks as if it were meant so."""
    labels, values = Labels.of(schedule), schedule.values
    if not labels.probability or labels.select or not certain_exits(values, labels).any():
        return
    age = show(labels.ages[-1])
    if np.isinf(labels.age_ends[-1]):
        if len(labels.ages) == 1:
            return
        problem = f"the probability of leaving in the open age from {age} is 1, which says"
        width = _last_width(labels)
        array = (
            f"In an array, put {show(width)} / (years + {show(width / 2)}) in the place of the 1."
        )
        way = Remedy(
            "In a table, give them in a column 'ax' or as in {open_years}. {}",
            Code(array, ""),
            open_years=6.5,
        )
    else:
        if stated_end or not _looks_open(values, labels):
            return
        problem = f"the probability of dying at the last age, {age}, is 1. If that is open, it says"
        width = labels.age_ends[-1] - labels.ages[-1]
        way = Remedy(
            "Give them, as in {open_years}. If it is closed, give its end in a column 'age_end'.",
            open_years=6.5,
        )
    cause = f"{problem} nothing of the years lived there, and they will count as {show(width / 2)}."
    warn(cause, way, place=name)


def _looks_open(values: np.ndarray, labels: Labels) -> bool:
    """Tell a last age that many reach, and in which they all die."""
    ways_out = labels.states[len(labels.live) :]
    dying = all(means_death(state) or state == "D" for state in ways_out)
    if labels.ages[-1] < (_OLD if dying else _VERY_OLD):
        return False
    surviving = 1 - _absorbed(values[..., :-1, 0, :, :], labels).min(axis=-1)
    certain = certain_exits(values, labels).any(axis=(-2, -1))
    return bool((certain & (np.prod(surviving, axis=-1) >= _MANY)).any())
