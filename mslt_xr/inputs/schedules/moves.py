"""Which column of a table holds which move: the long layout and the two wide ones."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError, first_bad, listing, show
from ...core.remedies import Function
from ...core.schedule import DEATH, MAX_STATES
from ..sheets.file_formats import check_limit
from ..sheets.headers import key
from ..sheets.parse_cells import parse_labels
from ..sheets.table import Table

SYNONYMS = {
    "age": ("x", "ages", "age group", "age band", "age class", "age interval", "age years",
            "age in years", "agegrp", "attained age", "age start", "Row\\Column"),
    "entry_age": ("age at entry", "select age", "age at selection", "issue age", "age at onset"),
    "age_months": ("age in months",),
    "age_weeks": (),
    "age_days": (),
    "age_end": ("end age",),
    "age_width": (),
    "duration": ("dur", "duration years", "duration in years", "time in state"),
    "duration_months": ("duration in months", "duration month"),
    "duration_quarters": (),
    "duration_weeks": (),
    "duration_days": (),
    "duration_end": (),
    "step_width": (),
    "origin": ("from", "from state", "state from", "origin state", "orig", "state", "lex.Cst"),
    "destination": ("to", "to state", "state to", "destination state", "dest", "lex.Xst"),
    "rate": ("rates", "mx", "nmx", "mu", "hazard", "hazard rate", "intensity", "transition rate"),
    "probability": ("probabilities", "prob", "qx", "nqx", "transition probability"),
    "events": ("event", "count", "counts", "transitions", "moves", "occurrences", "n events"),
    "exposure": ("exposures", "person years", "py", "pys", "pyrs", "pyears", "years at risk",
                 "time at risk", "lex.dur"),
    "value": (),
}  # fmt: skip
READERS = {"rate": "read_rates", "probability": "read_probabilities", "events": "read_counts"}
#: The columns that hold the values of a long table.
VALUES = (*READERS, "value")

#: State codes for an empty cell, and for "from every live state".
NONE, EVERY = -1, -2

WRITE_ALIKE = "Write them alike, or make them clearly different."
_WILDCARDS = {"all", "any", "*", "all states"}
TOTALS = {"total", "totals", "sum"}
_ARROW = r"\s*(?:-+>|=>|\u2192)\s*"
_MOVE = re.compile(rf"(.+?)(?:{_ARROW}|[ _.]to[ _.])(.+)", re.I)
_INTO = re.compile(rf"(?:{_ARROW}|to[ _.:]+)(.+)", re.I)
_LETTERS = re.compile(r"(?:[pqmPQM][_.]|[pqm](?![a-z])|[PQM](?=[0-9]))?([A-Za-z]{2}|[0-9]{2})")
_EXPOSURE = re.compile(r"(?:exposure|person[ _.-]?years|py)[ _.:]+([^ (].*)", re.I)
_ERRORS = ("se", "sd", "stderr", "ci", "lcl", "ucl", "lower", "upper", "variance", "flag", "note")
_ABBREVIATIONS = {"SE", "SD", "ID", "CI", "LB", "UB", "LL", "UL", "NO", "YR", "CV", "LX"}


class Part(NamedTuple):
    """One column of values, with the state codes of each row."""

    column: str
    origin: np.ndarray
    destination: np.ndarray


@dataclass(frozen=True)
class Moves:
    """The columns of moves and exposure. The form is "long", "destination" or "transition"."""

    form: str
    states: list[Any]
    parts: list[Part]
    exposures: list[Part]

    @property
    def columns(self) -> set[str]:
        return {part.column for part in self.parts + self.exposures}


def has_exposure(table: Table) -> list[str]:
    """Name the columns that hold person-years, if any do."""
    return [name for name in table.cells if name == "exposure" or _EXPOSURE.fullmatch(name)]


def reader_of(value: str) -> Function:
    """Name the function that reads rates, probabilities or events, for a remedy."""
    return Function(READERS[value])


def check_no_totals(table: Table) -> None:
    """Refuse a last row of totals."""
    last = [key(cell) for cell in table.cells.iloc[-1]]
    for name, word in zip(table.cells.columns, last, strict=True):
        if word in TOTALS and (table.cells[name] == table.cells[name].iloc[-1]).sum() == 1:
            skip = {table.headers[name]: table.cells[name].iloc[-1]}
            raise table.error(
                -1, "this is a row of totals.", "Remove it, or pass {skip}.", skip=skip
            )


def is_move(header: str) -> bool:
    """Tell a header that spells out a move, or an origin's exposure."""
    return any(form.fullmatch(header) for form in (_MOVE, _INTO, _EXPOSURE))


