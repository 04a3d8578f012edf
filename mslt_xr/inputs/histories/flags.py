"""Columns that say whether a move happened: finding them by their values and their pattern."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing, show, warn
from ...core.remedies import Option, Remedy
from ..sheets.headers import words_of
from ..sheets.table import Table
from ..state_labels import means_death, names_outcome
from .person_columns import NO_STATE, column, encode, listed

if TYPE_CHECKING:
    from .episodes import Episodes

_EVENT_WORD = re.compile(
    r"(d|ev|e?vt|status|stat|events?|delta|fail(ed|ure)?|died|dead|death|deceased|obs(erved)?|"
    r"occurred|outcome|cens|uncensored|exit|end(ed)?|ereignis|evento|[ée]v[ée]nement|statut|vs)[0-9]*"
)
#: Headers that no covariate has. ``_d`` is Stata's flag, where ``d`` could be anything.
_ONLY_A_FLAG = re.compile(r"_d|status|event|delta|fail(ed|ure)?|died|cens(or(ed|ing)?)?")
_CENSORING_WORD = re.compile(r"censor(ed|ing)?|cnsr|alive|lost|dropout")
#: Words that leave a header a flag's. Any other makes it a covariate's, as in ``hiv_status``.
_PLAIN_WORD = re.compile(r"flag|ind(icator)?|is|has|was|at|of|vital|final|right|type|how|[0-9]+")
#: Two-valued columns that describe the person, whatever their pattern.
_TRAIT_HEADER = re.compile(
    r".*\b(sex|gender|(fe)?male|wom[ae]n|m[ae]n|smok\w*|treat\w*|trt|arm|group|urban|rural|"
    r"educ\w*|race|marital|married|weight|wave|x[0-9]*|z[0-9]*)\b.*"
)
_NO = {"0", "false", "no", "n", "f", "nein", "non", "nee"}
_YES = {"1", "true", "yes", "y", "t", "ja", "oui", "si", "sí"}
_NO_EVENT = re.compile(r"cens\w*|alive|no.event|lost.*|ongoing|lebend|vivante?|viv[ao]")
#: Initials for the event, and those for being alive or censored.
_EVENT_LETTERS, _NO_EVENT_LETTERS = {"d", "e"}, {"a", "c"}
#: A column with a flag's header may also number the causes, with 0 for none.
MAX_CAUSES = 6
#: The state of those who have had no event, unless a column gives it.
NO_EVENT = "event-free"


class Flag(NamedTuple):
    """A column that may be a flag. `on` marks the rows that hold one of `values`.

    It is `named` if its header or its words say that it is one, and `plain` if its values are a
    yes and a no.
    """

    header: Hashable
    values: list[Any]
    on: np.ndarray
    named: bool = True
    plain: bool = True

    @property
    def option(self) -> Option:
        """Give the option that would use it."""
        values = self.values[0] if len(self.values) == 1 else self.values
        return Option("event", {self.header: values})


def has_flag_header(header: Hashable) -> bool:
    """Tell a header such as ``status``, ``_d`` or ``died``."""
    words = [word for word in words_of(header).split() if not _PLAIN_WORD.fullmatch(word)]
    return bool(words) and all(
        _EVENT_WORD.fullmatch(word) or _CENSORING_WORD.fullmatch(word) or means_death(word)
        for word in words
    )


def find_flags(columns: pd.DataFrame) -> Iterator[Flag]:
    """Yield the columns whose values could say whether a move happened."""
    for position, header in enumerate(columns.columns):
        cells = columns.iloc[:, position]
        if _TRAIT_HEADER.fullmatch(words_of(header)) or cells.iloc[:100].nunique() > MAX_CAUSES:
            continue
        codes, labels = encode(cells.astype(object))
        values = [_value(label) for label in labels if str(label).lower() not in NO_STATE]
        events, named, plain = _event_values(header, values)
        chosen = [code for code, label in enumerate(labels) if _value(label) in events]
        on = np.isin(codes, chosen)
        if on.any() and not on.all():
            yield Flag(header, [labels[code] for code in chosen], on, named, plain)


def _event_values(header: Hashable, values: list[str]) -> tuple[set[str], bool, bool]:
    """Give the values that would mean a move, if any, with `Flag.named` and `Flag.plain`."""
    named, held, pair = has_flag_header(header), set(values), len(values) == 2
    no_event = set(filter(_NO_EVENT.fullmatch, values))
    if pair and len(no_event) == 1:
        return held - no_event, True, True
    if pair and held & _NO and held & _YES:
        marks_censoring = any(map(_CENSORING_WORD.fullmatch, words_of(header).split()))
        return _NO if marks_censoring else _YES, named, True
    if pair and held & _EVENT_LETTERS and held & _NO_EVENT_LETTERS:
        return _EVENT_LETTERS, named, False
    if named and len(values) == 1 and held <= {*_YES, "x"}:
        return held, True, True
    if named and "0" in held and len(values) <= MAX_CAUSES and "".join(values).isdigit():
        return held - {"0"}, True, True
    if named and pair:
        # R's survival writes 2 for the event. Of other pairs, either may be it.
        return {values[-1]}, True, False
    return set(), named, False


def stated_flag(place: str, columns: pd.DataFrame, event: Any) -> Flag | None:
    """Give the flag that the option ``event=`` names; None if it says that there is none."""
    if not isinstance(event, Mapping) or len(event) > 1:
        raise InputError(
            f"The flag is given as {event!r}.",
            "{} takes one column, with the value that says that the move happened, as in {event}.",
            Option("event"),
            event={"status": 1},
        )
    for header, given in event.items():
        cells = column(columns, header)
        codes, labels = encode(cells.astype(object))
        wanted = {_value(value) for value in listed(given)}
        chosen = [code for code, label in enumerate(labels) if _value(label) in wanted]
        if not chosen:
            raise InputError(
                f"the column {show(header)} never holds {given!r}; it holds {listing(labels)}.",
                "In {event} give the value that says that the move happened.",
                place=place,
            )
        return Flag(cells.name, [labels[code] for code in chosen], np.isin(codes, chosen))
    return None


def with_one_move(table: Table, event: Any) -> tuple[Table, Any]:
    """Give lifetimes with a flag and no states the move that it stands for, and give ``event=``."""
    columns = table.without(*table.known - {"state"}).cells.rename(columns=table.headers)
    flags = [flag for flag in find_flags(columns) if flag.named]
    flag = next(iter(flags), None) if event is None else stated_flag(table.name, columns, event)
    if flag is None:
        raise table.error(
            None,
            f"it has no 'state' column, nor a flag for an event; it has {table.listed()}.",
            "If a column says how a row ends, give its values for the event, as in {event}. If it "
            "holds the state during the row, name it with {columns}.",
            columns={"its header": "state"},
            event={"its header": 1},
        )
    said = [*words_of(flag.header).split(), *flag.values]
    dies = any(means_death(word) or word == "alive" for word in said)
    cells = columns[flag.header]
    sure = dies and flag.plain and len(flags) == 1 and len(cells.unique()) == 2
    if not event and not (sure and ("id" not in table or table.cells["id"].is_unique)):
        raise table.error(
            None,
            f"it has no 'state' column, and {show(flag.header)} holds {listing(cells.unique())}.",
            "Pass {event}, or whichever values say that the event came; or name the states with "
            "{columns}.",
            columns={"its header": "state"},
            event={
                flag.header: likely_event(table, encode(cells.astype(object))[1], flag.values[0])
            },
        )
    if "state" not in table or table.headers["state"] == flag.header:
        table = table.with_column("origin", "alive" if dies else NO_EVENT)
    table = table.with_column("destination", "dead" if dies else "event")
    table = table if "id" in table else table.with_column("id", np.arange(len(table)) + 1)
    return table, {flag.header: flag.values}


def likely_event(table: Table, labels: Iterable[Any], default: Any) -> Any:
    """Give the label that means death, in itself or by a key such as ``0 = died`` in a note."""
    meaning = dict(re.findall(r"(\w+) ?= ?(\w+)", f"{table.title} {table.notes}".lower()))
    return next((x for x in labels if means_death(meaning.get(_value(x), x))), default)


def _value(label: Any) -> str:
    text = str(label).strip().lower().removesuffix(".0")
    return {"true": "1", "false": "0"}.get(text, text)


def flag_of_possible_moves(place: str, columns: pd.DataFrame, episode: np.ndarray) -> Flag | None:
    """Find the column that picks at most one row of each episode, as in mstate's long form."""
    rows = np.bincount(episode)
    picking = []
    for flag in find_flags(columns):
        picked = np.bincount(episode, flag.on)
        if picked.max() == 1 and picked[rows > 1].any():
            picking.append(flag)
    named = [flag for flag in picking if flag.named]
    if len(named) == 1 and named[0].plain:
        return named[0]
    for flag in named or picking:
        raise InputError(
            "there is a row for each possible move of an episode.",
            "Say which column tells the move that happened, as in {}.",
            flag.option,
            place=place,
        )
    return None


