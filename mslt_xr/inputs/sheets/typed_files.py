"""Files of Stata, SPSS, SAS, R and Parquet. Packed values can be vast, so sizes come first."""

import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, check_choice, listing, require
from .file_formats import Contents, check_room


def read_stata(contents: Contents) -> pd.DataFrame:
    """Read a Stata file with its value labels. Values that share a label become one."""
    if b"<strls>GSO" in contents.data:
        _check_long_strings(contents)
    frame = pd.read_stata(io.BytesIO(contents.data), convert_categoricals=False)
    # A second pass, as pandas skips long strings once it has been asked for the labels.
    with pd.read_stata(io.BytesIO(contents.data), iterator=True) as reader:
        # It refuses a label that several values share, so it is shown each with its value.
        shown: dict[str, str] = {}
        for labels in reader.value_labels().values():
            shown |= {f"{value}: {label}": label for value, label in labels.items()}
            labels.update({value: f"{value}: {label}" for value, label in labels.items()})
        for name, cells in reader.read().select_dtypes("category").items() if shown else ():
            frame[name] = _labelled(cells, shown)
    return frame


def _labelled(column: pd.Series, labels: dict[Any, str]) -> pd.Categorical:
    codes, values = pd.factorize(column, sort=True)
    plain = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.tolist()]
    names = [labels.get(value, value) for value in plain]
    recode, categories = pd.factorize(pd.Index(names))
    merged = pd.Series(recode).reindex(codes, fill_value=-1).to_numpy()
    return pd.Categorical.from_codes(merged, categories, ordered=True)


def _check_long_strings(contents: Contents) -> None:
    """Add up the text that the rows refer to, a few rows at a time."""
    longest = max(map(len, contents.data.partition(b"<strls>")[2].split(b"\0GSO")))
    with pd.read_stata(io.BytesIO(contents.data), iterator=True) as reader:
        rows = max(1, 2**26 // (longest * len(reader.variable_labels())))
    size = 0
    with pd.read_stata(
        io.BytesIO(contents.data), chunksize=rows, convert_categoricals=False
    ) as parts:
        for part in parts:
            size += int(part.memory_usage(deep=True).sum())
            check_room(contents.name, size)


def read_parquet(contents: Contents) -> pd.DataFrame:
    """Read a Parquet file, unless it would unpack to more than the limit."""
    parquet = require("pyarrow.parquet", "parquet")
    file = parquet.ParquetFile(io.BytesIO(contents.data))
    groups = [file.metadata.row_group(at) for at in range(file.metadata.num_row_groups)]
    pieces = [group.column(at) for group in groups for at in range(group.num_columns)]
    check_room(contents.name, sum(piece.total_uncompressed_size for piece in pieces))
    widths = {column.path: max(column.length, 8) for column in file.schema}
    size = sum(piece.num_values * widths[piece.path_in_schema] for piece in pieces)
    check_room(contents.name, size)

    texts = {piece.path_in_schema for piece in pieces if piece.physical_type == "BYTE_ARRAY"}
    # Text stored as differences cannot be read as a dictionary.
    differences = {
        piece.path_in_schema
        for piece in pieces
        if any(encoding.startswith("DELTA") for encoding in piece.encodings)
    }
    packed = parquet.ParquetFile(
        io.BytesIO(contents.data), read_dictionary=sorted(texts - differences)
    )
    rows = 256 if texts & differences else 2**16
    for batch in packed.iter_batches(rows, columns=sorted(texts), use_threads=False):
        size += sum(map(_unpacked_size, batch.columns))
        check_room(contents.name, size)
    return file.read(use_threads=False).to_pandas(use_threads=False)


def _unpacked_size(array: Any) -> int:
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(array, pa.DictionaryArray):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if isinstance(array, pa.StructArray):
        return sum(map(_unpacked_size, array.flatten()))
    if pa.types.is_nested(array.type):
        return _unpacked_size(array.values)
    return int(array.nbytes)


def read_spss_or_sas(contents: Contents) -> pd.DataFrame:
    """Read the file with its value labels. Codes that it declares missing become empty cells."""
    function = {"spss": "read_sav", "sas": "read_sas7bdat", "xport": "read_xport"}[contents.format]
    read = getattr(require("pyreadstat", "stats"), function)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(contents.data)
        _, about = read(str(path), metadataonly=True)
        row_size = sum(max(width, 8) for width in about.variable_storage_width.values())
        check_room(contents.name, row_size * (about.number_rows or 0))
        frame, about = read(str(path), dates_as_pandas_datetime=True)
    for name, labels in about.variable_value_labels.items():
        frame[name] = _labelled(frame[name], labels)
    return frame


def read_r(contents: Contents, sheet: str | int | None) -> pd.DataFrame:
    """Read the data frame in an .rds or .RData file. `sheet` names one among several."""
    rdata = require("rdata", "stats")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "haven_labelled": _r_labelled}
    classes |= {"haven_labelled_spss": _r_labelled}
    classes |= {"Date": lambda days, _: _dates(86_400.0 * days)}
    classes |= {"POSIXct": lambda seconds, _: _dates(seconds)}
    several = contents.data.startswith(b"RDX")
    parsed = rdata.parser.parse_data(contents.data, extension=".rda" if several else ".rds")
    # Arithmetic on R's NA raises NumPy's flag for an invalid value.
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        # A tibble, say, is then read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        held = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = held if several else {"": held}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise InputError("it holds no data frame.", "Save one, with R's saveRDS.")
    if sheet is None and len(frames) > 1:
        raise InputError(f"it holds the data frames {listing(frames)}.", "Choose with {sheet}.")
    name = next(iter(frames)) if sheet is None else sheet
    check_choice("data frame", name, frames)
    return frames[str(name)].rename(columns=str)


def _dates(seconds: Any) -> pd.DatetimeIndex:
    """Give dates to the second. pandas 2 would choose nanoseconds, which end in 2262."""
    return pd.DatetimeIndex(np.ma.filled(np.ma.array(seconds, float), np.nan).astype("M8[s]"))


def _r_labelled(values: Any, attributes: Any) -> pd.Categorical:
    """Read a column as R's haven keeps those of SPSS and Stata."""
    cells = pd.Series(values)
    missing = cells.isin(attributes.get("na_values", []))
    if "na_range" in attributes:
        missing |= cells.between(*attributes["na_range"])
    named = attributes.get("labels")
    labels = {} if named is None else {code: name for name, code in named.to_series().items()}
    return _labelled(cells.mask(missing), labels)


def read_typed(contents: Contents, sheet: str | int | None) -> pd.DataFrame:
    """Read any of these formats."""
    if contents.format == "r":
        return read_r(contents, sheet)
    readers = {"stata": read_stata, "parquet": read_parquet}
    return readers.get(contents.format, read_spss_or_sas)(contents)
