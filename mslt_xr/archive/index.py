"""Starting a folder of parts, or making sure that one is this table's."""

import json
import os
import secrets
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from .. import __version__
from ..core.errors import InputError
from ..core.files import cannot_write, check_parent, flush_folder, replacing
from ..core.netcdf.checksums import check_all
from ..core.netcdf.damage import Damaged
from ..core.netcdf.folder import Folder
from ..core.netcdf.format import INDEX, LAYOUT_ATTRIBUTE, PART_ATTRIBUTE, ROOT, SCHEDULE
from ..core.netcdf.groups import read_header
from ..core.netcdf.library import File
from .blocks import Blocks
from .contents import Contents, Section
from .fingerprint import is_same_input, settings, sketch, token
from .recipes import agree
from .single import write_section
from .writer import Writer

_ELSEWHERE = "Nothing in it was changed. Give another folder, or delete this one to start again."
_DIFFERENCES = {
    "options": "another model or other options",
    "labels": "other labels or variables",
    "storage": "other chunks, compression or dtype",
}
#: The version that wrote folders without saying so in their layout.
_FIRST_VERSION = "0.2.0"


def open_folder(
    contents: Contents, name: Any, chunks: dict[str, list[int]], compression: str | None
) -> Folder:
    """Give the folder for these contents, with its index. Any number of processes may at once."""
    path = Path(name).expanduser().resolve()
    _check_place(path, name)
    made_from = settings(contents, chunks, compression, __version__)
    ours: dict[str, Any] = {"chunks": chunks, "strata": contents.strata, "version": __version__}
    ours |= {"made_from": made_from, "input": sketch(contents)}
    path.mkdir(exist_ok=True)
    flush_folder(path.parent)
    if (theirs := read_layout(path)) is None:
        theirs = _start(path, name, contents, ours)

    version = theirs.get("version", _FIRST_VERSION)
    for part, expected in settings(contents, chunks, compression, version).items():
        if theirs["made_from"][part] != expected:
            raise InputError(f"{name} holds a table made with {_DIFFERENCES[part]}.", _ELSEWHERE)
    folder = Folder(path, theirs["job"], chunks, contents.strata)
    if version != __version__:
        if not _has_our_parts(folder, contents):
            raise InputError(
                f"{name} holds a table made with other input, or with other numbers by mslt_xr "
                f"{version}.",
                _ELSEWHERE,
            )
        _write_index(path / INDEX, contents, ours | {"job": folder.job})
    elif not is_same_input(ours["input"], theirs["input"]):
        raise InputError(f"{name} holds a table made with other input.", _ELSEWHERE)
    return folder


def _check_place(path: Path, name: Any) -> None:
    try:
        is_file = path.exists() and not path.is_dir()
    except OSError as error:
        raise cannot_write(name, error.strerror) from None
    if is_file:
        raise cannot_write(name, "it is a file, and parts need a folder")
    check_parent(name)


def read_layout(folder: Path) -> dict[str, Any] | None:
    """Read a folder's index through. Gives None if it is missing or damaged."""
    try:
        with File(folder / INDEX).opened() as root:
            check_all(root, INDEX)
            return json.loads(root.getncattr(LAYOUT_ATTRIBUTE))
    except (FileNotFoundError, Damaged):
        return None


def _start(path: Path, name: Any, contents: Contents, layout: dict[str, Any]) -> dict[str, Any]:
    """Put an index in place, unless another process is first. Gives the layout that holds."""
    layout = layout | {"job": token(layout.values())}
    stranger = _first_stranger(path, layout["job"])
    if stranger is None:
        draft = path / f"{INDEX}.{secrets.token_hex(4)}.part"
        # Whoever was first may take the draft for the leftover of a kill, and remove it.
        with suppress(FileNotFoundError):
            try:
                _write_index(draft, contents, layout)
                _link_as_index(draft)
            finally:
                draft.unlink(missing_ok=True)
    if (stored := read_layout(path)) is not None:
        return stored
    if stranger is None:
        raise cannot_write(name, "it was removed meanwhile", "Run this again.")
    raise InputError(f"{name} holds {stranger.name}, no part of this table.", _ELSEWHERE)


def _first_stranger(folder: Path, job: str) -> Path | None:
    """Find a netCDF file that is no part of this table."""
    for path in sorted(folder.glob("*.nc")):
        try:
            identity = read_header(File(path))[ROOT].attrs.get(PART_ATTRIBUTE, "")
        except Damaged:
            identity = job if path.name.startswith("part-") else ""
        if not identity.startswith(job):
            return path
    return None


def _write_index(path: Path, contents: Contents, layout: dict[str, Any]) -> None:
    labels = contents.table.labels.assign_attrs({LAYOUT_ATTRIBUTE: json.dumps(layout)})
    with replacing(path) as temporary, Writer(temporary, path.with_name(INDEX)) as writer:
        writer.declare(ROOT, replace(contents.table, labels=labels))
        if contents.schedule is not None:
            writer.declare(SCHEDULE, contents.schedule)
        for group, section in contents.attached.items():
            write_section(writer, group, section)


def _link_as_index(draft: Path) -> None:
    try:
        os.link(draft, draft.with_name(INDEX))  # unlike a rename, it fails if the name is taken
    except OSError:  # taken, or a file system without links
        if read_layout(draft.parent) is None:
            draft.replace(draft.with_name(INDEX))
    flush_folder(draft.parent)


def _has_our_parts(folder: Folder, contents: Contents) -> bool:
    """Tell whether another version's parts are this table's.

    Each must hold our schedule, and the first our numbers too. Without a schedule, all must.
    """
    sound = [number for number in range(len(folder)) if folder.part(number).examine()]
    if contents.schedule is None or not contents.is_given_by_schedule:
        return all(_holds(folder, number, ROOT, contents.table) for number in sound)
    return all(_holds(folder, number, SCHEDULE, contents.schedule) for number in sound) and all(
        _holds(folder, number, ROOT, contents.table, contents.tolerance) for number in sound[:1]
    )


def _holds(folder: Folder, number: int, group: str, ours: Section, tolerance: float = 0) -> bool:
    region = Blocks(folder.chunks).region(number)
    region = {dim: span for dim, span in region.items() if group == ROOT or dim in folder.strata}
    expected = xr.Dataset(ours.values).isel(region, missing_dims="ignore").compute()
    part = folder.part(number)
    try:
        return all(
            agree(part.read(group, str(name), (slice(None),) * variable.ndim), variable, tolerance)
            for name, variable in expected.variables.items()
        )
    except Damaged:  # it has no such group
        return False
