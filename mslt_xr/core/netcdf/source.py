"""Opening a netCDF file, its bytes or a folder of parts, all alike."""

import io
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from ..errors import InputError
from .classic import check_whole
from .folder import Folder, read_folder
from .format import INDEX, LAYOUT_ATTRIBUTE, ROOT
from .groups import Group, read_header
from .library import File


@dataclass(frozen=True)
class Source:
    """The groups of a file or a folder, by their paths."""

    groups: dict[str, Group]
    folder: Folder | None = None

    @property
    def is_archive(self) -> bool:
        return self.groups[ROOT].version is not None

    def dataset(self, path: str) -> xr.Dataset:
        group = self.groups[path]
        return group.dataset() if self.folder is None else self.folder.dataset(group)


def open_source(source: Path | bytes, name: str = "", *, hold: bool = False) -> Source:
    """Read the header. With `hold`, a file outlives its name."""
    if isinstance(source, bytes):
        check_whole(io.BytesIO(source), name)
        file = File(Path(name), contents=source)
    elif source.is_dir() or source.name == INDEX:
        folder, groups = read_folder(source if source.is_dir() else source.parent)
        return Source(groups, folder)
    else:
        with source.open("rb") as stream:
            check_whole(stream, str(source))
        file = File(source, hold=hold)
    groups = read_header(file)
    if LAYOUT_ATTRIBUTE in groups[ROOT].attrs:
        raise InputError(f"{file.name} is the index of a folder of parts.", "Name the folder.")
    return Source(groups)
