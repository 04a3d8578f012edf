"""A summary: sections of facts, tables and sentences, for a terminal, a notebook or a page."""

import json
import textwrap
from dataclasses import asdict, dataclass, field

import pandas as pd

from ..core.errors import InputError
from ..plot.parts.words import printable, text_of
from .markup import html
from .text_table import TextTable

_LINE = 100


@dataclass(frozen=True)
class Section:
    """One part of a summary, all in text. `laid_out` keeps its own lines and columns."""

    heading: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    grid: TextTable | None = None
    sentences: list[str] = field(default_factory=list)
    laid_out: str = ""

    def __str__(self) -> str:
        names = [printable(name) + ":" for name in self.facts]
        indent = max(map(len, names), default=0) + 1
        lines = [printable(self.heading)] * bool(self.heading)
        for name, fact in zip(names, self.facts.values(), strict=True):
            lines.append(_filled(fact, name.ljust(indent)))
        lines += [str(self.grid)] * (self.grid is not None)
        lines += [text_of(self.laid_out)] * bool(self.laid_out)
        return "\n".join([*lines, *map(_filled, self.sentences)])


def _filled(text: str, lead: str = "") -> str:
    lines = textwrap.wrap(
        printable(text), max(_LINE - len(lead), 40), break_long_words=False, break_on_hyphens=False
    )
    return lead + ("\n" + " " * len(lead)).join(lines)


@dataclass(frozen=True, repr=False)
class Summary:
    """What `summary` returns. It prints as text, and a notebook shows it as HTML."""

    sections: list[Section]
    _numbers: pd.DataFrame | None = field(default=None, compare=False)

    def to_dataframe(self) -> pd.DataFrame:
        """Give the rows of a fit's summary, or of a check's, as unrounded numbers."""
        if self._numbers is None:
            raise InputError(
                "Only the summary of a fit, or of a check of one, has a DataFrame.",
                "For a table, use {expectancy_table()} or {life_table()}.",
            )
        return self._numbers.copy()

    def to_json(self) -> str:
        """Write the summary as text that an archive can hold."""
        return json.dumps([asdict(section) for section in self.sections])

    @classmethod
    def from_json(cls, text: str) -> "Summary":
        """Read what `to_json` wrote."""
        try:
            sections = json.loads(text)
            for section in sections:
                section["grid"] = section["grid"] and TextTable(**section["grid"])
            return cls([Section(**section) for section in sections])
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(
                "The stored account of the data is damaged.", "Fit them again."
            ) from error

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.sections))

    def _repr_html_(self) -> str:
        return html("summary.html", summary=self)