def find_moves(table: Table, value: str) -> Moves:
    """Find the moves of a table whose values are `value`: rate, probability or events."""
    if value not in table and (other := next((name for name in READERS if name in table), None)):
        cause = f"it has no '{value}' column, but has {table.shown(other)}."
        rename = ", or, if that is what it holds, pass {}" * (table.headers[other] in table.uses)
        parts = reader_of(other), table.naming(other, value)
        raise InputError(cause, f"Read it with {{}}{rename}.", *parts)
    if "id" in table and value not in table:
        cause = "it has a column 'id', so it looks like event histories or a panel."
        remedy = "Turn those into a schedule first, with {count_histories()} or {fit_panel()}."
        raise InputError(cause, remedy)
    column = "value" if value not in table and "value" in table else value
    if "destination" in table or column in table:
        table.need("origin", "destination", column)
        moves = _long(table, column)
    elif value != "events" and (exposures := has_exposure(table)):
        cause = "it has a column of exposure, so its moves look like counts."
        remedy = "Read it with {read_counts()}. If they are not, pass {columns}."
        raise InputError(cause, remedy, columns={table.headers[n]: None for n in exposures})
    else:
        moves = _wide(table, value)
    if value == "events" and not moves.exposures:
        raise InputError(
            f"it has no 'exposure' column; it has {table.listed()}.",
            "If one of them holds person-years, name it with {columns}. Counts of those who move "
            "and who stay between two waves give probabilities: use {read_probabilities()}.",
            columns={"its header": "exposure"},
        )
    return moves


def _long(table: Table, column: str) -> Moves:
    labels = table.labels("origin", "destination")
    states, codes = _code_states(table, labels.categories.tolist())
    origin, destination = np.append(codes, NONE)[labels.codes].reshape(2, -1)
    origins = set(origin.tolist())
    for code, state in enumerate(states):
        if key(state) in DEATH and code not in destination[origin >= 0]:
            origin[(origin == NONE) & (destination == code)] = EVERY
        if key(state) in ("na", "nan") and code not in origins:
            destination[destination == code] = NONE
    _check_origins(table, origin)
    if (at := first_bad(destination == EVERY)) is not None:
        skip = {table.headers["destination"]: table.cells["destination"].iloc[at]}
        message = "would count moves twice.", "Remove the rows of totals, or pass {skip}."
        raise table.cell_error(at, "destination", *message, skip=skip)
    lost = destination == NONE
    # In counts, a row with no destination and no events only gives an exposure.
    if lost.any() and "exposure" in table and column not in ("rate", "probability"):
        lost &= np.nan_to_num(table.numbers(column)) != 0
    table.refuse(lost, "destination", "must name a state.", "Fill it in.")
    exposures = [Part("exposure", origin, origin)] if "exposure" in table else []
    return Moves("long", states, [Part(column, origin, destination)], exposures)


def _wide(table: Table, value: str) -> Moves:
    free = [name for name in table.cells.columns if name not in table.known]
    # 'to_dead_se' beside 'to_dead' is no move to a state 'dead_se'.
    stems = {key(name) for name in free}
    errors = {word for stem in stems for tag in _ERRORS for word in (stem + tag, tag + stem)}
    free = [name for name in free if name in table.chosen or key(name) not in errors]
    at_risk = {name: found[1] for name in free if (found := _EXPOSURE.fullmatch(name))}
    free = [name for name in free if name not in at_risk]
    if "origin" in table:
        labels = table.labels("origin")
        listed = labels.categories.tolist()
        pairs = {name: ("all", into) for name in free if (into := _destination(name, listed))}
        at_risk = {}
    else:
        listed, pairs = [], transitions(free)
    if not pairs:
        raise _no_moves(table, value)
    named = [state for pair in pairs.values() for state in pair]
    states, codes = _code_states(table, [*listed, *named, *at_risk.values()])
    ends = codes[len(listed) : len(listed) + len(named)].reshape(-1, 2)

    if (at := first_bad(ends[:, 1] < 0)) is not None:
        name = list(pairs)[at]
        cause = f"the column {table.shown(name)} names no destination, and would count moves twice."
        raise InputError(cause, "Ignore it with {}.", table.naming(name, None))

    def part(name: str, *move: Any) -> Part:
        return Part(name, *(np.broadcast_to(codes, len(table)) for codes in move))

    origins: Any = ends[:, 0]
    risks = dict(zip(at_risk, codes[len(named) :], strict=False))
    if "origin" in table:
        origins = [np.append(codes[: len(listed)], NONE)[labels.codes]] * len(pairs)
        _check_origins(table, origins[0])
    elif "exposure" in table and len(set(origins)) > 1:
        cause = "it has moves from several states, so one column of exposure is not enough."
        raise InputError(cause, "Give each origin its own, named like 'exposure:H'.")
    if "exposure" in table:
        risks["exposure"] = origins[0]
    parts = list(map(part, pairs, origins, ends[:, 1]))
    exposures = [part(name, code, code) for name, code in risks.items()]
    return Moves("destination" if "origin" in table else "transition", states, parts, exposures)


