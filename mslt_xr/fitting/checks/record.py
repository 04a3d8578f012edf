"""What every fit stores, so that it can be summarised, compared and held against its data."""

import hashlib
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ...core.errors import InputError, show
from ...core.schedule import label_array
from ...core.schema import describe

Move = tuple[Any, Any]

MOVE_DIMS = ("origin", "destination")
#: The second axis of a covariance matrix is called ``other_term``, ``other_destination``.
OTHER = "other_"
#: The data's ages and groups need not be those predicted at, so their dimensions have a prefix.
SEEN = "seen_"
EXPOSURE = f"{SEEN}exposure"
#: The last dimension of a design that keeps only each cell's own entries.
ENTRY = "design_entry"
#: The coordinate along ``term`` that names a coefficient's ``pooled`` or ``smooth`` term.
PENALISED = "penalised_term"
#: `tally_steps` leaves out a covariate with more values, or one that would make more cells.
MAX_GROUPS = 30
MAX_CELLS = 200_000


def name_move(move: Move) -> str:
    """Write ``from 'a' to 'b'``."""
    return f"from {show(move[0])} to {show(move[1])}"


def described(variables: Mapping[str, tuple[Any, Any, str]]) -> dict[Hashable, Any]:
    """Make variables without units from their dimensions, values and long names."""
    return {name: (dims, x, describe(text, "1")) for name, (dims, x, text) in variables.items()}


class Evidence(NamedTuple):
    """What a fit keeps of its data. `notes` are further attributes.

    `fingerprint` digests the input, whatever the formula. `observed` and `expected` run over
    ``origin``, ``destination`` and any groups, as `exposure` does for counts.
    """

    fitter: str
    log_likelihood: float
    fingerprint: str
    observed: xr.DataArray
    expected: xr.DataArray
    notes: dict[str, Any]
    exposure: xr.DataArray | None = None

    def variables(self) -> dict[Hashable, Any]:
        """Give the variables that the checks of fit read."""
        variables = described({"log_likelihood": ((), self.log_likelihood, "log-likelihood")})
        for name, counts in [("observed", self.observed), ("expected", self.expected)]:
            variables[name] = _set_apart(counts).assign_attrs(describe(f"{name} number", "1"))
        if self.exposure is not None:
            meaning = describe("exposure", "person year")
            variables[EXPOSURE] = _set_apart(self.exposure).assign_attrs(meaning)
        return variables


def _set_apart(counts: xr.DataArray) -> xr.DataArray:
    names = {dim: f"{SEEN}{dim}" for dim in counts.dims if dim not in MOVE_DIMS}
    for dim in names:
        if isinstance(index := counts.indexes.get(dim), pd.MultiIndex):
            # Its levels belong to the fit's own dimension, so they are written as one text.
            plain = [", ".join(map(str, labels)) for labels in index]
            counts = counts.reset_index(dim, drop=True).assign_coords({dim: plain})
    return counts.reset_coords(drop=True).drop_attrs().rename(names)


