"""Replicate weights, as a survey's producer supplies them."""

import fnmatch
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, check_choice, listing, show, warn
from ...core.remedies import Option, Remedy
from .columns import read_weights

METHODS = ("jackknife", "brr", "bootstrap", "successive_difference")


@dataclass(frozen=True)
class Replicates:
    """`weights` is by record and replicate. The variance is the sum of scale * deviation ** 2."""

    weights: np.ndarray
    scale: np.ndarray
    names: list[str]
    rank: int


def read_replicates(
    records: pd.DataFrame, given: Any, scale: Any, weight: np.ndarray
) -> Replicates:
    """Read the replicate weights that go with the full-sample `weight`."""
    names, sampled = _names(records, given), weight > 0
    # Calibration leaves a few replicate weights below 0, and the variance needs them as they are.
    weights = np.column_stack([read_weights(records, name, sampled, signed=True) for name in names])
    factors = weights[sampled] / weight[sampled, None]
    if not 0.5 < (ratio := weights.sum() / len(names) / weight.sum()) < 2:
        raise InputError(
            f"The replicate weights are on average {ratio:.3g} times the weights, and must be on "
            "their scale.",
            "Name the full-sample weight with {weights}, and if the replicates are factors, "
            "multiply them by it.",
        )
    changes = factors - 1
    if not (spread := np.mean(changes**2, axis=0)).any():
        raise InputError(f"The replicate weights {listing(names, 3)} only repeat the weights.")
    # In every method, a person's scaled squared changes of weight add up to about 1.
    hint = Remedy(
        "Give {replicate_scale} as the survey's manual states it: {}, or the number that "
        "multiplies the sum of squares. These weights suggest {}.",
        listing(METHODS),
        Option("replicate_scale", float(f"{1 / spread.sum():.3g}")),
    )
    if scale is None:
        raise InputError("Replicate weights do not say how they were made.", hint)
    scales = _scales(scale, changes)
    if not 0.82 < (total := scales @ spread) < 1.35:
        warn(
            f"The scale {show(scale)} does not seem to suit these replicate weights: the errors "
            f"may be {np.sqrt(total):.2g} times their true size.",
            hint,
        )
    sizes = np.linalg.eigvalsh(changes.T @ changes)
    rank = min(int((sizes > 1e-7 * sizes[-1]).sum()), len(names) - 1)
    return Replicates(weights, scales, [str(name) for name in names], rank)


def _names(records: pd.DataFrame, given: Any) -> list[Any]:
    if isinstance(given, str):
        pattern = given.casefold()
        names = [c for c in records.columns if fnmatch.fnmatchcase(str(c).casefold(), pattern)]
    else:
        names = list(given) if isinstance(given, Iterable) else []
    if len(names) < 2 or not all(np.isscalar(n) for n in names) or len(set(names)) < len(names):
        raise InputError(
            f"Replicate weights are two or more different columns. The columns are "
            f"{listing(records.columns, 20)}.",
            "Give a list of names, or a pattern as in {replicate_weights}.",
            replicate_weights="repwt*",
        )
    return names


def _scales(scale: Any, changes: np.ndarray) -> np.ndarray:
    """Give each replicate's multiplier."""
    replicates = changes.shape[1]
    if isinstance(scale, str):
        check_choice("replicate_scale", scale, METHODS)
        if scale == "jackknife":
            return _jackknife_scales(changes)
        return np.full(replicates, (4 if scale == "successive_difference" else 1) / replicates)
    try:
        scales = np.broadcast_to(np.asarray(scale, float), replicates)
    except (TypeError, ValueError):
        scales = np.array(np.nan)
    if not (np.isfinite(scales) & (scales > 0)).all():
        raise InputError(
            f"The replicates' scale is {show(scale)}.",
            "In {replicate_scale}, give one of {}, a number above 0, or such a number for each of "
            "the {} replicates.",
            listing(METHODS),
            replicates,
        )
    return scales


def _jackknife_scales(changes: np.ndarray) -> np.ndarray:
    """Give (n - 1) / n to the n replicates of a stratum, which all change the same weights.

    A stratum with one replicate belongs to a paired jackknife, whose multiplier is 1.
    """
    changed = [np.packbits(np.abs(change) > 1e-6).tobytes() for change in changes.T]
    stratum = pd.factorize(np.array(changed, object))[0]
    sizes = np.bincount(stratum)[stratum]
    if not stratum.any():
        sizes = _calibrated_sizes(changes)
    return np.where(sizes > 1, (sizes - 1) / sizes, 1.0)


def _calibrated_sizes(changes: np.ndarray) -> np.ndarray:
    """Give the size of each replicate's stratum, where calibration has changed every weight.

    The cluster that one replicate drops gains 1 / (n - 1) in the other replicates of its stratum,
    and next to nothing in the rest. If that pattern is not plain, all are of one stratum.
    """
    dropped, replicates = changes < -0.999, changes.shape[1]
    gains = dropped.T @ changes / np.maximum(dropped.sum(axis=0), 1)[:, None]
    np.fill_diagonal(gains, 0)
    partners = gains > np.maximum(gains.max(axis=1, keepdims=True) / 2, 0.15)
    total = (gains * partners).sum(axis=1)
    if (
        (partners == partners.T).all()
        and partners.any(axis=1).all()
        and (abs(total - 1) < 0.4).all()
    ):
        return 1 + partners.sum(axis=1)
    # In a paired jackknife, another cluster is doubled in the same replicate.
    return np.full(
        replicates, 1 if (changes.max(axis=0) > 0.7).all() and not partners.any() else replicates
    )
