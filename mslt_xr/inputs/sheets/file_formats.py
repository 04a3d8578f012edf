"""From a path or a buffer to bytes of a known format, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import pandas as pd

from ...core.errors import InputError, warn
from ...core.memory import check_fits
from ...core.remedies import Code, Remedy

Source = str | os.PathLike[str] | IO[Any] | pd.DataFrame

#: The largest table that is read, after decompression.
MAX_BYTES = 2**30
#: A large table never packs better than this; a file made to exhaust memory or patience does.
MAX_PACKING = 200
TOO_LARGE = Remedy("Split it by stratum, or keep it in netCDF and read it with {chunks}.")

_FORMATS = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas",
    b"HEADER RECORD***": "xport",
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"], "r"),
    b"\xfd7zXZ\0": "xz",
    **{b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)},
    b"\x89HDF": "netcdf",
    **{b"CDF" + bytes([version]): "netcdf" for version in (1, 2, 5)},
    **{bytes([release, order, 1, 0]): "stata" for release in range(104, 116) for order in (1, 2)},
}
_PACKED: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949"]


@dataclass(frozen=True)
class Contents:
    """What a source holds. A netCDF file on disk stays there: it has a `path` and no `data`."""

    name: str
    format: str
    data: bytes = b""
    path: Path | None = None
    #: Known only where the source was text already.
    encoding: str | None = None


def fetch(source: Any) -> Contents:
    """Read a local file or a buffer, and tell its format from its first bytes."""
    if isinstance(source, Contents):
        return source
    if hasattr(source, "read"):
        name = getattr(source, "name", None)
        with placed(name := Path(name).name if isinstance(name, str) else "the buffer"):
            return _from_stream(source, name)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read a {type(source).__name__}.", "Pass a path, an open file or a DataFrame."
        )
    if "\n" in str(source):
        raise InputError(
            "This is a table's text, not a path.", "Wrap it in {}.", Code("io.StringIO(...)")
        )
    path = Path(source).expanduser()
    if os.path.isfile(path / "index.mslt"):
        # An archive that was saved in parts.
        return Contents(path.name, "netcdf", path=path)
    try:
        with path.open("rb") as stream, placed(path.name):
            if _format(stream.peek(16)) == "netcdf" and path.is_file():
                return Contents(path.name, "netcdf", path=path)
            check_room(path.name, path.stat().st_size, 0)
            return _from_stream(stream, path.name)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.", "Check the path.") from error


def check_room(name: str, size: int, copies: float = 3, packed: int = MAX_BYTES) -> None:
    """Refuse `size` bytes that are over a limit, or whose `copies` do not fit in memory."""
    check_limit(name, "bytes or more", size, MAX_BYTES, TOO_LARGE)
    if copies:
        check_fits(int(copies * size), f"Reading {name}", TOO_LARGE)
    if size > max(2**26, MAX_PACKING * packed):
        cause = f"it unpacks to over {MAX_PACKING} times its size, which is the limit."
        raise InputError(cause, "If it does hold a table, save that as plain CSV.")


def _format(data: bytes) -> str:
    return next((kind for start, kind in _FORMATS.items() if data.startswith(start)), "text")


def _drain(stream: Any, name: str, packed: int = MAX_BYTES) -> tuple[bytes, bool]:
    """Read in pieces, so that an endless or vastly inflating stream stops at the limit."""
    held, text = io.BytesIO(), False
    while piece := stream.read(2**24):
        text = isinstance(piece, str)
        check_room(name, held.tell() + len(piece), packed=packed)
        held.write(piece.encode("utf-8", "replace") if text else piece)
    return held.getvalue(), text


def _from_stream(stream: Any, name: str) -> Contents:
    try:
        data, text = _drain(stream, name)
        if not text and (unpack := _PACKED.get(_format(data))):
            data, _ = _drain(unpack(io.BytesIO(data)), name, len(data))
        if not text and _format(data) == "xlsx":
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                size = sum(member.file_size for member in archive.infolist())
                check_room(name, size, 4, len(data))
                if not any(member.startswith("xl/") for member in archive.namelist()):
                    raise InputError("it is a zip archive but no Excel workbook.", "Unpack it.")
    except UnicodeDecodeError as error:
        raise InputError("it was opened in the wrong encoding.", "Pass its path.") from error
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"it is damaged or cut short ({error}).", "Save it again.") from error
    if text:
        return Contents(name, "text", data, encoding="utf-8")
    return Contents(name, _format(data), data)


def decode(contents: Contents, encoding: str | None = None) -> str:
    """Give the text, with plain newlines. What the file marks outranks `encoding`."""
    name, data = contents.name, contents.data
    check_room(name, len(data), 4)
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = contents.encoding or marked or encoding or _guess_encoding(data, name)
    try:
        text = data.decode(codec)
    except LookupError:
        raise InputError(f"Unknown encoding {codec!r}.", "Name one such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        place = _line_of(name, data[: error.start].decode("latin-1"))
        remedy = "Save it as UTF-8, or pass the right {encoding}."
        raise InputError(f"this is not {codec} text.", remedy, place=place) from None
    if "\0" in text:
        cause = "there is a NUL byte, so this is not plain text."
        place = _line_of(name, text.partition("\0")[0])
        raise InputError(cause, "Remove it, or save the table as CSV.", place=place)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _line_of(name: str, before: str) -> str:
    return f"{name}, line " + str(before.count("\n") + 1)


def _guess_encoding(data: bytes, name: str) -> str:
    start = data[:4096]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if b"\0" in start:
        # Binary. Any byte decodes, so that the NUL is what gets reported.
        return "latin-1"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return _guess_code_page(data, name)
    return "utf-8"


def _guess_code_page(data: bytes, name: str) -> str:
    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(line for _, line in zip(range(200), lines, strict=False))
    unicode = sample.decode("utf-8", "replace")
    if 2 * unicode.count("\ufffd") < sum(not letter.isascii() for letter in unicode):
        # UTF-8 with a stray byte, which decoding then points out.
        return "utf-8"
    western = sample.decode("cp1252", "replace")
    if all(sample.decode(page, "replace") == western for page in _CODE_PAGES[:3]):
        return "cp1252"
    matches = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = matches.best()
    # A few short labels fit many code pages equally well; the commonest then wins.
    fits = [m for m in matches if best is not None and m.chaos <= best.chaos + 0.02]
    usual = best is None or any("cp1252" in m.could_be_from_charset for m in fits)
    codec = "cp1252" if usual or best is None else best.encoding
    shown = sample.decode(codec, "replace").splitlines()[0][:80]
    cause = f"it is not UTF-8 and was read as {codec}, which gives {shown!r}."
    warn(cause, "Pass {encoding} to confirm or change that.", place=name)
    return codec


def check_limit(name: str, what: str, count: float, limit: int, remedy: Remedy | str) -> None:
    """Refuse a file that has too many of something, before room is made for them."""
    if count > limit:
        raise InputError(f"it has {count:,} {what} and the limit is {limit:,}.", remedy, place=name)


@contextmanager
def placed(name: str) -> Iterator[None]:
    """Give the errors raised within it this place, if they have none."""
    try:
        yield
    except MemoryError:
        raise InputError("it does not fit in memory.", TOO_LARGE, place=name) from None
    except InputError as error:
        if error.place or name in error.cause:
            raise
        raise InputError(error.cause, error.remedy, place=name) from None
