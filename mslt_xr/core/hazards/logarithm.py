"""The rates behind a matrix of transition probabilities."""

import numpy as np

from ..checks import Labels, Strata, clean, first_cell, stratum_at
from ..errors import InputError, show, warn

#: Up to here a negative number of moves in a step is the logarithm's own rounding,
_NOISE = 1e-10
#: and up to here it may come from probabilities that were printed to four decimals.
_PRINTED = 1e-4
#: Eigenvectors lose this many roundings at most; beyond it, the slower Schur form is used.
_WORST_CONDITION = 1e3
_AS_THEY_ARE = "Pass the probabilities as they are to markov, or estimate rates from the data."


def logarithm(
    values: np.ndarray, strata: Strata, impossible: np.ndarray, labels: Labels, widths: np.ndarray
) -> np.ndarray:
    """Convert a standard block of probabilities, whose steps have `widths` by age."""
    moves, _ = clean(values, labels, strata, labels.within_reach(), impossible)
    live, states = moves.shape[-2:]
    staying = 1 - moves.sum(axis=-1)
    if (emptied := staying < 1e-12).any():
        raise InputError(
            f"No rates fit: the probabilities {labels.place(first_cell(emptied), strata)} sum to "
            "1, and under any finite rate somebody stays. If that only closes the table, leave the "
            "last age out with .isel(age=slice(-1)). Otherwise pass the probabilities as they are "
            "to markov."
        )
    matrices = np.broadcast_to(np.eye(states), (*moves.shape[:-2], states, states)).copy()
    matrices[..., :live, :] = moves
    own = np.arange(live)
    matrices[..., own, own] = staying

    generators, real = _principal_logarithms(matrices)
    if not real.all():
        *stratum, age, _ = first_cell(~real)
        raise InputError(
            f"No rates fit the probabilities at age {show(labels.ages[age])}"
            f"{stratum_at(strata, stratum)}: their matrix has no real logarithm, as when more "
            f"people swap states than stay. {_AS_THEY_ARE}"
        )
    per_step = generators[..., :live, :]
    per_step[..., own, own] = 0
    rates = per_step / widths[:, None, None, None]
    if (lowest := per_step.min()) < -_NOISE:
        cell = first_cell(per_step == lowest)
        found = f"the rate {labels.place(cell, strata)} would be {show(rates[cell])}"
        if lowest < -_PRINTED:
            raise InputError(
                f"No rates fit: {found}. Its probability, {show(moves[cell])}, is less than the "
                f"chance of getting there by way of other states within the step. {_AS_THEY_ARE}"
            )
        warn(
            f"No rates fit exactly: {found}. That is within the rounding of four decimals, so it "
            "and any like it are set to 0."
        )
    return np.where(per_step > 1e-14, rates, 0.0)


def _principal_logarithms(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the logarithms of stacked matrices, and mark those that exist and are real."""
    from scipy.linalg import logm

    roots, vectors = np.linalg.eig(matrices)
    negative = (roots.real < 1e-14) & (abs(roots.imag) < 1e-7)
    real = np.asarray(~negative.any(axis=-1))
    singular_values = np.linalg.svd(vectors, compute_uv=False)
    plain = real & (singular_values[..., 0] < _WORST_CONDITION * singular_values[..., -1])
    result = np.zeros_like(matrices)
    scaled = vectors[plain] * np.log(roots[plain].astype(complex))[:, None, :]
    result[plain] = (scaled @ np.linalg.inv(vectors[plain])).real
    for at in map(tuple, np.argwhere(real & ~plain)):
        found = logm(matrices[at])
        result[at], real[at] = found.real, abs(found.imag).max() < 1e-8
    return result, real
