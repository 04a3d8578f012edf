"""Values that are given per 1000, in per cent or per month, and counts in thousands or months."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, show
from ...core.remedies import Option, Remedy
from ...core.schedule import DEATH
from ..sheets.accounting import report_units
from ..sheets.headers import key
from ..sheets.parse_cells import as_text
from ..sheets.table import Table
from ..sheets.units import PER_YEAR, Unit, how_often, mentions, unit_in, without_unit
from .dimensions import AGES, DURATIONS
from .header_words import spare, symbol, words
from .moves import VALUES, is_move
from .roles import POPULATION, STATED_UNIT, our_name

#: A rate per person-year that few moves reach.
VAST = 3

_CLAUSE = re.compile(r"[;\n]|,(?!\d{3})")
_PER = re.compile(r"(?<![a-z])(per|pour|por|pro|je)(?![a-z])|[/%\u2030]", re.I)
_OF_EXPOSURE = re.compile(r"expos|population|person.?(year|month|week|day)|at risk", re.I)
_OF_EVENTS = re.compile(r"death|event|move|transition|count|case|rate|figures|\ball\b", re.I)
_OF_KIND = {
    "probability": re.compile(r"probabil|wahrscheinlich|quotient|\bchances?\b|\bn?qx\b", re.I),
    "rate": re.compile(
        r"central (death|rate)|\bforces?\b|hazard|intensit|person.year|\bn?mx\b", re.I
    ),
}
#: What may stand where rates or probabilities of moving are expected, and is neither.
_OTHER_QUANTITY = re.compile(
    r"\b(excess|(change|difference)s? in|(error|deviation|variance)s? of|prevalence|waiting times?|"
    r"(mean|average) (years|time) (to|until)|survival (prob|rat)\w+|of surviv\w+|between birth)\b",
    re.I,
)
_OTHER_BASE = re.compile(
    r"[\d.]+ ?(%|per ?cent) sample|(average annual|annual average) deaths", re.I
)


class Units(NamedTuple):
    """What divides each column of values, or NaN if nothing is said; and a probability's step."""

    per: np.ndarray
    step: float | None = None

    def confirming(self, table: Table, columns: list[str]) -> Option:
        """Give the option that keeps the values as they are read, on the scale of their headers."""
        per = np.nan_to_num(self.per, nan=1)
        if (per != per[0]).any():
            return _stating(table, columns, f"{columns[0]} per {per[0]:.0f}")
        return Option("per", int(per[0]) if per[0] % 1 == 0 else float(per[0]))

    def covering(self, role: str, period: str) -> str:
        """Give the role of probabilities that keep their scale, and cover `period`."""
        return f"{role}{f' per {self.per[0]:.0f}' if self.per[0] > 1 else ''} per {period}"


def set_units_aside(table: Table) -> Table:
    """Name columns without the units in their headers. A column of one unit joins the title."""
    for name in spare(table):
        unit, bare = unit_in(name), without_unit(name)
        if key(name) in ("unit", "units") and len(labels := table.labels(name).categories) == 1:
            if any(unit_in(str(labels[0]))):
                table.use(name, "the unit of the values")
                table = replace(table.without(name), title=f"{table.title}\n{labels[0]}")
            continue
        ours = "exposure" if unit.measure and words(bare)[:1] == ["person"] else our_name(bare)
        names_no_move = ("destination" in table) == ("origin" in table)
        if key(bare) in DEATH and _PER.search(name) and names_no_move:
            ours = "rate"
        lasts = ours == "exposure" or key(bare) in POPULATION or is_move(bare)
        if unit.scale or unit.period or (unit.measure and (lasts or ours in VALUES)):
            known = ours in (*VALUES, "exposure")
            if (new := str(ours) if known else bare) and new not in table:
                table = table.renamed(name, new, known)
    return table


def check_per(per: Any) -> None:
    """Refuse a `per` that is no positive number."""
    if per is not None and not (isinstance(per, Real) and 0 < float(per) < math.inf):
        raise InputError(f"per is {show(per)}.", "Give a number above 0, as in {per}.", per=1000)


def is_scaled(table: Table, columns: list[str], per: float | None) -> bool:
    """Tell whether values are per so many that they may have thousands separators."""
    units = [unit_in(table.title), *map(table.unit_of, columns)]
    return max([per or 1, *(unit.scale or 1 for unit in units)]) > 1000


