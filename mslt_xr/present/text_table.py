"""A DataFrame as cells of text, rounded for reading."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from operator import call
from typing import Any

import numpy as np
import pandas as pd

from ..plot.parts.words import printable

#: A column of numbers that has no more decimals than this is shown as it is.
_EXACT = 6
_NUMBER = re.compile(r"[<>+\- ]*(\d|inf$|$)")


@dataclass(frozen=True)
class TextTable:
    """Rows of headers and of values, of which the first `stub` cells label the row."""

    head: list[list[str]]
    body: list[list[str]]
    stub: int

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "TextTable":
        """Lay a frame out, with a row's label left blank where it repeats the one above."""
        names = index_names(frame)
        levels = range(frame.columns.nlevels)
        head = [[text_in(label) for label in frame.columns.get_level_values(n)] for n in levels]
        head = [[*(names if n == levels[-1] else [""] * len(names)), *head[n]] for n in levels]
        stubs = [frame.index.get_level_values(n).tolist() for n in range(len(names))]
        places = decimals_of(frame)
        body, above = [], None
        for row, values in enumerate(frame.itertuples(index=False, name=None)):
            labels = [stub[row] for stub in stubs]
            same = 0
            while above and same < len(labels) - 1 and labels[same] == above[same]:
                same += 1
            cells = map(text_in, values, places)
            body.append([*[""] * same, *map(text_in, labels[same:]), *cells])
            above = labels
        return cls(head, body, len(names))

    def spans(self, level: int) -> list[tuple[str, int]]:
        """Give a row of headers with the number of columns under each."""
        spans: list[tuple[str, int]] = []
        for at, text in enumerate(self.head[level]):
            repeats = at > self.stub and all(r[at] == r[at - 1] for r in self.head[: level + 1])
            if repeats and level < len(self.head) - 1:
                spans[-1] = text, spans[-1][1] + 1
            else:
                spans.append((text, 1))
        return spans

    def in_parts(self, widths: list[float], page: float) -> list["TextTable"]:
        """Cut a wide table into parts that fit a page, each with the rows' labels."""
        room = page - sum(widths[: self.stub])
        parts: list[list[int]] = [[]]
        for column in range(self.stub, len(widths)):
            if parts[-1] and sum(widths[at] for at in parts[-1]) + widths[column] > room:
                parts.append([])
            parts[-1].append(column)
        return [self.with_columns(columns) for columns in parts]

    def with_columns(self, columns: list[int]) -> "TextTable":
        """Keep the rows' labels and some other columns."""
        kept = [*range(self.stub), *columns]
        head = [[row[at] for at in kept] for row in self.head]
        return TextTable(head, [[row[at] for at in kept] for row in self.body], self.stub)

    @cached_property
    def prose(self) -> list[bool]:
        """Mark the columns of words, which are set flush left, as against those of numbers."""
        return [
            at < self.stub or any(not _NUMBER.match(row[at]) for row in self.body)
            for at in range(len(self.head[0]))
        ]

    def __str__(self) -> str:
        rows = [[printable(cell) for cell in row] for row in (*self.head, *self.body)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.ljust if words else str.rjust for words in self.prose]
        lines = ["  ".join(map(call, pads, row, widths)).rstrip() for row in rows]
        return "\n".join(lines)


def index_names(frame: pd.DataFrame) -> list[str]:
    """Name the columns that the index gives. Rows that are merely numbered give none."""
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        return []
    return ["" if name is None else str(name) for name in frame.index.names]


def is_life_table(frame: pd.DataFrame) -> bool:
    """Tell whether a frame has the columns that `life_table` gives."""
    return list(frame.columns.names) == ["column", "state"]


def decimals_of(frame: pd.DataFrame) -> list[int | None]:
    """Choose each column's decimals. None means four significant digits."""
    if is_life_table(frame):
        return _life_table_decimals(frame)
    least = frame.attrs.get("decimals") or 0
    return [_exact(frame.iloc[:, at], least) for at in range(frame.shape[1])]


def _exact(column: pd.Series, least: int) -> int | None:
    if column.dtype.kind != "f":
        return None
    values = column.to_numpy(float, na_value=np.nan)
    values = values[np.isfinite(values)]
    for places in range(least, max(least, _EXACT) + 1):
        if np.allclose(values.round(places), values, rtol=1e-12, atol=0):
            return places
    return None


def _life_table_decimals(frame: pd.DataFrame) -> list[int | None]:
    """Give people six digits, as a radix of 100,000 has in whole numbers."""
    letters = frame.columns.get_level_values("column")
    of_people = letters == "l" if "l" in letters else letters.isin(["d", "L", "T", "moves"])
    people = np.abs(frame.loc[:, of_people].to_numpy(float))
    most = people[np.isfinite(people)].max(initial=0) or 1
    whole = max(0, 5 - math.floor(math.log10(most) + 1e-9))
    fixed = {"q": 5, "m": 5, "share": 3, "standard_error": 3, "ax": 2, "e": 2}
    fixed |= dict.fromkeys(["l", "d", "L", "T", "moves"], whole)
    return [fixed.get(letter, _exact(frame.iloc[:, at], 0)) for at, letter in enumerate(letters)]


def text_in(value: Any, decimals: int | None = None) -> str:
    """Write one cell. A missing value is blank."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    if not isinstance(value, float | np.floating):
        return str(value)
    value = float(value)
    if decimals is not None:
        return f"{value:z.{decimals}f}"
    if value.is_integer() or abs(value) >= 1e4:
        return f"{value:z.0f}"
    return f"{value:z.4g}"
