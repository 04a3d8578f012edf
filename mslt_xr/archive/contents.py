"""What goes into an archive, group by group, in the form that netCDF can hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from ..core.netcdf.encoding import encode, stored_name
from ..core.netcdf.format import ATTACHED, FORMAT, FORMAT_ATTRIBUTE, ROOT
from .blocks import Member
from .recipes import agree, claim_of

#: Stands for a group in a block's values, beside those of the file: see `Contents.expected`.
EXPECTED = "expected"


@dataclass(frozen=True)
class Section:
    """One group. Its `values` are written piece by piece, and xarray writes the rest, all small."""

    labels: xr.Dataset
    values: dict[Any, xr.Variable]
    dtype: np.dtype

    @classmethod
    def of(cls, dataset: xr.Dataset, dtype: str = "float64") -> Self:
        dataset = encode(dataset)
        variables = dataset.data_vars.variables
        values = {name: v for name, v in variables.items() if v.dtype.kind == "f" and v.size}
        return cls(dataset.drop_vars(values).compute(), values, np.dtype(dtype))

    @property
    def nbytes(self) -> int:
        return sum(variable.size for variable in self.values.values()) * self.dtype.itemsize


@dataclass(frozen=True)
class Contents:
    """A table, the schedule that it claims, and what else is stored with it."""

    table: Section
    attached: dict[str, Section]
    schedule: Section | None
    #: The dimensions that the schedule and the table share.
    strata: list[str]
    #: What the schedule gives for lazy variables. It is stored only if they turn out the same.
    expected: dict[str, xr.Variable]
    tolerance: float

    @classmethod
    def of(cls, table: xr.Dataset, dtype: str, attached: Mapping[str, xr.Dataset]) -> Self:
        root = Section.of(table, dtype)
        root.labels.attrs[FORMAT_ATTRIBUTE] = FORMAT
        others = {ATTACHED + name: Section.of(dataset) for name, dataset in attached.items()}
        claim = claim_of(table)
        if claim is None or any(stored_name(name) not in root.values for name in claim.expected):
            return cls(root, others, None, [], {}, 0)
        expected = {
            stored_name(name): xr.Variable([stored_name(dim) for dim in v.dims], v.data)
            for name, v in claim.expected.items()
        }
        strata = [stored_name(dim) for dim in claim.strata]
        return cls(root, others, Section.of(claim.recipe), strata, expected, claim.tolerance)

    @property
    def is_given_by_schedule(self) -> bool:
        """Whether the table is known, without computing it, to be what its schedule gives."""
        return self.schedule is not None and not self.expected

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + (self.schedule.nbytes if self.schedule else 0)


def as_expected(values: Mapping[Member, np.ndarray], tolerance: float) -> bool:
    """Tell whether a block of a table is what its schedule gives."""
    return all(
        agree(values[Member(ROOT, name)], again, tolerance)
        for (group, name), again in values.items()
        if group == EXPECTED
    )
