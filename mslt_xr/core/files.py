"""Replacing a file so that its name never holds a half-written one, and noticing that."""

import os
import re
import secrets
import stat
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError


def stamp(path: int | str | os.PathLike[str]) -> tuple[int, int]:
    """Give what shows that a file has been replaced: its size and time of change."""
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path beside `path`, and rename it to `path` if the block succeeds.

    The temporary name ends in ``.part``. Only a process killed outright leaves it behind. It is
    private if it replaces an older file, whose permissions it takes at the end.
    """
    target = Path(path).expanduser().resolve()
    older = check_writable(path)
    start = re.sub(r"[^\w.-]", "_", target.name[:100], flags=re.ASCII)  # as netCDF needs
    temporary = target.with_name(f"{start}.{secrets.token_hex(4)}.part")
    try:
        temporary.touch(0o666 if older is None else 0o600, exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from None
    try:
        with _flushing(temporary):
            yield temporary
        if not temporary.stat().st_size:
            raise OSError(f"Nothing was written for {path}. An older file is unchanged.")
        if older is not None:
            with suppress(OSError, AttributeError):  # not a member of the group, or on Windows
                os.chown(temporary, -1, older.st_gid)
            temporary.chmod(stat.S_IMODE(older.st_mode))
        _rename(temporary, target, path)
        flush_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)


def _rename(temporary: Path, target: Path, path: object) -> None:
    """Wait a little on Windows, where a virus scanner or a reader may have either file open."""
    for _ in range(20 if sys.platform == "win32" else 0):
        with suppress(PermissionError):
            temporary.replace(target)
            return
        time.sleep(0.1)
    _check_closed(target, path)
    temporary.replace(target)


def _check_closed(target: Path, path: object) -> None:
    """Windows cannot replace a file that is open, nor rename it to its own name."""
    if sys.platform == "win32" and target.exists():
        try:
            target.rename(target)
        except PermissionError:
            remedy = "Close it, or give another name."
            raise cannot_write(path, "it is open, in this program or another", remedy) from None


def check_writable(path: str | os.PathLike[str]) -> os.stat_result | None:
    """Refuse a path that `replacing` must not or cannot write. Gives an older file's status."""
    target = Path(path).expanduser().resolve()
    if len(target.name) > 255:
        raise cannot_write(path, "its name is too long")
    try:
        older = target.stat()
    except (FileNotFoundError, NotADirectoryError):
        check_parent(path)
        return None
    except OSError as error:
        raise cannot_write(path, error.strerror) from None
    if not stat.S_ISREG(older.st_mode):
        raise cannot_write(path, "it is a folder or a device", "Give a file's name.")
    if not older.st_mode & 0o222 or not os.access(target, os.W_OK):
        raise cannot_write(path, "it is read-only", "Give another name, or make it writable.")
    _check_closed(target, path)
    return older


def check_parent(path: str | os.PathLike[str]) -> None:
    if not (parent := Path(path).expanduser().resolve().parent).is_dir():
        raise cannot_write(path, f"there is no folder {parent}", "Create it first.")


def cannot_write(path: object, cause: object, remedy: str = "Give another name.") -> InputError:
    return InputError(f"{cause}.", remedy, place=f"Cannot write {path}")


def flush_folder(folder: Path) -> None:
    """Send a folder's names to the disk, so that a rename survives a power cut."""
    with suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _flushing(path: Path) -> Iterator[None]:
    """Send a file to the disk while it is being written, and wait for the rest at the end."""
    written = threading.Event()

    def flush() -> None:
        while not written.wait(0.1):
            os.fsync(file.fileno())

    with path.open("rb+") as file, ThreadPoolExecutor(1) as pool:
        flushed = pool.submit(flush)
        try:
            yield
        finally:
            written.set()
        flushed.result()
        os.fsync(file.fileno())