def question_flags(
    place: str, columns: pd.DataFrame, moves: "Episodes", *, refuse: bool = True
) -> None:
    """Ask about a column that may say that some of the stated moves did not happen."""
    stated = moves.destination >= 0
    following = np.where(moves.continued, np.roll(moves.origin, -1), -1)
    censors = not stated.all()
    proven = stated & (following == moves.destination)
    disproven = stated & (following == moves.origin)
    for flag in sorted(find_flags(columns), key=lambda flag: not flag.named):
        if _is_constant(flag.on[stated]) or not _is_constant(flag.on[proven]):
            continue
        repeats = _follows_from(flag.on[stated], moves.destination[stated])
        if repeats:
            # Such as 'died', which repeats the destination. A destination that is never on
            # and never left, where nobody is censored, may itself be the code for censoring.
            final = np.setdiff1d(moves.destination[stated & ~flag.on], moves.origin)
            if censors or not flag.named or all(names_outcome(moves.states[at]) for at in final):
                continue
        explained = censors or _follows_from(flag.on, moves.origin)
        if explained and not (flag.named and flag.plain) and not disproven.any():
            continue
        cause = (
            f"the column {show(flag.header)} seems to say which episodes are censored, but every "
            "destination counts as a move."
        )
        remedy = Remedy(
            "If it does, read the histories with {}, or whichever value says that the move "
            "happened; if not, with {event}.",
            flag.option,
            event={},
        )
        certain = flag.plain and _ONLY_A_FLAG.fullmatch(str(flag.header).lower())
        if refuse and certain and not censors and not repeats:
            raise InputError(cause, remedy, place=place)
        warn(cause, remedy, place=place)
        return


