"""Interest, flat or as a yield curve, and the discounting that it gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, listing, show, warn
from ...core.remedies import Code
from ...engine.grid import listed
from ...engine.labelled import as_array, check_values

Interest: TypeAlias = float | Sequence[float] | pd.Series | xr.DataArray

MATURITY = "maturity"
#: Dimensions that are more likely meant as a curve's than as scenarios.
_LIKE_MATURITY = {"term", "tenor", "time", "t", "years", "horizon", "maturities"}


class Curve(NamedTuple):
    """The force of interest between maturities. The last holds for ever."""

    starts: np.ndarray  # [piece] in years from now
    forces: xr.DataArray  # (*strata, duration), where the duration runs over the pieces


def read_interest(interest: Any) -> Curve:
    """Take effective annual rates: a number, a list, or labelled by strata and `MATURITY`."""
    if isinstance(interest, pd.Series) and interest.index.names == [None]:
        raise InputError(
            "interest is a Series whose index has no name.",
            "For a yield curve, name it, as in {}.",
            Code(f".rename_axis({MATURITY!r})"),
        )
    if not isinstance(interest, xr.DataArray | pd.Series):
        given = list(listed(interest, "interest", signed=True))
        interest = xr.DataArray(given, {"interest": given}) if np.ndim(interest) else given[0]
    rates = check_values(as_array(interest, "interest"), "interest", (), signed=True)
    if abs(furthest := rates.values.flat[np.abs(rates.values).argmax()]) >= 1:
        raise InputError(
            f"interest is {show(furthest)}, or {furthest:.0%} a year.", "Write 3% as 0.03."
        )
    for dim in (dim for dim in rates.dims if str(dim).lower() in _LIKE_MATURITY | {MATURITY}):
        if dim != MATURITY:
            warn(
                f"interest varies by {show(dim)}, so it is taken as {rates.sizes[dim]} flat rates, "
                "each with a result of its own, and not as a yield curve.",
                "For a curve, use {}; for flat rates, give the dimension another name.",
                Code(f".rename({{{show(dim)}: {MATURITY!r}}})"),
            )
    forces = rates.copy(data=np.log1p(rates.values))
    if MATURITY not in forces.dims:
        return Curve(np.zeros(1), forces.expand_dims("duration", axis=-1))

    if MATURITY not in forces.indexes:
        raise InputError(f"interest has no labels along {MATURITY!r}.", "Give the years to each.")
    listed(forces[MATURITY].values, MATURITY)
    forces = forces.sortby(MATURITY).transpose(..., MATURITY)
    forces = forces.isel({MATURITY: forces[MATURITY].values > 0})  # nothing is discounted at 0
    if not forces.sizes[MATURITY]:
        raise InputError(f"The curve has only the maturity {listing([0])}.", "Add a later one.")
    ends = forces[MATURITY].values.astype(float)
    if ends[0] > 1000:
        cause = f"The curve's first maturity is {show(ends[0])}, which looks like a calendar year."
        raise InputError(cause, "Count maturities in years from the valuation.")
    forward = np.diff(forces.values * ends, prepend=0) / np.diff(ends, prepend=0)
    forces = forces.copy(data=forward).drop_vars(MATURITY).rename({MATURITY: "duration"})
    return Curve(np.append(0, ends[:-1]), forces)


def accumulated(starts: np.ndarray, forces: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Give the integral of one curve's force up to so many years: minus the log of the discount."""
    reached = np.append(0, np.cumsum(np.diff(starts) * forces[:-1]))
    return np.interp(years, starts, reached) + forces[-1] * np.maximum(years - starts[-1], 0)
