"""The schedule and options behind a table: whether they are still its own, and using them."""

import inspect
import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

import mslt_xr

from ..core.errors import InputError, check_choice
from ..core.netcdf.damage import Damaged
from ..core.relay import muted
from ..core.schema import MODELS, RECIPE, SCHEDULE_DIMS, UNTOUCHED
from ..core.signature import signature
from ..engine.bridge import BLOCK_BYTES
from .blocks import Blocks, Member, automatic_chunks, common_chunks
from .running import run_blocks

_FUNCTIONS = (*MODELS, "birth_death", "cohort", "ordinary_table", "sullivan")
_TABLE_DIMS = {*SCHEDULE_DIMS, "state", "time_in_state"}
_PREVALENCE_DIMS = {"age_group", "other_age_group"}


@dataclass(frozen=True)
class Claim:
    """A recipe that accounts for a table, if the table's lazy variables turn out as `expected`."""

    recipe: xr.Dataset
    expected: dict[Hashable, xr.Variable] = field(default_factory=dict)

    @property
    def strata(self) -> list[Hashable]:
        return _strata(self.recipe)

    @property
    def tolerance(self) -> float:
        """How far two runs may differ, where a model chooses its own steps."""
        return 2 * json.loads(self.recipe.attrs["options"]).get("tolerance", 0)


def build(recipe: xr.Dataset, **changes: Any) -> xr.Dataset:
    """Make the call that a recipe records. A large schedule is read as it is needed."""
    function = _function(recipe)
    known = [*inspect.signature(function).parameters][1:]
    for name in changes if "options" not in known else ():
        check_choice("option", name, known)
    values = recipe.data_vars.variables
    if changes.get("chunks") and recipe.nbytes > BLOCK_BYTES and not common_chunks(values):
        sizes = automatic_chunks(values.values())
        sizes = {dim: size for dim, size in sizes.items() if dim in _strata(recipe)}
        recipe = recipe.assign(xr.Dataset(values).chunk(sizes).variables)
    stored = json.loads(recipe.attrs["options"])
    if "radix" in recipe:
        stored["radix"] = recipe["radix"].compute()
    return function(recipe, **stored | changes)


def _function(recipe: xr.Dataset) -> Any:
    check_choice("stored model", recipe.attrs.get("function"), _FUNCTIONS)
    return getattr(mslt_xr, recipe.attrs["function"])


def _strata(recipe: xr.Dataset) -> list[Hashable]:
    own = _TABLE_DIMS | (_PREVALENCE_DIMS if recipe.attrs["function"] == "sullivan" else set())
    return [dim for dim in recipe.dims if dim not in own]


def claim_of(table: xr.Dataset) -> Claim | None:
    """Give the input that a table kept, cut to its strata, unless it does not give this table.

    xarray hands ``encoding`` on through joins, relabelling and changes in place. So unless the
    table is lazy and untouched, all of it is built again and compared. Its lazy variables are left
    for the caller to compare, who computes them anyway.
    """
    whole = table.encoding.get(RECIPE)
    if whole is None or not all(table.sizes.values()):
        return None
    if set(table.dims) - _TABLE_DIMS - set(whole.dims):
        return None
    recipe = _cut_to(whole, table)
    if recipe is None:
        return None
    if recipe is whole and _is_untouched(table, whole.encoding.get(UNTOUCHED)):
        return Claim(recipe)
    try:
        expected = _expected(recipe, table)
        lazy = {name: v for name, v in expected.items() if table[name].chunks is not None}
        claim = Claim(recipe, lazy)
        rest = {name: v for name, v in expected.items() if name not in lazy}
        return claim if expected and _all_agree(table, rest, claim.tolerance) else None
    except Damaged:
        raise
    except InputError:
        return None


def _is_untouched(table: xr.Dataset, as_built: Any) -> bool:
    tokens = signature(table)
    if not tokens or not isinstance(as_built, Mapping):
        return False
    names = [*table.data_vars, *(name for name in table.coords if name in as_built)]
    return all(name in tokens and tokens[name] == as_built.get(name) for name in names)


def _cut_to(source: xr.Dataset, table: xr.Dataset, dims: Any = None) -> xr.Dataset | None:
    """Select the table's labels along `dims`, by default the strata, if they are all there."""
    for dim in _strata(source) if dims is None else dims:
        if dim in source.indexes and dim in table.coords:
            labels = table.indexes[dim] if dim in table.indexes else [table[dim].values[()]]
            found = source.indexes[dim].get_indexer(labels)
            if (found < 0).any() or len(set(found)) < len(found):
                return None
            if dim not in table.dims:
                source = source.isel({dim: found[0]})
            elif not np.array_equal(found, np.arange(source.sizes[dim])):
                source = source.isel({dim: found})
        elif table.sizes.get(dim) != source.sizes[dim]:
            return None
    return source


def _expected(recipe: xr.Dataset, table: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Give the table's variables as the recipe makes them, or none if the labels differ."""
    takes_chunks = "chunks" in inspect.signature(_function(recipe)).parameters
    with muted():
        whole = build(recipe, **{"chunks": "auto"} if takes_chunks else {})
    whole = whole[[name for name in whole.data_vars if name in table.data_vars]]
    again = _cut_to(whole, table, list(whole.dims))
    if again is None:
        return {}
    for name in set(again.coords) & set(table.coords):
        if not again.variables[name].broadcast_equals(table.variables[name]):
            return {}
    if any(dict(again[name].sizes) != dict(table[name].sizes) for name in again.data_vars):
        return {}
    lazy = xr.Dataset(again.data_vars.variables).chunk()
    return {
        name: variable.transpose(*table[name].dims) for name, variable in lazy.variables.items()
    }


def _all_agree(table: xr.Dataset, expected: dict[Hashable, xr.Variable], tolerance: float) -> bool:
    if not expected:
        return True
    blocks = Blocks(common_chunks(expected))
    blocks.add("", expected)
    verdicts = []

    def compare(block: tuple[int, dict[Member, np.ndarray]]) -> None:
        number, values = block
        for member, again in values.items():
            ours = table.variables[member.name][blocks.region_of(member, number)].values
            verdicts.append(agree(ours, again, tolerance))

    run_blocks(
        blocks, range(len(blocks)), lambda n: lambda values: (n, values), compare, quiet=True
    )
    return all(verdicts)


def agree(ours: Any, again: Any, tolerance: float) -> bool:
    """Compare a block with what its recipe gives, to the rounding of float64 or of float32."""
    ours, again = np.asarray(ours), np.asarray(again)
    if ours.dtype != again.dtype and ours.dtype.kind not in "fiu":
        return False
    if ours.dtype == again.dtype == np.float64 and (ours.view("u8") == again.view("u8")).all():
        return True
    with np.errstate(all="ignore"):
        is_single = np.array_equal(ours.astype(np.float32), ours, equal_nan=True)
        scale = np.max(abs(again), where=np.isfinite(again), initial=1)
    relative = 1e-6 if is_single else 1e-9
    return np.allclose(ours, again, relative, (1e-12 + tolerance) * scale, equal_nan=True)
