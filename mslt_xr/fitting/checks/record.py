"""What every fit stores, so that it can be summarised, compared and held against its data."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError
from ...core.schedule import label_array
from ...core.schema import describe

MOVE_DIMS = ("origin", "destination")
#: The data's ages and groups need not be those predicted at, so their dimensions have a prefix.
SEEN = "seen_"
EXPOSURE = f"{SEEN}exposure"
#: `tally_steps` leaves out a covariate with more values, or one that would make more cells.
MAX_GROUPS = 30
MAX_CELLS = 200_000


def record_fit(
    fit: xr.Dataset,
    *,
    fitter: str,
    log_likelihood: float,
    data: str,
    observed: xr.DataArray,
    expected: xr.DataArray,
    exposure: xr.DataArray | None = None,
    basis: str = "",
) -> xr.Dataset:
    """Add to a fit what the checks read.

    `data` is the `fingerprint` of the input, whatever the formula. `observed` and `expected` run
    over ``origin``, ``destination`` and any groups, as `exposure` does for counts. Two
    likelihoods of the same data can be compared if their `basis` is the same.
    """
    variables = {
        "log_likelihood": xr.DataArray(
            float(log_likelihood), attrs=describe("log-likelihood", "1")
        ),
        "observed": _set_apart(observed).assign_attrs(describe("observed number", "1")),
        "expected": _set_apart(expected).assign_attrs(describe("expected number", "1")),
    }
    if exposure is not None:
        variables[EXPOSURE] = _set_apart(exposure).assign_attrs(describe("exposure", "person year"))
    attrs: dict[str, Any] = {
        "fitter": fitter,
        "parameters": int(fit["coefficient"].count()),
        "data_fingerprint": data,
    }
    if basis:
        attrs["likelihood_basis"] = basis
    return fit.assign(variables).assign_attrs(attrs)


def _set_apart(counts: xr.DataArray) -> xr.DataArray:
    names = {dim: f"{SEEN}{dim}" for dim in counts.dims if dim not in MOVE_DIMS}
    return counts.reset_coords(drop=True).drop_attrs().rename(names)


def on_own_cells(fit: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Give some of what `record_fit` stored, under the data's own names of the dimensions."""
    stored = fit[list(names)].reset_coords(drop=True)
    seen = [str(dim) for dim in stored.dims if str(dim).startswith(SEEN)]
    return stored.rename({dim: dim.removeprefix(SEEN) for dim in seen})


def fingerprint(*columns: Any) -> str:
    """Digest columns of equal length, whatever the order of their rows.

    Numbers count to single precision, so that the order in which they were summed does not.
    """
    frame = pd.DataFrame({at: np.asarray(values).ravel() for at, values in enumerate(columns)})
    numeric = frame.select_dtypes("floating").columns
    frame[numeric] = frame[numeric].astype(np.float32)
    rows = np.sort(pd.util.hash_pandas_object(frame, index=False).to_numpy())
    return hashlib.sha256(rows.tobytes()).hexdigest()[:16]


def tally_steps(
    groups: Mapping[str, Any],
    origin: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    *,
    origins: Sequence[Any],
    states: Sequence[Any],
) -> tuple[xr.DataArray, xr.DataArray]:
    """Sum the observed and expected outcomes of steps between visits, for `record_fit`.

    `groups` gives each step's ``age`` at its start, then any other variables. `origin` holds
    codes of `origins`. `observed` and `expected` are weighted, by step and state at the end.
    """
    labels: dict[str, Any] = {}
    cell = np.zeros(len(origin), np.int64)
    size = len(origins) * len(states)
    for name, values in groups.items():
        if name == "age" and np.ptp(values) >= 1 and len(pd.unique(values)) > MAX_GROUPS:
            values = np.floor(values)
        elif name == "age" and len(pd.unique(values)) > MAX_GROUPS:
            values = np.floor(values * 12) / 12
        codes, found = pd.factorize(values, sort=True)
        too_many = len(found) > MAX_GROUPS and name != "duration"
        if name != "age" and (too_many or size * len(found) > MAX_CELLS or (codes < 0).any()):
            continue
        labels[name] = label_array(found.tolist())
        cell, size = cell * len(found) + codes, size * len(found)
    labels |= {"origin": label_array(list(origins)), "destination": label_array(list(states))}
    cell = cell * len(origins) + origin
    shape = [len(values) for values in labels.values()]

    def total(by_step: np.ndarray) -> xr.DataArray:
        sums = [np.bincount(cell, column, math.prod(shape[:-1])) for column in by_step.T]
        return xr.DataArray(np.stack(sums, axis=-1).reshape(shape), labels, list(labels))

    return total(observed), total(expected)


def kind_of_check(result: Any) -> str | None:
    """Name the function that a Dataset came from, or give ``"fit"`` or None."""
    if not isinstance(result, xr.Dataset):
        return None
    if {"coefficient", "covariance"} <= set(result.data_vars):
        return "fit"
    kind = result.attrs.get("check", result.attrs.get("estimator"))
    return kind if kind in ("compare_fits", "observed_expected", "aalen_johansen") else None


def check_fit(fit: Any, needs: Sequence[str], job: str) -> None:
    """Refuse what is no fit, or a fit that lacks the variables that a job needs."""
    if not isinstance(fit, xr.Dataset) or "coefficient" not in fit or "term" not in fit.dims:
        raise InputError(f"{job} takes the result of fit_rates, fit_panel or fit_visits.")
    for name in needs:
        if name not in fit:
            raise InputError(f"{job} needs the fit's {name!r}, which is not there. Fit it again.")


def design_freedom(attrs: Mapping[Any, Any]) -> float:
    """Give the degrees of freedom of a survey design, and infinity without one."""
    return float(attrs.get("design_degrees_of_freedom", np.inf))


def quantile(level: float, attrs: Mapping[Any, Any]) -> float:
    """Give the standard errors on each side of an interval: Student's under a survey design."""
    from scipy import stats

    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level= is {level!r}. Give a share between 0 and 1, such as 0.95.")
    return float(stats.t.ppf((1 + level) / 2, design_freedom(attrs)))


def is_weighted(fit: xr.Dataset) -> bool:
    """Tell a fit whose likelihood does not count independent persons."""
    return "influence" in fit or "weights" in fit.attrs or "survey_design" in fit.attrs
