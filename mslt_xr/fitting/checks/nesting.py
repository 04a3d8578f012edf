"""Whether one fit is a special case of another, and which of the larger's directions it lacks."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..frame.links import link_of, schedule_of
from ..frame.matrices import independent
from .record import ENTRY


def estimated(fit: xr.Dataset) -> np.ndarray:
    """Mark the coefficients that were estimated, in their flat order."""
    return fit["coefficient"].notnull().values.ravel()


def find_nesting(smaller: xr.Dataset, larger: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Write each of the smaller fit's terms in those of the larger, on the cells that both predict.

    So ``age`` lies within ``spline(age, 3)``, and strata fitted together within those fitted apart.
    Give the matrix from the smaller's coefficients to the larger's, and mark those that it misses.
    """
    grid = _shared_grid(smaller, larger)
    few, many = _effects(smaller, grid), _effects(larger, grid)
    scale = np.sqrt(many.multiply(many).sum(axis=0))
    scale[scale == 0] = 1
    many = many @ sparse.diags_array(1 / scale)

    # Where at= leaves a covariate constant the cells cannot tell terms apart, but names can.
    embedding = _by_name(smaller, larger) * scale[:, None]
    unsolved = _misses(few, many, embedding) | ~embedding.any(axis=0)
    products = (many.T @ many).toarray()
    basis = independent(products)
    embedding[:, unsolved] = 0
    for _ in range(2):  # The second pass recovers the digits that the normal equations lose.
        rest = (many.T @ few[:, unsolved]).toarray() - products @ embedding[:, unsolved]
        solved = np.linalg.solve(products[np.ix_(basis, basis)], rest[basis])
        embedding[np.ix_(basis, unsolved)] += solved
    outside = _misses(few, many, embedding) | ~independent(embedding.T @ embedding)
    return embedding / scale[:, None], outside


def _misses(few: sparse.csc_array, many: sparse.csc_array, embedding: np.ndarray) -> np.ndarray:
    missed = np.zeros(few.shape[1], bool)
    for at in range(len(missed)):
        wanted = few[:, [at]].toarray().ravel()
        error = np.linalg.norm(many @ embedding[:, at] - wanted)
        missed[at] = error > 1e-6 * np.linalg.norm(wanted) + 1e-12
    return missed


def _shared_grid(smaller: xr.Dataset, larger: xr.Dataset) -> dict:
    """Give the labels that both fits predict at; every class of duration that either has."""
    grid = {dim: larger[dim].to_index() for dim in schedule_of(larger).dims}
    for dim in schedule_of(smaller).dims:
        labels = smaller[dim].to_index()
        if dim == "duration":
            grid[dim] = labels.union(grid.get(dim, labels))
        else:
            grid[dim] = labels[labels.isin(grid.get(dim, labels))]
    grid["destination"] = grid.pop("destination")
    return grid


def _on_grid(values: xr.DataArray, grid: dict) -> np.ndarray:
    """Lay an array out over the grid, and then its terms if it has any."""
    picks = {}
    for dim in set(values.dims) & set(grid):
        method = "ffill" if dim == "duration" else None
        picks[dim] = values[dim].to_index().get_indexer(grid[dim], method=method)
    sizes = {dim: len(labels) for dim, labels in grid.items()}
    sizes |= {dim: values.sizes[dim] for dim in ("term", ENTRY) if dim in values.dims}
    return values.variable.isel(picks).set_dims(sizes).values


def _numbered(fit: xr.Dataset) -> xr.DataArray:
    """Number the estimated coefficients, with -1 for the others."""
    free = estimated(fit)
    numbers = np.where(free, np.cumsum(free) - 1, -1)
    return fit["coefficient"].copy(data=numbers.reshape(fit["coefficient"].shape))


def _effects(fit: xr.Dataset, grid: dict) -> sparse.csc_array:
    """Give each coefficient's effect on the log rate, or the log odds, of each cell and move."""
    numbers = _numbered(fit)
    if ENTRY in fit.dims:
        numbers = numbers.isel(term=fit["design_term"]).reset_coords(drop=True)
    design, number = _on_grid(fit["design"], grid), _on_grid(numbers, grid)
    used = (number >= 0) & (design != 0)
    cells = int(np.prod(used.shape[:-1]))
    rows = np.flatnonzero(used) // used.shape[-1]
    shape = cells, int(estimated(fit).sum())
    effects = sparse.csr_array((design[used], (rows, number[used])), shape)
    if not link_of(fit).is_shared:
        return effects.tocsc()
    # Log odds mean the same with any constant added, so centre them on the possible outcomes.
    possible = (_on_grid(fit["probability"], grid) > 0).reshape(-1, len(grid["destination"]))
    start, outcome = np.nonzero(possible)
    outcomes = sparse.csr_array(
        (np.ones(len(start)), (start, start * possible.shape[1] + outcome)), (len(possible), cells)
    )
    means = sparse.diags_array(1 / possible.sum(axis=1)) @ outcomes @ effects
    return (sparse.diags_array(possible.ravel() * 1.0) @ effects - outcomes.T @ means).tocsc()


def _by_name(smaller: xr.Dataset, larger: xr.Dataset) -> np.ndarray:
    """Match the coefficients that have the same labels."""
    few, many = xr.broadcast(*xr.align(_numbered(smaller), _numbered(larger), join="inner"))
    column, row = few.values.ravel(), many.transpose(*few.dims).values.ravel()
    both = (column >= 0) & (row >= 0)
    matches = np.zeros((estimated(larger).sum(), estimated(smaller).sum()))
    matches[row[both], column[both]] = 1
    return matches


def parameters_of(fit: xr.Dataset) -> tuple[Any, np.ndarray]:
    """Give the matrix from a fit's parameters to its estimated coefficients, and those it fixes."""
    values = fit["coefficient"].values.ravel()[estimated(fit)]
    if "parameter" not in fit.data_vars:
        return sparse.eye_array(len(values), format="csr"), 0 * values
    owner = fit["parameter"].values.ravel()[estimated(fit)].astype(int)
    free = np.flatnonzero(owner >= 0)
    ties = sparse.csr_array(
        (np.ones(len(free)), (free, owner[free])), (len(owner), owner.max() + 1)
    )
    return ties, np.where(owner < 0, values, 0)