def on_own_cells(fit: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Give some of the `Evidence`, under the data's own names of the dimensions."""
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
    states: Sequence[Any],
    live: int,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Sum the observed and expected outcomes of steps between visits.

    `groups` gives each step's ``age`` at its start, then any other variables. `origin` holds
    codes of the first `live` states. `observed` and `expected` are weighted, by step and by the
    state at its end.
    """
    labels: dict[str, Any] = {}
    origins = states[:live]
    cell = np.zeros(len(origin), np.int64)
    size = len(origins) * len(states)
    for name, values in groups.items():
        if name == "age" and len(pd.unique(values)) > MAX_GROUPS:
            values = np.floor(values) if np.ptp(values) >= 1 else np.floor(values * 12) / 12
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


def rising(given: Any) -> np.ndarray:
    """Read numbers that rise, and give one NaN for anything else."""
    try:
        values = np.array(list(given) if np.iterable(given) else [given], float)
    except (TypeError, ValueError):
        return np.array([np.nan])
    rises = values.ndim == 1 and len(values) and (np.diff(values) > 0).all()
    return values if rises else np.array([np.nan])


def kind_of_check(result: Any) -> str | None:
    """Name the function that a Dataset came from, or give ``"fit"`` or None."""
    if not isinstance(result, xr.Dataset):
        return None
    if {"coefficient", "covariance"} <= set(result.data_vars):
        return "fit"
    kind = result.attrs.get("check", result.attrs.get("estimator"))
    return (
        kind
        if kind in ("compare_fits", "observed_expected", "observed_fitted", "aalen_johansen")
        else None
    )


def check_fit(fit: Any, needs: Sequence[str], job: str) -> None:
    """Refuse what is no fit, or a fit that lacks the variables that a job needs."""
    if not isinstance(fit, xr.Dataset) or "coefficient" not in fit or "term" not in fit.dims:
        raise InputError(f"{job} takes the result of fit_rates, fit_panel or fit_visits.")
    for name in needs:
        if name not in fit:
            raise InputError(
                f"{job} needs the fit's {name!r}, which is not there.", "Fit it again."
            )


def design_freedom(attrs: Mapping[Any, Any]) -> float:
    """Give the degrees of freedom of a survey design, and infinity without one."""
    return float(attrs.get("design_degrees_of_freedom", np.inf))


def reach_of_interval(attrs: Mapping[Any, Any]) -> float:
    """Give the standard errors on each side of a 95% interval: Student's under a survey design."""
    return float(special.stdtrit(design_freedom(attrs), 0.975))


def covariance_blocks(fit: xr.Dataset) -> tuple[xr.Variable, np.ndarray]:
    """Give the coefficients, and the covariance of each independent block of them in turn."""
    joint = [dim for dim in (*MOVE_DIMS, "term") if f"{OTHER}{dim}" in fit.coords]
    for dim in joint:
        if dim not in fit.indexes or not fit.indexes[dim].equals(fit.indexes.get(OTHER + dim)):
            raise InputError(
                f"Part of the fit's {show(dim)} was selected.", "Select after drawing."
            )
    covariance = fit["covariance"].transpose(..., *joint, *(OTHER + dim for dim in joint))
    size = math.prod(fit.sizes[dim] for dim in joint)
    coefficients = fit["coefficient"].variable.transpose(*covariance.dims[: -len(joint)])
    return coefficients, np.nan_to_num(covariance.values).reshape(-1, size, size)


def flat_rows(fit: xr.Dataset, name: str, dims: Sequence[Hashable]) -> np.ndarray:
    """Give the ``influence`` or the ``imputed`` deviations, by row and flat estimate, if any."""
    size = math.prod(fit.sizes[dim] for dim in dims)
    if name not in fit.data_vars:
        return np.zeros((0, size))
    return fit[name].transpose(..., *dims).values.reshape(-1, size)


def blocks_less(blocks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Take from the blocks of a covariance what some `flat_rows` account for."""
    if not len(rows):
        return blocks
    parts = rows.reshape(len(rows), *blocks.shape[:2]).swapaxes(0, 1)
    rest = blocks - parts.mT @ parts
    # What is left of a variance may be only rounding.
    kept = np.einsum("bii->bi", rest) > 1e-9 * np.einsum("bii->bi", blocks)
    return rest * kept[:, None] * kept[..., None]


def is_weighted(fit: xr.Dataset) -> bool:
    """Tell a fit whose likelihood does not count independent persons."""
    return "influence" in fit or "weights" in fit.attrs or "survey_design" in fit.attrs


def has_likelihood(fit: xr.Dataset) -> bool:
    """Tell a fit whose likelihood can be compared with another's, as by the AIC."""
    return not is_weighted(fit) and not {"imputations", "overdispersed"} & set(fit.attrs)


def is_penalised(fit: xr.Dataset) -> bool:
    """Tell a fit with a prior, or a pooled or smooth term."""
    return "penalty" in fit.data_vars and bool((fit["penalty"] > 0).any())


def freedom_used(fit: xr.Dataset) -> float:
    """Count a fit's coefficients, less what is shared, fixed or taken away by a penalty."""
    if "degrees_of_freedom" not in fit.data_vars:
        return int(fit.attrs.get("parameters", fit["coefficient"].count()))
    used = float(fit["degrees_of_freedom"].sum())
    return used if is_penalised(fit) else round(used)
