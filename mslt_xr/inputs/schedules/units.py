"""Values that are given per 1000, in per cent or per month."""

import math
import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ...core.errors import InputError, show, warn
from ...core.remedies import Option, Remedy
from ...core.schedule import DEATH
from ..sheets.headers import key, meanings
from ..sheets.parse_cells import as_text
from ..sheets.table import Table
from .header_words import PER_YEAR, spare, time_unit, words
from .moves import SYNONYMS, VALUES

#: A rate per person-year that few moves reach.
_VAST = 3
_NAMED = {"cent": 100, "hundred": 100, "mille": 1000, "mil": 1000, "thousand": 1000,
          "hundred thousand": 100_000, "million": 10**6, "100k": 100_000,
          "10^3": 1000, "10^4": 10_000, "10^5": 100_000, "10^6": 10**6}  # fmt: skip
_IN_WORDS = "|".join(map(re.escape, sorted(_NAMED, reverse=True)))
_MANY = rf"(?:{_IN_WORDS})\b|100k|1(?:[ ,.'\u2019\u00a0\u202f]?0){{2,6}}(?![\d%])"
_WHOM = r"(?:[ _-]*(?:person|patient|population|people|inhabitant|live[s]?|py|wom[ae]n)s?)?"
_WHEN = r"(?:[ _-]*(?:per )?(?:year|month|week|day)s?\b)"
_UNIT = re.compile(
    rf"(?<![a-z])(?:per|pour|por|pro|je|auf|na|op|på)[ _]*(?P<many>{_MANY}){_WHOM}{_WHEN}?"
    rf"|(?:(?<![a-z0-9])(?<![0-9] )[/x*\u00d7] ?|(?<=[a-z])[/*])(?P<times>{_MANY})"
    rf"|^(?P<ahead>10{{2,6}})[ *]?(?=n?[qm]_?x?\b)"
    rf"|(?<![a-z])per{_WHOM}[ _-]*(?:month|week|day)\b"
    r"|(?<!\d)(?<!\d )(?P<sign>[%\u2030])",
    re.I,
)


def unit_in(text: str, timed: bool) -> float | None:
    """Give the person-years, or persons, that a text says its values are per, if it says one.

    Only `timed` values, which are rates, depend on the unit of time.
    """
    units = set()
    for found in _UNIT.finditer(text):
        many = (found["many"] or found["times"] or found["ahead"] or "1").lower()
        size = _NAMED.get(many) or int(re.sub(r"\D", "", many))
        size = {"%": 100, "\u2030": 1000}.get(found["sign"], size)
        units.add(size / PER_YEAR[(timed and time_unit(words(found[0]))) or "years"])
    units.discard(1)
    return units.pop() if len(units) == 1 else None


def set_units_aside(table: Table) -> Table:
    """Name columns without the units in their headers. A column of one unit joins the title."""
    for name in spare(table):
        if key(name) in ("unit", "units") and len(labels := table.labels(name).categories) == 1:
            if unit_in(str(labels[0]), timed=True):
                table.use(name, "the unit of the values")
                table = replace(table.without(name), title=f"{table.title}\n{labels[0]}")
        elif unit_in(name, timed=True) and not any(value in table for value in VALUES):
            bare = re.sub(r"\(( ?in)? *\)|\[ *\]| in *$", "", _UNIT.sub("", name)).strip(" _,")
            ours = meanings(SYNONYMS).get(key(bare))
            if key(bare) in DEATH and ("destination" in table) == ("origin" in table):
                ours = "rate"
            known = ours in ("rate", "probability", "value")
            if (new := str(ours) if known else bare) and new not in table:
                table = table.renamed(name, new, known)
    return table


def check_per(per: Any) -> None:
    """Refuse a `per` that is no positive number."""
    if per is not None and not (isinstance(per, Real) and 0 < float(per) < math.inf):
        raise InputError(f"per is {show(per)}.", "Give a number above 0, as in {per}.", per=1000)


def is_scaled(table: Table, columns: list[str], per: float | None) -> bool:
    """Tell whether values are per so many that they may have thousands separators."""
    texts = [table.title, *(table.headers[column] for column in columns)]
    return max([per or 1, *(unit_in(text, timed=False) or 1 for text in texts)]) > 1000


def divisors(
    table: Table, columns: list[str], largest: float, name: str, per: float | None
) -> np.ndarray:
    """Give what each column of values is per: by `per`, its header or the title; else NaN."""
    timed = name == "rate"
    stated = [per or unit_in(table.headers[column], timed) for column in columns]
    # Cells that carry a per cent sign are divided as they are read.
    for at, column in enumerate(columns):
        if as_text(table.cells[column].iloc[:100]).str.endswith("%").any():
            stated[at] = 1
    in_title = unit_in(table.title, timed)
    said = in_title or unit_in(table.notes, timed)
    if said and None in stated:
        # The title is believed where the values could hardly be per person.
        if in_title and said > 1 and largest > (_VAST if timed else 1):
            stated = [unit or said for unit in stated]
        else:
            table.warn(
                f"its {'title' if in_title else 'footnote'} speaks of values per {show(said)} "
                f"{'person-years' if timed else 'persons'}, and they are read as they stand.",
                "Pass {per} to convert them, or {} to confirm.",
                Option("per", 1),
                per=int(said) if said % 1 == 0 else said,
            )
            stated = [unit or 1 for unit in stated]
    return np.array([unit or np.nan for unit in stated])


def warn_of_vast_mortality(name: str, deaths: np.ndarray) -> None:
    """Warn if, in ``deaths[cell, origin]``, lives in every state are a matter of months."""
    usual = [np.median(rates[rates > 0]) for rates in deaths.T if (rates > 0).any()]
    if usual and min(usual) > _VAST:
        warn(
            f"the death rates are typically {min(usual):.3g} per person-year or more, which looks "
            "like rates per 1000.",
            Remedy("If so, pass {per}; if not, {}.", Option("per", 1), per=1000),
            place=name,
        )
