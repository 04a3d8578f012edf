"""Writing the parts that a folder lacks. Each is computed and written by one worker."""

import os
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.utils import format_bytes

from ...core.errors import InputError, warn
from ...core.files import replacing
from ...core.netcdf.folder import Folder, Part, part_name
from ...core.netcdf.format import INDEX, PART_ATTRIBUTE, ROOT, SCHEDULE
from ..blocks.grid import Grid, Member, automatic_chunks, common_chunks
from ..blocks.running import Job, run_blocks
from ..contents import EXPECTED, Contents, Section, as_expected
from ..writer import Writer
from .index import open_folder


class Outcome(NamedTuple):
    """How many parts a run wrote, and found finished, of those in the whole table."""

    written: int
    kept: int
    total: int


def check_share(share: Any) -> None:
    """Refuse anything but ``(K, N)`` with K from 1 to N."""
    is_pair = isinstance(share, tuple | list) and len(share) == 2
    if (
        not is_pair
        or not all(isinstance(n, Integral) for n in share)
        or not 0 < share[0] <= share[1]
    ):
        raise InputError(
            f"share={share!r} is no share. Give K and N, with K from 1 to N: share=(1, 8) is the "
            "first of eight."
        )


def save_parts(
    contents: Contents, path: Any, compression: str | None, share: tuple[int, int], bar: Any
) -> Outcome:
    """Write the parts of one share that are missing or damaged."""
    chunks = _chunks(contents.table)
    folder = open_folder(contents, path, chunks, compression)
    # A stretch of parts, as neighbours have input in common.
    (which, shares), total = share, len(folder)
    own = range(total * (which - 1) // shares, total * which // shares)
    present = set(os.listdir(folder.path))
    lacking = _lacking(folder, own, present)

    part_bytes = contents.nbytes // total
    bar.total = len(lacking) * part_bytes
    if compression is None:
        _check_room(folder, len(lacking) * part_bytes)
    if lacking:
        _write(contents, folder, lacking, compression, lambda _: bar.update(part_bytes))

    finished = set(map(part_name, own))
    for name in present:  # left by killed runs
        if name.endswith(".part") and name.rsplit(".", 2)[0] in finished:
            (folder.path / name).unlink(missing_ok=True)
    return Outcome(len(lacking), len(own) - len(lacking), total)


def _chunks(table: Section) -> dict[str, list[int]]:
    """Give the sizes of the parts: the table's own blocks, if it is lazy."""
    chunks = common_chunks(table.values)
    if not chunks:
        sizes = {dim: size for v in table.values.values() for dim, size in v.sizes.items()}
        for dim, size in automatic_chunks(table.values.values()).items():
            (chunks[dim],) = normalize_chunks((size,), (sizes[dim],))
    return {dim: list(map(int, sizes)) for dim, sizes in chunks.items() if len(sizes) > 1}


def _lacking(folder: Folder, numbers: range, present: set[str]) -> list[int]:
    """Find the parts to write. Only those touched since their receipt are read, by the workers."""
    there = {number for number in numbers if part_name(number) in present}
    doubtful = [number for number in sorted(there) if not folder.part(number).vouched_for()]
    run_blocks(
        Grid(folder.chunks),
        doubtful,
        lambda number: partial(_number_if_damaged, folder.part(number), number),
        there.discard,
        large_results=False,
    )
    return [number for number in numbers if number not in there]


def _number_if_damaged(part: Part, number: int, _: Any) -> int | None:
    return None if part.examine() else number


def _check_room(folder: Folder, size: int) -> None:
    if size > (free := shutil.disk_usage(folder.path).free):
        warn(
            f"The missing parts of {folder.path} need {format_bytes(size)}, and its disk has "
            f"{format_bytes(free)} free. The parts that fit will be kept: make room, and run this "
            "again."
        )


def _write(
    contents: Contents,
    folder: Folder,
    numbers: list[int],
    compression: str | None,
    receive: Callable[[Any], Any],
) -> None:
    grid = Grid(folder.chunks)
    grid.add(ROOT, contents.table.values)
    grid.add(EXPECTED, contents.expected)
    if contents.schedule is not None:
        grid.add(SCHEDULE, contents.schedule.values, shared=contents.strata)

    def job_of(number: int) -> Job:
        region = grid.region(number)
        drafts = {ROOT: _Draft.of(contents.table, region)}
        if contents.schedule is not None:
            strata = {dim: span for dim, span in region.items() if dim in contents.strata}
            drafts[SCHEDULE] = _Draft.of(contents.schedule, strata)
        return _PartJob(folder.part(number), drafts, compression, contents.tolerance)

    run_blocks(grid, numbers, job_of, receive, repeat=True, large_results=False)


class _Awaited(NamedTuple):
    """A variable whose values the worker will compute."""

    dims: tuple[Any, ...]
    attrs: dict[Any, Any]


class _Draft(NamedTuple):
    """A group of one part, without the graph of the whole table."""

    labels: xr.Dataset
    values: dict[Any, xr.Variable | _Awaited]
    dtype: np.dtype

    @classmethod
    def of(cls, section: Section, region: Mapping[Any, slice]) -> "_Draft":
        values: dict[Any, xr.Variable | _Awaited] = {
            name: _Awaited(v.dims, v.attrs)
            if v.chunks is not None
            else v.isel(region, missing_dims="ignore")
            for name, v in section.values.items()
        }
        return cls(section.labels.isel(region, missing_dims="ignore"), values, section.dtype)

    def completed(self, group: str, computed: Mapping[Member, np.ndarray]) -> Section:
        values = {
            name: xr.Variable(v.dims, computed[Member(group, name)], v.attrs)
            if isinstance(v, _Awaited)
            else v
            for name, v in self.values.items()
        }
        return Section(self.labels.copy(), values, self.dtype)


@dataclass(frozen=True, repr=False)
class _PartJob:
    """Write one part: an archive of its own, with its strata's schedule if that gives it."""

    part: Part
    drafts: dict[str, _Draft]
    compression: str | None
    tolerance: float

    def __call__(self, computed: dict[Member, np.ndarray]) -> None:
        path = self.part.path
        if not path.with_name(INDEX).exists():
            raise InputError(
                f"A worker cannot reach {path.parent}. Put the folder on a file system that all "
                "workers share, or leave out parts=True to write one file from this process."
            )
        sections = {group: draft.completed(group, computed) for group, draft in self.drafts.items()}
        sections[ROOT].labels.attrs[PART_ATTRIBUTE] = self.part.identity
        if not as_expected(computed, self.tolerance):
            del sections[SCHEDULE]
        try:
            with replacing(path) as temporary, Writer(temporary, path, self.compression) as writer:
                for group, section in sections.items():
                    writer.write(group, section)
        except FileNotFoundError:
            # Another run of this share finished, and took our temporary file for a leftover.
            if not self.part.examine():
                raise
        else:
            self.part.file_receipt(SCHEDULE in sections)