def divisor(unit: Unit, name: str) -> float | None:
    """Give the person-years that a rate is per, or the persons that a probability is per."""
    period = (unit.period or unit.measure) if name == "rate" else None
    return (unit.scale or 1) * (period or 1) if unit.scale or period else None


def quantity(table: Table, name: str) -> tuple[np.ndarray, float]:
    """Give a column beside the values in plain units, and half of its last decimal place.

    A column that is absent, or that holds text, is NaN throughout.
    """
    is_count = name in ("lx", "dx", "Lx", "events", "exposure")
    with suppress(InputError):
        if name in table.known:
            written, unit = table.numbers(name, grouping=is_count), table.unit_of(name)
            factor = 1 / (divisor(unit, name) or 1)
            if is_count:
                factor = (unit.scale or 1) * (unit.measure or 1) if name[-1] != "x" else 1
            return written * factor, rounding(written) * factor
    return np.full(len(table), np.nan), 0


def rounding(values: np.ndarray) -> float:
    """Give half of the last decimal place that any value uses."""
    given = values[np.isfinite(values)][:2000]
    exact = (n for n in range(9) if np.allclose(given.round(n), given, rtol=1e-12, atol=0))
    return 0.5 * 10.0 ** -next(exact, 9)


def value_units(
    table: Table, columns: list[str], largest: float, name: str, per: float | None
) -> Units:
    """Give the values' units: by `per`, their headers or, where it can be believed, the title."""
    own = [table.unit_of(column) for column in columns]
    stated = [per or divisor(unit, name) for unit in own]
    # Cells that carry a per cent sign are divided as they are read.
    for at, column in enumerate(columns):
        if as_text(table.cells[column].iloc[:100]).str.endswith("%").any():
            stated[at] = divisor(own[at]._replace(scale=1), name)
    title = unit_in("" if STATED_UNIT in table.uses else table.title)
    said = divisor(title._replace(measure=None), name)
    # The title's scale is believed where the values could hardly be per person.
    if said and said > 1 and largest > (VAST if name == "rate" else 1):
        stated = [unit or said for unit in stated]
    divisors = np.array([unit or np.nan for unit in stated])
    if name == "rate":
        return Units(divisors)
    if "px" in table and not table.is_given(columns[0]):
        columns = ["px"]
    steps = {table.unit_of(column).period or _years_in(table.headers[column]) for column in columns}
    if len(steps) > 1:
        cause = "its probabilities do not all say that they cover the same length of time."
        remedy = "If they do, state it for each, as in {}."
        raise InputError(cause, remedy, table.naming(columns[0], f"{columns[0]} per month"))
    short = title.period and title.period < 1 and _OF_KIND[name].search(table.title)
    return Units(divisors, steps.pop() or (title.period if short else None))


def _years_in(header: str) -> int | None:
    """Give the years that the likes of ``1qx`` and ``5px`` cover."""
    found = re.match(r"([1-9]|10)_?[qp]_?\(?x", header)
    return int(found[1]) if found else None


def report_value_units(
    table: Table, columns: list[str], name: str, units: Units, step: float
) -> bool:
    """Warn of what the file says of its values and `units` leave out, and tell if it has a scale.

    `step` is the years that a probability is read as covering.
    """
    heeded = _units_of_time(table).union(*(mentions(table.headers[own]) for own in columns))
    role, has_scale = name if columns[0] == "value" else columns[0], False
    confirm = units.confirming(table, columns)
    for where, text in {"title": table.title, "footnote": table.notes}.items():
        unit = unit_in(text)._replace(measure=None)
        heeded |= unit.meanings
        said = divisor(unit, name) or 1
        if said != 1 and not np.isclose(units.per, said).any() and (units.per != 1).any():
            has_scale, whom = True, "person-years" if name == "rate" else "persons"
            cause = (
                f"its {where} speaks of values per {show(said)} {whom}, and they are not read so."
            )
            remedy = "Pass {per} to convert them, or {} to confirm."
            table.warn(cause, remedy, confirm, per=int(said) if said % 1 == 0 else said)
        if name == "probability" and not np.isclose(unit.period or step, step):
            period = (
                "".join(n[:-1] for n in PER_YEAR if n in unit.meanings) or f"{unit.period:g} years"
            )
            cause = f"its {where} speaks of a period of {show(unit.period)} years, and each "
            cause += f"probability is read as covering {show(step)}."
            stated = _stating(table, columns, units.covering(role, period))
            table.warn(cause, "If it covers that period, pass {}; if not, {}.", stated, confirm)
    other = next(kind for kind in _OF_KIND if kind != name)
    said_kind = _OF_KIND[other].search(table.title)
    if said_kind and name not in columns and not _OF_KIND[name].search(table.title):
        cause = f"its title says {show(said_kind[0])}, but each value is read as a {name}."
        reader = "{read_rates()}" if other == "rate" else "{read_probabilities()}"
        table.warn(cause, f"Use {reader}, or confirm it with {{}}.", confirm)
    header = table.headers[columns[0]]
    # A symbol such as qx says what it holds, whatever the title, and px is meant to be survival.
    text = "" if symbol(header) or {"px", "lx"} & table.known else f"{header}; {table.title}"
    if found := _OTHER_QUANTITY.search(text):
        cause = f"it says {show(found[0])}, but each value is read as a {name} of moving."
        table.warn(cause, "Convert the values, or confirm them with {}.", confirm)
    way = Remedy(
        "State the values' unit, as in {}, or give a column a role such as 'duration in months'. "
        "Convert first what no unit can state. If all is right as it stands, pass {}.",
        _stating(table, columns, f"{role} per 1000 per month"),
        confirm,
    )
    report_units(table, heeded, way, columns)
    return has_scale


