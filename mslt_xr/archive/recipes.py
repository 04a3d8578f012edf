"""The schedule and options behind a table: whether they are still its own, and using them."""

import inspect
import json
import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice
from ..core.schema import RECIPE, SCHEDULE_DIMS, UNTOUCHED
from ..measures.cohort import cohort
from ..models.birth_death import birth_death
from ..models.duration_dependent import duration_dependent
from ..models.markov import markov
from ..models.semi_markov import semi_markov

_BUILDERS: dict[str, Any] = {
    function.__name__: function
    for function in (semi_markov, markov, duration_dependent, birth_death, cohort)
}
_TABLE_DIMS = {*SCHEDULE_DIMS, "state", "time_in_state"}
_PROBES = 5


def build(recipe: xr.Dataset, **changes: Any) -> xr.Dataset:
    """Make the call that a recipe records."""
    check_choice("stored model", recipe.attrs["function"], _BUILDERS)
    function = _BUILDERS[recipe.attrs["function"]]
    known = [*inspect.signature(function).parameters][1:]
    for name in changes if "options" not in known else ():
        check_choice("option", name, known)
    stored = json.loads(recipe.attrs["options"])
    if "radix" in recipe:
        stored["radix"] = recipe["radix"]
    return function(recipe, **stored | changes)


def recipe_of(table: xr.Dataset) -> xr.Dataset | None:
    """Give the input that a table kept, cut to its strata, if it still accounts for the table.

    xarray hands ``encoding`` on through joins and some calculations, so that has to be checked.
    """
    recipe = table.encoding.get(RECIPE)
    if recipe is None or set(table.dims) - _TABLE_DIMS - set(recipe.dims):
        return None
    names = {getattr(v.data, "name", None) if v.chunks else None for v in table.data_vars.values()}
    untouched = names <= recipe.encoding.get(UNTOUCHED, set())
    for dim in set(recipe.dims) - _TABLE_DIMS:
        if dim in recipe.indexes and dim in table.coords:
            labels = table.indexes[dim] if dim in table.indexes else [table[dim].values[()]]
            found = recipe.indexes[dim].get_indexer(labels)
            if (found < 0).any() or len(set(found)) < len(found):
                return None
            if dim not in table.dims or not np.array_equal(found, np.arange(recipe.sizes[dim])):
                recipe = recipe.isel({dim: found if dim in table.dims else found[0]})
                untouched = False
        elif table.sizes.get(dim) != recipe.sizes[dim]:
            return None
    return recipe if untouched or _reproduces(recipe, table) else None


def _reproduces(recipe: xr.Dataset, table: xr.Dataset) -> bool:
    """Build a few strata again, from the first to the last, and compare them with the table's."""
    sizes = {dim: size for dim, size in recipe.sizes.items() if dim not in _TABLE_DIMS}
    probes = {
        tuple(round(share * (size - 1)) for size in sizes.values())
        for share in np.linspace(0, 1, _PROBES)
    }
    for probe in probes:
        at = dict(zip(sizes, probe, strict=True))
        try:
            with warnings.catch_warnings(action="ignore"):
                again = build(recipe.isel(at, drop=True), chunks="auto")
                again = again[[name for name in again.data_vars if name in table]]
                again = again.sel({dim: table[dim].values for dim in again.dims})
                ours = table.isel(at)
                same = xr.Dataset({name: _same(ours[name], v) for name, v in again.items()})
                if not same or not all(same.compute().values()):
                    return False
        except (InputError, KeyError):
            return False
    return True


def _same(ours: xr.DataArray, again: xr.DataArray) -> xr.Variable:
    """Compare to the precision of float32, which a loaded table may have."""
    if dict(ours.sizes) != dict(again.sizes):
        return xr.Variable((), False)
    close = abs(ours.variable - again.variable) <= 1e-6 * abs(again.variable) + 1e-9
    return (close | (ours.variable.isnull() & again.variable.isnull())).all()
