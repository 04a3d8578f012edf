"""Writing the parts that a folder lacks. Each is computed and written by one worker."""

import os
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.utils import format_bytes

from ..core.errors import InputError, warn
from ..core.files import replacing, stamp
from ..core.netcdf.folder import Folder, Part, part_name
from ..core.netcdf.format import INDEX, PART_ATTRIBUTE, ROOT, SCHEDULE
from ..core.progress import progress
from .blocks import Blocks, Member, automatic_chunks, common_chunks
from .contents import EXPECTED, Contents, Section, as_expected
from .index import open_folder, read_layout
from .running import Job, run_blocks
from .writer import Writer


class Outcome(NamedTuple):
    """How many parts a run wrote, and found finished, of those in the whole table."""

    written: int
    kept: int
    total: int


def save_parts(
    contents: Contents, path: Any, compression: str | None, share: tuple[int, int], shown: bool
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
    if compression is None:
        _check_room(folder, len(lacking) * part_bytes)
    if lacking:
        with progress("Saving", len(lacking), shown=shown) as advance:
            _write(contents, folder, lacking, compression, lambda _: advance())

    finished = {INDEX, *map(part_name, own)}
    for name in present:  # left by killed runs
        if name.endswith(".part") and ".".join(name.split(".")[:2]) in finished:
            with suppress(OSError):  # gone, or on Windows still open
                (folder.path / name).unlink()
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
        Blocks(folder.chunks),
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
            f"{format_bytes(free)} free.",
            "The parts that fit will be kept: make room, and run this again.",
        )


def _write(
    contents: Contents,
    folder: Folder,
    numbers: list[int],
    compression: str | None,
    receive: Callable[[Any], Any],
) -> None:
    blocks = Blocks(folder.chunks)
    blocks.add(ROOT, contents.table.values)
    blocks.add(EXPECTED, contents.expected)
    if contents.schedule is not None:
        blocks.add(SCHEDULE, contents.schedule.values, shared=contents.strata)

    index = _Index(folder.path, folder.job, stamp(folder.path / INDEX))

    def job_of(number: int) -> Job:
        region = blocks.region(number)
        drafts = {ROOT: _draft(contents.table, region)}
        if contents.schedule is not None:
            strata = {dim: span for dim, span in region.items() if dim in contents.strata}
            drafts[SCHEDULE] = _draft(contents.schedule, strata)
        return _PartJob(index, folder.part(number), drafts, compression, contents.tolerance)

    run_blocks(blocks, numbers, job_of, receive, repeat=True, large_results=False)


def _draft(section: Section, region: Mapping[Any, slice]) -> Section:
    """Cut a group to one part. Lazy variables are left empty, to shed the whole table's graph."""
    values = {
        name: v.isel(region, missing_dims="ignore")
        if v.chunks is None
        else xr.Variable(v.dims, np.empty([0] * v.ndim), v.attrs)
        for name, v in section.values.items()
    }
    return Section(section.labels.isel(region, missing_dims="ignore"), values, section.dtype)


def _completed(draft: Section, group: str, computed: Mapping[Member, np.ndarray]) -> Section:
    values = {
        name: xr.Variable(draft.values[name].dims, block, draft.values[name].attrs)
        for (owner, name), block in computed.items()
        if owner == group
    }
    return Section(draft.labels.copy(), draft.values | values, draft.dtype)


class _Index(NamedTuple):
    """A folder's index, as it was when the run began."""

    folder: Path
    job: str
    stamp: tuple[int, int]

    def check(self) -> None:
        """Refuse to write to a folder that is gone, or now holds another table."""
        if not (self.folder / INDEX).exists():
            raise InputError(
                f"A worker cannot reach {self.folder}, or it has been removed.",
                "Put the folder on a file system that all workers share, or leave out {parts} to "
                "write one file from this process.",
                parts=True,
            )
        is_untouched = stamp(self.folder / INDEX) == self.stamp
        if not is_untouched and (read_layout(self.folder) or {}).get("job") != self.job:
            raise InputError(
                f"{self.folder} has been replaced by another table's folder during this run.",
                "Give each table a folder of its own.",
            )


@dataclass(frozen=True, repr=False)
class _PartJob:
    """Write one part: an archive of its own, with its strata's schedule if that gives it."""

    index: _Index
    part: Part
    drafts: dict[str, Section]
    compression: str | None
    tolerance: float

    def __call__(self, computed: dict[Member, np.ndarray]) -> None:
        path = self.part.path
        self.index.check()
        sections = {group: _completed(d, group, computed) for group, d in self.drafts.items()}
        sections[ROOT].labels.attrs[PART_ATTRIBUTE] = self.part.identity
        if not as_expected(computed, self.tolerance):
            del sections[SCHEDULE]
        try:
            with replacing(path) as temporary:
                with Writer(temporary, path, self.compression) as writer:
                    for group, section in sections.items():
                        writer.write(group, section)
                # From here on, a folder that is replaced takes the temporary file with it.
                self.index.check()
        except (OSError, InputError):
            self.index.check()
            # Another run of this share may have finished, and taken our file for a leftover.
            if not self.part.examine():
                raise
        else:
            self.part.file_receipt(SCHEDULE in sections)
