"""Replacing a file so that its name never holds a half-written one, and noticing that."""

import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError


def stamp(path: str | os.PathLike[str]) -> tuple[int, int]:
    """Give what shows that a file has been replaced: its size and time of change."""
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path beside `path`, and rename it to `path` if the block succeeds.

    The temporary name ends in ``.part``. Only a process killed outright leaves it behind.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it first."
        )
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    temporary = target.with_name(f"{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from None
    try:
        with _flushing(temporary):
            yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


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
