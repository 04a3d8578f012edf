"""The words of a figure or a table: ours by default, and the user's where they give them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ...core.errors import InputError, show
from ...core.schema import AGE_END, COORDINATES, DURATION_END, VARIABLES, YEAR_END, describe

Labels = Mapping[Any, str] | None

ARROW = " \N{RIGHTWARDS ARROW} "
#: Dimensions measured in years. A bare number in ``labels`` is never one of their labels.
_TIMES = ("age", "entry_age", "duration", "time_in_state")
_UNITS = {"year": "years", "person": "persons", "person year": "person-years", "1/year": "per year"}
_SHORTER = {
    VARIABLES["A"].long_name: "first-passage probability",
    VARIABLES["P"].long_name: "state probability",
    VARIABLES["l"].long_name: "survivors",
}


class Period(int):
    """A period's first year, which is written as all its years but still selects as a number."""

    end: int

    def __new__(cls, first: float, end: float = 0) -> "Period":
        period = super().__new__(cls, first)
        period.end = int(end)
        return period

    def __repr__(self) -> str:
        return f"{int(self)}\N{EN DASH}{self.end - 1}"


@dataclass(frozen=True)
class Words:
    """What the user has set. None leaves the default."""

    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    labels: Labels = None
    #: The calendar periods that are longer than a year, by their first year.
    periods: Mapping[Any, "Period"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        given = {} if self.labels is None else self.labels
        if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
            raise InputError(
                "labels must map names and labels to text, as in "
                "labels={'sex': 'Gender', 'f': 'Women', ('smoker', 1): 'Smokers'}."
            )

    def knowing(self, data: Any) -> "Words":
        """Learn the periods of some data."""
        coords = getattr(data, "coords", {})
        if "year" not in coords or YEAR_END not in coords or coords["year"].dtype.kind not in "fiu":
            return self
        first, end = (own.values.ravel() for own in xr.broadcast(coords["year"], coords[YEAR_END]))
        whole = (first % 1 == 0) & np.isfinite(end) & (np.floor(end) == end) & (end - first > 1)
        bounds = zip(first[whole].tolist(), end[whole].tolist(), strict=True)
        return replace(self, periods={year: Period(year, end) for year, end in bounds})

    def in_row(self, dim: Hashable, label: Any) -> Any:
        """Give the label of a table's row: the user's word, a period, or the label itself."""
        return self.given(dim, label) or (
            self.periods.get(label, label) if dim == "year" else label
        )

    def given(self, dim: Hashable, label: Any) -> str | None:
        """Give the user's word for a dimension's label, if there is one."""
        labels = self.labels or {}
        bare = None if dim in _TIMES and not isinstance(label, str) else labels.get(label)
        return labels.get((dim, label), bare)

    def given_name(self, dim: Hashable) -> str | None:
        """Give the user's word for a dimension, if there is one."""
        return (self.labels or {}).get(dim)

    def label(self, dim: Hashable, label: Any) -> str:
        """Write a state, or a stratum's label."""
        word = self.given(dim, label)
        return text_of(self.in_row(dim, label) if word is None else word)

    def name(self, dim: Hashable) -> str:
        """Write a dimension's name."""
        return text_of((self.labels or {}).get(dim, str(dim).replace("_", " ")))

    def text(self, default: str) -> str:
        """Write any other text."""
        return text_of((self.labels or {}).get(default, default))

    def move(self, origin: Any, destination: Any, arrow: str = ARROW) -> str:
        """Write a move."""
        ends = self.label("origin", origin), self.label("destination", destination)
        return arrow.join(ends)

    def axis(
        self, dim: Hashable, attrs: Mapping[Any, Any] | None = None, *, of_moves: bool = False
    ) -> str:
        """Write the label of an axis along a dimension."""
        if dim in (self.labels or {}):
            return self.name(dim)
        if of_moves and dim == "duration":
            return "Time in the state (years)"
        attrs = COORDINATES.get(str(dim), attrs or {})
        return _with_unit(capital(attrs.get("long_name", self.name(dim))), attrs)

    def caption(self, chosen: Mapping[Hashable, Any], *, of_moves: bool = False) -> str:
        """Say what was selected. `of_moves` is for rates, whose origin is no starting state."""
        chosen = dict(chosen)
        origin, destination = chosen.pop("origin", None), chosen.pop("destination", None)
        state = chosen.pop("state", None)
        times = {dim: chosen.pop(dim) for dim in _TIMES if dim in chosen}
        parts = [self._stratum(dim, label) for dim, label in chosen.items()]
        typed = bool(parts) and parts[0] == self.label(*next(iter(chosen.items())))
        if of_moves and origin is not None and destination is not None:
            parts, typed = [self.move(origin, destination), *parts], True
        else:
            if not of_moves and destination is not None:
                state, destination = destination, None
            if state is not None and not (parts or times or origin is not None):
                return self.label("state", state)
            if state is not None:
                parts.append(f"{self.name('state')}: {self.label('state', state)}")
            if origin is not None:
                state = self.label("origin", origin)
                start = "starting in state" if state.isdigit() else "starting as"
                parts.append(f"{self.text('from' if of_moves else start)} {state}")
            if destination is not None:
                parts.append(f"{self.text('to')} {self.label('destination', destination)}")
        text = ", ".join(parts + [self._time(*time, origin is None) for time in times.items()])
        return text if typed else capital(text)

    def _stratum(self, dim: Hashable, label: Any) -> str:
        text, name = self.label(dim, label), self.name(dim)
        if self.given(dim, label) is not None or text.lower().startswith(name.lower()):
            return text
        return f"{name}: {text}"

    def _time(self, dim: Hashable, label: Any, no_origin: bool) -> str:
        if (word := self.given(dim, label)) is not None:
            return text_of(word)
        if dim in ("age", "entry_age"):
            phrase = "from age" if dim == "entry_age" and no_origin else "at age"
            return f"{self.text(phrase)} {text_of(label)}"
        return f"{self.name(dim)} {text_of(label)}"


def selected(array: xr.DataArray) -> dict[Hashable, Any]:
    """Give the labels that were selected, without those that follow from others."""
    chosen = {name: coord.values[()] for name, coord in array.coords.items() if not coord.ndim}
    derived = [
        AGE_END,
        DURATION_END,
        YEAR_END,
        "radix",
        "step_width",
        *(["age"] if "entry_age" in array.coords else []),
    ]
    if chosen.get("statistic") == "estimate":
        derived.append("statistic")
    return {name: label for name, label in chosen.items() if name not in derived}


def text_of(label: Any) -> str:
    """Write a label for a reader: as typed, without quotes, and with control characters named."""
    if isinstance(label, np.datetime64 | np.number | float):
        return show(label)
    return "\n".join(map(printable, str(label).split("\n")))


def printable(value: Any) -> str:
    """Keep a label's control characters from acting on a terminal or spoiling a file."""
    return "".join(
        letter if letter.isprintable() or letter in "\xa0\u202f" else repr(letter)[1:-1]
        for letter in str(value)
    )


def capital(text: str) -> str:
    """Begin with a capital letter."""
    return text[:1].upper() + text[1:]


def quantity(array: xr.DataArray) -> str:
    """Write what an array holds, with its unit."""
    attrs = array.attrs
    if not attrs and array.name == "rate":
        attrs = describe("transition rate", "1/year")
    name = attrs.get("long_name") or text_of(array.name or "value")
    name = _SHORTER.get(name, name)
    return _with_unit(capital(name) if "long_name" in attrs else name, attrs)


def _with_unit(name: str, attrs: Mapping[Any, Any]) -> str:
    units = attrs.get("units", "1")
    return name if units == "1" else f"{name} ({_UNITS.get(units, units)})"
