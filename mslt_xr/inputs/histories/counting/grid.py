"""The intervals of age, duration and calendar year into which persons are counted."""

import math
from collections.abc import Iterable, Mapping, Sized

import numpy as np

from ....core.bounds import MAX_AGE, exact
from ....core.errors import InputError, listing
from ....kernels.episodes import SAME_TIME

MAX_CELLS = 100_000_000
#: The coordinate, along ``year``, of the periods' upper bounds.
YEAR_END = "year_end"
#: Numbers outside this range are no calendar years.
YEARS = (1000, 3000)

_RULES = {
    "age": "every bound, such as [50, 55, 60]; only the last may be np.inf",
    "duration": "lower bounds from 0, such as [0, 1, 5]; the last interval is open",
    "year": "every bound, such as [2000, 2005, 2010] for 2000 to 2009",
}


def read_bounds(given: Iterable[float], what: str) -> np.ndarray:
    """Check the option `what`, which is "age", "duration" or "year"."""
    try:
        bounds = np.array(list(given) if not isinstance(given, str) else given, dtype=float)
    except (TypeError, ValueError):
        bounds = np.array(np.nan)
    if bounds.ndim != 1 or len(bounds) < (1 if what == "duration" else 2):
        raise InputError(f"{what}= takes a list of numbers: {_RULES[what]}.")
    closed = bounds[:-1] if what == "age" and bounds[-1] == np.inf else bounds
    low, high = YEARS if what == "year" else (0, MAX_AGE)
    usable = ((closed >= low) & (closed <= high)).all() and (np.diff(bounds) > SAME_TIME).all()
    if not usable or (what == "duration" and bounds[0] != 0):
        span = f"from {low} to {high}" if low else f"up to {high}"
        raise InputError(
            f"{what}= holds {listing(bounds)}. It takes rising years {span}: {_RULES[what]}."
        )
    closed[:] = [float(exact(bound)) for bound in closed]
    return bounds


def year_labels(lower: np.ndarray) -> np.ndarray:
    """Write whole years as integers."""
    return lower.astype(np.int64) if (lower == np.round(lower)).all() else lower


def check_cells(labels: Mapping[str, Sized]) -> None:
    """Refuse more cells than can be held."""
    if (cells := math.prod(len(found) for found in labels.values())) > MAX_CELLS:
        sizes = " by ".join(f"{len(found)} {name}" for name, found in labels.items())
        raise InputError(
            f"The counts would have {cells:,} cells ({sizes}) and the limit is {MAX_CELLS:,}. "
            "Use wider intervals, or group the columns in by=."
        )
