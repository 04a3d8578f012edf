"""The distribution of the survivors in a birth-death table."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.memory import check_fits
from ..core.remedies import Remedy
from ..core.schema import describe

#: Terms with less probability than this are left out of the sums.
_NEGLIGIBLE = 1e-18


def survivor_distribution(
    table: xr.Dataset, *, survivors: Sequence[int] | None = None
) -> xr.DataArray:
    """Give the probability of each number of survivors in a `birth_death` table.

    A binomial number of the founders' lines survive, and each has a geometric size. This equals
    Islam's sum once its two misprints are mended, and unlike it has no terms of opposite sign.
    A fraction of a founder is the chance of one more, so the mean is always ``l``.

    Parameters
    ----------
    table : Dataset
        A birth-death table. Select ages and states first: the result is long.
    survivors : list of int, optional
        The numbers to give a probability for. By default from 0 to where the rest is negligible,
        which has to compute a lazy table; with them given, a lazy table stays lazy.

    Examples
    --------
    >>> table = mx.birth_death(mx.example("palloni"), radix=1000).sel(age=5, state="married")
    >>> chances = mx.survivor_distribution(table)
    >>> bool(abs((chances * chances.survivors).sum() - table.l) < 1e-6)
    True
    """
    if not isinstance(table, xr.Dataset) or not {"founders", "alpha", "beta"} <= set(table):
        raise InputError("survivor_distribution takes the Dataset that birth_death returns.")
    if survivors is None:
        most = table.l + 12 * np.sqrt(table.variance) + 45 / (1 - table.beta)
        count = float(most.max()) + 1
        check_fits(
            int(min(8 * count * table.l.size, 2**80)),
            "This distribution",
            Remedy("Select ages and states first, or pass {survivors}."),
        )
        survivors = range(int(count))
    numbers = np.asarray(survivors)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or (numbers < 0).any():
        raise InputError("survivors must be a list of whole numbers, none negative.")
    result = xr.apply_ufunc(
        _chances,
        table.founders,
        table.alpha,
        table.beta,
        kwargs={"numbers": numbers},
        output_core_dims=[["survivors"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"survivors": len(numbers)}},
    )
    result.attrs = describe("probability of this many survivors", "1")
    label = ("survivors", numbers, describe("number of survivors", "person"))
    return result.assign_coords(survivors=label).rename("chance")


def _chances(founders: float, alpha: float, beta: float, numbers: np.ndarray) -> np.ndarray:
    from scipy.stats import binom, nbinom

    result = np.zeros(numbers.max(initial=0) + 1)
    whole, part = divmod(founders, 1)
    lines = np.arange(min(int(whole) + 1, len(result) - 1) + 1)
    fewer, more = (binom.pmf(lines, count, 1 - alpha) for count in (whole, whole + 1))
    weights = (1 - part) * fewer + part * more
    result[0] = weights[0]
    kept = (weights > _NEGLIGIBLE) & (lines > 0)
    lines, weights = lines[kept], weights[kept]
    # The people beyond one a line are negative binomial. Each term follows from the one before.
    mean, sd = lines * beta / (1 - beta), np.sqrt(lines * beta) / (1 - beta)
    lows = np.maximum(mean - 10 * sd, 0).astype(int)
    highs = np.minimum(mean + 12 * sd + 45 / (1 - beta), len(result) - lines).astype(int)
    firsts = weights * nbinom.pmf(lows, lines, 1 - beta)
    for count, low, high, first in zip(lines, lows, highs, firsts, strict=True):
        if low < high:
            extra = np.arange(low + 1, high)
            ratios = np.append(first, beta * (extra + count - 1) / extra)
            result[count + low : count + high] += ratios.cumprod()
    return result[numbers]