def _no_moves(table: Table, value: str) -> InputError:
    return InputError(
        f"it has the columns {table.listed()}. It needs 'origin', "
        f"'destination' and '{value}', or 'origin' and a column for each destination such as "
        "'to_dead', or a column for each transition such as 'H->U'.",
        "Name them with {columns}; in a life table, as {}.",
        "'events' and 'exposure'. Name each origin's person-years like 'exposure:H'"
        if value == "events"
        else "'mx', 'qx', 'px' or 'lx'",
        columns={"its header": "our name"},
    )


def _destination(header: str, origins: Sequence[Any]) -> str | None:
    """Read the header of a destination's column: ``to_X``, an origin, a code or death."""
    if found := _INTO.fullmatch(header):
        return found[1]
    if key(header) in ("deaths", "mortality"):
        return "dead"
    states = {str(state).casefold() for state in origins} | DEATH
    coded = (
        header.isdecimal() and len(header) < 4 and all(isinstance(state, int) for state in origins)
    )
    return header if coded or header.casefold() in states else None


def transitions(headers: list[str]) -> dict[str, tuple[str, str]]:
    """Give the origin and destination of each header that names a transition."""
    pairs = {name: (found[1], found[2]) for name in headers if (found := _MOVE.fullmatch(name))}
    pairs = pairs or _letter_pairs(headers)
    common = {
        name: into
        for name in headers
        if name not in pairs and (into := _destination(name, ["all"]))
    }
    return pairs | {name: ("all", into) for name, into in common.items()} if pairs else {}


def _letter_pairs(headers: list[str]) -> dict[str, tuple[str, str]]:
    """Read headers such as ``HU`` and ``q12``, where a letter or a digit stands for a state."""
    letters = {name: found[1].upper() for name in headers if (found := _LETTERS.fullmatch(name))}
    pairs = {}
    for name, word in letters.items():
        others = "".join(text for other, text in letters.items() if other != name)
        shared = [letter in others for letter in word]
        if word in _ABBREVIATIONS or name.endswith("x"):
            # SE is a standard error and lx a life table's column, unless other columns show
            # that both letters are states.
            is_pair = all(shared)
        else:
            is_pair = any(shared) or (not others and word in name)
        if is_pair:
            pairs[name] = word[0], word[1]
    return pairs


def _code_states(table: Table, names: list[Any]) -> tuple[list[Any], np.ndarray]:
    """Give the distinct states among `names`, and each name's code."""
    every = np.array([str(name).casefold() in _WILDCARDS for name in names], dtype=bool)
    labels = parse_labels(pd.Series(names, dtype=object).mask(every), True, ())
    states = labels.categories.tolist()
    what = f"states, such as {listing(states[:3])},"
    check_limit(table.name, what, len(states), MAX_STATES, "Check their columns, or merge some.")
    if alike := twins(states):
        raise InputError(f"it has the states {alike}", WRITE_ALIKE)
    return states, np.where(every, EVERY, labels.codes.astype(np.int64))


def twins(labels: list[Any]) -> str | None:
    """Name two labels that are probably one, such as ``North`` and ``North.``, if there are any."""
    spellings: dict[str, Any] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".*")
        plain = re.sub(r"(?<=[^\W\d])[-_. ]+(?=[^\W\d])", "", plain)
        if (twin := spellings.setdefault(plain, label)) != label:
            pair = f"{show(twin)} and {show(label)}"
            return f"{pair}, which differ only in punctuation or type of letter."
    return None


def _check_origins(table: Table, origin: np.ndarray) -> None:
    remedy = (
        "Repeat the state on every row, or write 'all' for a move that is the same from every "
        "state. Remove any row of units or headings."
    )
    table.refuse(origin == NONE, "origin", "must name a state.", remedy)
