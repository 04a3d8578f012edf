"""Starting a folder of parts, or making sure that one is this table's."""

import json
import os
import secrets
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.files import cannot_write, check_parent, flush_folder, replacing
from ..core.netcdf.checksums import check_all
from ..core.netcdf.damage import Damaged
from ..core.netcdf.folder import Folder
from ..core.netcdf.format import INDEX, LAYOUT_ATTRIBUTE, PART_ATTRIBUTE, ROOT, SCHEDULE
from ..core.netcdf.groups import read_header
from ..core.netcdf.library import File
from .contents import Contents
from .fingerprint import DIFFERENCES, fingerprint, token
from .single import write_section
from .writer import Writer

_ELSEWHERE = "Nothing in it was changed. Give another folder, or delete this one to start again."


def open_folder(
    contents: Contents, name: Any, chunks: dict[str, list[int]], compression: str | None
) -> Folder:
    """Give the folder for these contents, with its index. Any number of processes may at once."""
    path = Path(name).expanduser().resolve()
    _check_place(path, name)
    made_from = fingerprint(contents, chunks, compression)
    folder = Folder(path, token(made_from.values()), chunks, contents.strata)
    path.mkdir(exist_ok=True)
    flush_folder(path.parent)
    if (layout := _read_layout(path / INDEX)) is None:
        _check_no_strangers(folder, name)
        layout = {"job": folder.job, "chunks": chunks, "strata": folder.strata}
        _write_index(path / INDEX, contents, layout | {"made_from": made_from})
        layout = _stored_layout(path / INDEX)  # another process may have been first
    for part, difference in DIFFERENCES.items():
        if layout["made_from"][part] != made_from[part]:
            raise InputError(f"{name} holds a table made with {difference}.", _ELSEWHERE)
    return folder


def _check_place(path: Path, name: Any) -> None:
    try:
        is_file = path.exists() and not path.is_dir()
    except OSError as error:
        raise cannot_write(name, error.strerror) from None
    if is_file:
        raise cannot_write(name, "it is a file, and parts need a folder")
    check_parent(name)


def _read_layout(index: Path) -> dict[str, Any] | None:
    """Read the index through. Gives None if it is missing or damaged."""
    try:
        with File(index).opened() as root:
            check_all(root, str(index))
        return _stored_layout(index)
    except (FileNotFoundError, Damaged):
        return None


def _stored_layout(index: Path) -> dict[str, Any]:
    return json.loads(read_header(File(index))[ROOT].attrs[LAYOUT_ATTRIBUTE])


def _check_no_strangers(folder: Folder, name: Any) -> None:
    """Before writing an index, see that every netCDF file is a part of this table."""
    for path in sorted(folder.path.glob("*.nc")):
        try:
            identity = read_header(File(path))[ROOT].attrs.get(PART_ATTRIBUTE, "")
        except Damaged:
            identity = folder.job if path.name.startswith("part-") else ""
        if not identity.startswith(folder.job):
            raise InputError(f"{name} holds {path.name}, no part of this table.", _ELSEWHERE)


def _write_index(index: Path, contents: Contents, layout: dict[str, Any]) -> None:
    """Put an index in place, unless another process has just done so."""
    draft = index.with_name(f"{index.name}.{secrets.token_hex(4)}.part")
    labels = contents.table.labels.assign_attrs({LAYOUT_ATTRIBUTE: json.dumps(layout)})
    try:
        with replacing(draft) as temporary, Writer(temporary, index) as writer:
            writer.declare(ROOT, replace(contents.table, labels=labels))
            if contents.schedule is not None:
                writer.declare(SCHEDULE, contents.schedule)
            for group, section in contents.attached.items():
                write_section(writer, group, section)
        try:
            os.link(draft, index)  # unlike a rename, it fails if the name is taken
        except OSError:  # taken, or a file system without links
            if _read_layout(index) is None:
                draft.replace(index)
        flush_folder(index.parent)
    finally:
        draft.unlink(missing_ok=True)
