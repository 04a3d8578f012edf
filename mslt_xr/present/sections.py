"""A summary: sections of facts, tables and sentences, for a terminal, a notebook or a page."""

import json
import textwrap
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from ..core.errors import InputError
from ..plot.parts.words import printable
from .grid import Grid
from .markup import html

_LINE = 100


@dataclass(frozen=True)
class Section:
    """One part of a summary, all in text."""

    heading: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    grid: Grid | None = None
    sentences: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        names = [printable(name) + ":" for name in self.facts]
        indent = max(map(len, names), default=0) + 1
        lines = [printable(self.heading)] * bool(self.heading)
        for name, fact in zip(names, self.facts.values(), strict=True):
            lines.append(_filled(fact, name.ljust(indent)))
        lines += [str(self.grid)] * (self.grid is not None)
        return "\n".join([*lines, *map(_filled, self.sentences)])


def _filled(text: str, lead: str = "") -> str:
    indents = {"initial_indent": lead, "subsequent_indent": " " * len(lead)}
    whole_words = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(printable(text), _LINE, **indents, **whole_words) or lead  # type: ignore[arg-type]


@dataclass(frozen=True, repr=False)
class Summary:
    """What `summary` returns. It prints as text, and a notebook shows it as HTML."""

    sections: list[Section]

    @classmethod
    def of(cls, parts: Mapping[str, Any]) -> "Summary":
        """Take headings, each with a mapping of facts, a list of sentences or a DataFrame."""
        sections = []
        for heading, part in parts.items():
            if isinstance(part, pd.DataFrame):
                sections.append(Section(heading, grid=Grid.of(part)))
            elif isinstance(part, Mapping):
                sections.append(Section(heading, {str(k): str(v) for k, v in part.items()}))
            else:
                sections.append(Section(heading, sentences=list(part)))
        return cls(sections)

    def to_json(self) -> str:
        """Write the summary as text that an archive can hold."""
        return json.dumps([asdict(section) for section in self.sections])

    @classmethod
    def from_json(cls, text: str) -> "Summary":
        """Read what `to_json` wrote."""
        try:
            parts = json.loads(text)
            return cls([Section(**p | {"grid": p["grid"] and Grid(**p["grid"])}) for p in parts])
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(
                "The stored account of the data is damaged. Fit them again."
            ) from error

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.sections))

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        return html("summary.html", summary=self)
