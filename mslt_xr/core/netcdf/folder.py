"""A folder of parts: how the table is cut, which parts are finished, and reading across them."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..remedies import Code, Remedy
from .checksums import check_all, checked_variables
from .damage import Damaged
from .format import INDEX, LAYOUT_ATTRIBUTE, PART_ATTRIBUTE, ROOT, SCHEDULE
from .groups import Group, Reader, group_at, read_header
from .library import File
from .tiles import Selection, edges_of, gather

RECEIPTS = "receipts"
_RESUME = Remedy(
    "Run the same {} again, and it will write only what is missing.", Code("call", "command")
)


def part_name(number: int) -> str:
    """Name a part's file. The names sort in the order of the table."""
    return f"part-{number:06}.nc"


class Receipt(NamedTuple):
    """A part as it was when last known to be whole. Any write to it changes these times."""

    identity: str
    size: int
    modified: int
    changed: int
    has_schedule: bool


@dataclass(frozen=True)
class Folder:
    """The parts of one table. They are numbered from 0, the last dimension running fastest."""

    path: Path
    #: A token for all that the table was made from.
    job: str
    #: The sizes of the parts along each dimension that is cut.
    chunks: dict[str, list[int]]
    #: The dimensions along which the schedule is cut too.
    strata: list[str]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(sizes) for sizes in self.chunks.values())

    def __len__(self) -> int:
        return math.prod(self.shape)

    def part(self, number: int) -> "Part":
        return Part(self.path / part_name(number), f"{self.job}:{number}")

    def filled(self, group: Group) -> Group:
        """Give a group of the index, with the values that lie in the parts."""
        shared = {ROOT: list(self.chunks), SCHEDULE: self.strata}.get(group.path, [])
        cut = {dim: sizes for dim, sizes in self.chunks.items() if dim in shared}
        readers: dict[str, Reader] = {}
        for name, declared in group.variables.items():
            if declared.checked is None and all(declared.shape):
                sizes = zip(declared.dims, declared.shape, strict=True)
                edges = {dim: edges_of(cut.get(dim, [size])) for dim, size in sizes}
                readers[name] = partial(self._read, group.path, name, edges, declared.dtype)
        return replace(group, readers=readers, parts=cut)

    def _read(
        self, group: str, name: str, edges: dict[str, list[int]], dtype: Any, selection: Selection
    ) -> np.ndarray:
        def read_part(tile: tuple[int, ...], within: Selection) -> np.ndarray:
            at = dict(zip(edges, tile, strict=True))
            number = np.ravel_multi_index([at.get(dim, 0) for dim in self.chunks], self.shape)
            return self.part(int(number)).read(group, name, within)

        return gather(selection, list(edges.values()), dtype, read_part)

    def receipts(self) -> list[Receipt]:
        """Give every part's receipt, or say which parts are missing."""
        found = [self.part(number).glance() for number in range(len(self))]
        lacking = [number for number, receipt in enumerate(found) if receipt is None]
        if lacking:
            raise InputError(
                f"{self.path} is unfinished: {len(lacking):,} of its {len(self):,} parts "
                f"{'is' if len(lacking) == 1 else 'are'} missing or damaged "
                f"({_named(lacking)}).",
                _RESUME,
            )
        return [receipt for receipt in found if receipt is not None]


