"""Stata and Parquet files. Both can store a value once for many rows, so sizes come first."""

import io
from typing import Any

import pandas as pd

from ...core.errors import require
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
    names = [labels.get(value, value) for value in values.tolist()]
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


READERS_BY_FORMAT = {"stata": read_stata, "parquet": read_parquet}
