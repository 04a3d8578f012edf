"""One fit from the fits to several imputed data sets, by Rubin's rules."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...core.errors import InputError, Message, listing, warn_at_users_line
from ...core.schema import describe
from ..checks.record import OTHER, SEEN, design_freedom, fingerprint
from .links import link_of

IMPUTATION = "imputation"
#: These are the same in every fit, or are taken from the first.
_KEPT = ("design", "design_term", "formula", "parameter", "true_share_design")
#: Chances that add to 1 along a dimension.
_CHANCES = {"probability": "destination", "true_share": "state", "misclassification": "seen_as"}

#: What the formulas have learnt, by a key of the estimator's own.
Memories = dict[Any, dict[str, Any]]


def fit_each(fit: Callable[[Any, Memories], xr.Dataset], data: Any) -> xr.Dataset:
    """Fit some data, or each of a list and pool them. All keep the knots of the first."""
    if not isinstance(data, list | tuple):
        return fit(data, {})
    if len(data) < 2:
        raise InputError(
            "A list holds two or more imputed data sets.", "Give a single one as it is."
        )
    fits: list[xr.Dataset] = []
    memories: Memories = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for number, own in enumerate(data, 1):
            try:
                fits.append(fit(own, memories))
            except InputError as error:
                place = ", ".join(filter(None, [f"Imputation {number}", error.place]))
                raise InputError(error.cause, error.remedy, place=place) from error
    # The same doubt, with other figures, comes from every data set.
    doubts: list[Any] = [warning.message for warning in caught]
    for doubt in {str(x.remedy if isinstance(x, Message) else x): x for x in doubts[::-1]}.values():
        warn_at_users_line(doubt)
    return _pool(fits)


def _pool(fits: Sequence[xr.Dataset]) -> xr.Dataset:
    first, count = fits[0], len(fits)
    for number, other in enumerate(fits[1:], 2):
        _check_alike(first, other, number)
    seen = [dim for dim in first.dims if str(dim).startswith(SEEN)]
    seen = [dim for dim in seen if all(dim in fit.dims for fit in fits)]
    fits = xr.align(*fits, join="outer", fill_value=0, exclude=set(first.dims) - set(seen))
    pooled = fits[0].copy()
    for name, variable in pooled.data_vars.items():
        if name in _KEPT:
            continue
        values = np.array([fit[name].transpose(*variable.dims).values for fit in fits])
        if name in (link_of(first).variable, *_CHANCES):  # as the mean coefficients give them
            with np.errstate(divide="ignore"):
                mean = variable.variable.copy(data=np.exp(np.log(values).mean(axis=0)))
            variable.values = mean / mean.sum(_CHANCES[str(name)]) if name in _CHANCES else mean
        elif str(name).endswith("standard_error"):
            estimates = str(name).removesuffix("standard_error").rstrip("_") or "coefficient"
            between = np.var([fit[estimates].values for fit in fits], axis=0, ddof=1)
            variable.values = np.sqrt((values**2).mean(axis=0) + (1 + 1 / count) * between)
        else:
            variable.values = values.mean(axis=0)

    each = xr.Variable.concat([fit["coefficient"].variable for fit in fits], IMPUTATION)
    away = (each - pooled["coefficient"].variable) * np.sqrt((1 + 1 / count) / (count - 1))
    joint = [dim for dim in away.dims if f"{OTHER}{dim}" in pooled.dims]
    across = xr.Variable([OTHER + dim if dim in joint else dim for dim in away.dims], away.values)
    between = xr.dot(away, across, dim=IMPUTATION).transpose(*pooled["covariance"].dims)
    pooled["covariance"].values = pooled["covariance"].values + between.values
    error = pooled["standard_error"].variable
    missing = (away**2).sum(IMPUTATION, skipna=False) / error.where(error != 0) ** 2
    meaning = (
        "deviation of an imputation's coefficient, whose squares add to their part of the error"
    )
    pooled["imputed"] = away.dims, away.fillna(0).values, describe(meaning, "1")
    meaning = "share of the coefficient's variance that is due to the missing values"
    pooled["missing_information"] = missing.dims, missing.values, describe(meaning, "1")
    digest = fingerprint([fit.attrs["data_fingerprint"] for fit in fits])
    return pooled.assign_attrs(imputations=count, data_fingerprint=digest)


def _check_alike(first: xr.Dataset, other: xr.Dataset, number: int) -> None:
    for dim, labels in first.indexes.items():
        if not str(dim).startswith(SEEN) and not labels.equals(other.indexes.get(dim)):
            raise InputError(
                f"Imputations 1 and {number} differ in {dim!r}: {listing(labels, 6)} against "
                f"{listing(other.indexes.get(dim, []), 6)}.",
                "They must have the same persons, states and levels. Choose the values of a "
                "continuous covariate with {at}, and give the formula.",
            )
    if set(first.dims) != set(other.dims) or not first["coefficient"].isnull().equals(
        other["coefficient"].isnull()
    ):
        raise InputError(
            f"Imputations 1 and {number} do not have the same moves and terms.",
            "Merge rare levels, or give the formula.",
        )


def freedom_after(fit: xr.Dataset, missing: Any = None) -> Any:
    """Give Barnard and Rubin's degrees of freedom, by default for a typical coefficient.

    Without imputations they are those of the design.
    """
    complete = design_freedom(fit.attrs)
    if "missing_information" not in fit:
        return complete
    if missing is None:
        missing = float(np.sqrt((fit["missing_information"] ** 2).mean()))
    missing = np.clip(np.nan_to_num(missing), 1e-3, 1 - 1e-3)
    observed = (1 - missing) * complete * (1 - 2 / (complete + 3))
    return 1 / (missing**2 / (fit.attrs["imputations"] - 1) + 1 / observed)