def _named(numbers: list[int], most: int = 4) -> str:
    """Name the first few runs of parts."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    names = [" to ".join(map(part_name, sorted({run[0], run[-1]}))) for run in runs[:most]]
    return ", ".join(names + ["and more"] * (len(runs) > most))


@dataclass(frozen=True)
class Part:
    """One file of a folder. `identity` is what it must say of itself."""

    path: Path
    identity: str

    def read(self, group: str, name: str, selection: Selection) -> np.ndarray:
        try:
            with self._opened() as root:
                source = group_at(root, group)
                checked = checked_variables(source, str(self.path))[name]
                return checked.read(source, selection, str(self.path))
        except FileNotFoundError:
            raise InputError(
                f"{self.path} is missing, or this process cannot reach it.", _RESUME
            ) from None
        except Damaged as error:
            raise Damaged(error.cause, "Delete that part. {}", _RESUME) from error

    def vouched_for(self) -> bool:
        """Tell whether the part is untouched since it was written or last read through."""
        receipt = self._filed()
        try:
            return receipt is not None and receipt == self._receipt(receipt.has_schedule)
        except FileNotFoundError:
            return False

    def glance(self) -> Receipt | None:
        """Give the receipt of a part that looks whole. Its values are checked when read."""
        try:
            receipt = self._filed()
            if receipt is not None and receipt.size == self.path.stat().st_size:
                return receipt
            with self._opened() as root:
                return self._receipt(SCHEDULE in root.groups)
        except (FileNotFoundError, InputError):
            return None

    def examine(self) -> bool:
        """Read the whole part, and file its receipt if it is sound."""
        try:
            with self._opened() as root:
                check_all(root, str(self.path))
                has_schedule = SCHEDULE in root.groups
        except (FileNotFoundError, InputError):
            return False
        self.file_receipt(has_schedule)
        return True

    def file_receipt(self, has_schedule: bool) -> None:
        """Vouch for the part. A receipt that is lost or torn only costs reading it through."""
        with suppress(OSError):
            self._receipt_path.parent.mkdir(exist_ok=True)
            self._receipt_path.write_text(json.dumps(self._receipt(has_schedule)._asdict()))

    @property
    def _receipt_path(self) -> Path:
        return self.path.parent / RECEIPTS / f"{self.path.stem}.json"

    def _receipt(self, has_schedule: bool) -> Receipt:
        status = self.path.stat()
        times = status.st_mtime_ns, status.st_ctime_ns
        return Receipt(self.identity, status.st_size, *times, has_schedule)

    def _filed(self) -> Receipt | None:
        try:
            receipt = Receipt(**json.loads(self._receipt_path.read_text()))
        except (OSError, ValueError, TypeError):
            return None
        return receipt if receipt.identity == self.identity else None

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with File(self.path).opened() as root:
            if getattr(root, PART_ATTRIBUTE, None) != self.identity:
                raise Damaged(f"{self.path} is a part of another table, or has been renamed.")
            yield root


def _read_folder(path: Path) -> dict[str, Group]:
    """Open a finished folder. It has a schedule only if every part holds its own."""
    if not (path / INDEX).is_file():
        raise InputError(
            f"{path} is a folder with no {INDEX}, so it holds no table in parts.",
            "Name a file, or a folder written with {parts}.",
            parts=True,
        )
    try:
        groups = read_header(File(path / INDEX))
    except Damaged as error:
        raise Damaged(error.cause, _RESUME) from error
    layout = json.loads(groups[ROOT].attrs[LAYOUT_ATTRIBUTE])
    folder = Folder(path.resolve(), layout["job"], layout["chunks"], layout["strata"])
    if not all(receipt.has_schedule for receipt in folder.receipts()):
        groups.pop(SCHEDULE, None)
    return {name: folder.filled(group) for name, group in groups.items()}


def read_groups(source: Path | bytes, name: str = "", *, hold: bool = False) -> dict[str, Group]:
    """Open a netCDF file, its bytes or a folder of parts. With `hold`, a file outlives its name."""
    if isinstance(source, bytes):
        file = File(Path(name), contents=source)
    elif source.is_dir() or source.name == INDEX:
        return _read_folder(source if source.is_dir() else source.parent)
    else:
        file = File(source, hold=hold)
    groups = read_header(file)
    if LAYOUT_ATTRIBUTE in groups[ROOT].attrs:
        raise InputError(f"{file.name} is the index of a folder of parts.", "Name the folder.")
    return groups
