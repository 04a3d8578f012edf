"""Saving to one file. Workers only compute, and the calling process writes.

Writing from several of their threads stalls in HDF5, and would need a shared file system.
"""

import errno
import shutil
from functools import partial
from typing import Any

import numpy as np
from dask.utils import format_bytes

from ..core.errors import Message
from ..core.files import replacing
from ..core.netcdf.format import ROOT, SCHEDULE
from ..core.progress import progress
from .blocks import Blocks, Member, common_chunks
from .contents import EXPECTED, Contents, Section, as_expected
from .running import Job, run_blocks
from .writer import Piece, Slot, Writer


def save_file(contents: Contents, path: Any, compression: str | None, shown: bool) -> None:
    """Write the file beside `path`, and rename it when it is whole."""
    with replacing(path) as temporary, progress("Saving", contents.nbytes, shown=shown) as advance:
        if compression is None and contents.nbytes > (free := shutil.disk_usage(temporary).free):
            needs = f"{format_bytes(contents.nbytes)} and its disk has {format_bytes(free)} free"
            less = "Ask for less with {variables} or {entry_age}, or use {dtype} or {compression}."
            message = Message(f"{path} needs {needs}.", less, dtype="float32", compression="zlib")
            raise OSError(errno.ENOSPC, message)
        with Writer(temporary, path, compression, advance) as writer:
            _write_table(writer, contents)
            for group, section in contents.attached.items():
                write_section(writer, group, section)


def _write_table(writer: Writer, contents: Contents) -> None:
    blocks = Blocks(common_chunks(contents.table.values))
    blocks.add(ROOT, contents.table.values)
    blocks.add(EXPECTED, contents.expected)
    writer.write(ROOT, contents.table, blocks.variables)
    schedule = contents.schedule
    if schedule is not None and blocks.variables and not contents.expected:
        # With the table's own blocks, so that a lazy schedule is computed once for both.
        blocks.add(SCHEDULE, schedule.values, shared=contents.strata)
        writer.write(SCHEDULE, schedule, blocks.variables)
        _stream(writer, blocks)
    elif _stream(writer, blocks, contents.tolerance) and schedule is not None:
        write_section(writer, SCHEDULE, schedule)


def write_section(writer: Writer, group: str, section: Section) -> None:
    """Write a group by itself."""
    blocks = Blocks(common_chunks(section.values))
    blocks.add(group, section.values)
    writer.write(group, section, blocks.variables)
    _stream(writer, blocks)


def _stream(writer: Writer, blocks: Blocks, tolerance: float = 0) -> bool:
    """Compute and write the lazy variables, and tell whether they were all as expected."""
    verdicts = []

    def job_of(number: int) -> Job:
        members = [member for member in blocks.keys(number) if member.group != EXPECTED]
        slots = [writer.slot(member, blocks.region_of(member, number)) for member in members]
        return partial(_pieces, slots, tolerance)

    def receive(result: tuple[list[Piece], bool]) -> None:
        pieces, verdict = result
        verdicts.append(verdict)
        while pieces:
            writer.put(pieces.pop())

    run_blocks(blocks, range(len(blocks) if blocks.variables else 0), job_of, receive)
    return all(verdicts)


def _pieces(
    slots: list[Slot], tolerance: float, values: dict[Member, np.ndarray]
) -> tuple[list[Piece], bool]:
    return [slot.filled(values[slot.member]) for slot in slots], as_expected(values, tolerance)