def _stating(table: Table, columns: list[str], role: str) -> Option:
    """Give the option that states a column's role, where that is a column of the file itself."""
    header = table.headers[columns[0]]
    return Option("columns", {header if header in table.uses else "each header": role})


def _units_of_time(table: Table) -> set[str | float]:
    """Give the units of the ages and durations. "Monthly" is more likely said of the values."""
    units: set[str | float] = {
        name.partition("_")[2] for name in (*AGES, *DURATIONS) if name in table
    }
    return units - how_often(f"{table.title} {table.notes}")


def count_units(table: Table, events: list[str], exposures: list[str]) -> list[np.ndarray]:
    """Give what multiplies each column of events, and of exposure, to give persons and years.

    A header is believed, and so is a clause of the title that speaks of the exposure alone.
    """
    stated, heeded, said = STATED_UNIT in table.uses, _units_of_time(table), Unit()
    for clause in [] if stated else _CLAUSE.split(table.title):
        of_others = _OF_EVENTS.search(clause) or _PER.search(clause)
        if _OF_EXPOSURE.search(clause) and not of_others and any(unit_in(clause)):
            said = unit_in(clause)
            heeded |= said.meanings
    factors = {}
    for column in events + exposures:
        header, unit = table.headers[column], table.unit_of(column)
        if any(unit) and _PER.search(header) and not stated:
            cause = f"{table.shown(column)} heads no plain number of people or years."
            remedy = "Read rates with {read_rates()}, or state its unit, as in {}."
            raise InputError(cause, remedy, table.naming(column, f"{column} per 1"))
        heeded |= mentions(header).keys()
        if column in exposures and any(said):
            unit = Unit(unit.scale or said.scale, None, unit.measure or said.measure)
            table.units[header] = unit
        factors[column] = (unit.scale or 1) * (unit.measure or 1)
        if factors[column] != 1:
            table.uses[f"(scale of {header})"] = f"it was multiplied by {show(factors[column])}"
    if not stated:
        way = stating_exposure(table, exposures)
        report_units(table, heeded, way, events + exposures)
        if found := _OTHER_BASE.search(f"{table.title} {table.notes}"):
            cause = f"it says {show(found[0])}, so its columns may not count the same lives."
            table.warn(cause, way)
    return [np.array([factors[column] for column in columns]) for columns in (events, exposures)]


def stating_exposure(table: Table, exposures: list[str]) -> Remedy:
    """Say how to state the unit of the exposure, or to confirm it."""
    scale, _, measure = table.unit_of(exposures[0])
    time = next(word for word, parts in PER_YEAR.items() if (measure or 1) == 1 / parts)
    kept = f"{scale:.0f} in " if scale else ""
    thousands = f"thousands in {time}".removesuffix(" in years")
    ways = (f"{exposures[0]} in {unit}" for unit in (thousands, f"{kept}months", kept + time))
    remedy = "State the unit, as in {} or {}; convert what no unit can state; or confirm with {}."
    return Remedy(remedy, *(_stating(table, exposures, way) for way in ways))