def question_visit_flags(
    place: str, columns: pd.DataFrame, person: np.ndarray, final: np.ndarray
) -> None:
    """Warn of a column that marks deaths or dropouts which the states do not show.

    Rows are sorted by person and age, and `final` marks those in an absorbing state.
    """
    last = np.diff(person, append=-1) != 0
    long_records = np.bincount(person)[person] > 2
    for flag in find_flags(columns):
        for marked in (flag.on, ~flag.on):
            if (marked & ~last).any() or marked[last].all() or final[marked].any():
                continue
            if not flag.named and (marked & long_records).sum() < 5:
                continue
            warn(
                f"the column {show(flag.header)} changes only on some people's last rows, as a "
                "flag for death or dropout would, but only the state is read.",
                "Write a death as a state, and empty the state of somebody who was not seen. If "
                "the states are right, pass {censored}, or ignore the column with {columns}.",
                censored=[],
                columns={flag.header: None},
                place=place,
            )
            return


def _is_constant(on: np.ndarray) -> bool:
    return bool(on.all() or not on.any())


def _follows_from(on: np.ndarray, state: np.ndarray) -> bool:
    return not np.isin(np.unique(state[on]), state[~on]).any()


def yes_or_no(cells: pd.Categorical) -> tuple[np.ndarray, np.ndarray]:
    """Mark the cells that say yes, and those that say no."""
    values = [_value(label) for label in cells.categories] + [""]
    yes = [value in _YES or means_death(value) for value in values]
    no = [value in _NO or bool(_NO_EVENT.fullmatch(value)) for value in values]
    return np.array(yes)[cells.codes], np.array(no)[cells.codes]
