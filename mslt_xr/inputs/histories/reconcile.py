"""Checking event histories against whatever else their file says of the same people."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import listing, show
from ...core.remedies import Option, Remedy
from ..sheets.accounting import report_units
from ..sheets.headers import words_of
from ..sheets.table import Table
from ..state_labels import means_death
from .episodes import COLUMNS, Episodes, sort_histories
from .flags import find_flags
from .layout import TIME_WORDS, Layout, event_in
from .spans import Spans
from .times import PER_YEAR, UNITS, Clock

_LENGTH = re.compile(r".*\b(length|dur|duration|sojourn|time|exposure|years|months|weeks|days)\b.*")
_OF_RECORD = re.compile(r"record(?!.?(id|n))|valid|flag|status|note|comment", re.I)
_VOID = {"deleted", "void", "invalid", "duplicate", "excluded", "entered in error"}
_DEATH_DATE = re.compile(r"dod|dodth|(d|dt|date|age)?(death|dth)(dt|date|age|time)?")


def question_lengths(table: Table, spans: Spans, others: Mapping[Any, Any], clock: Clock) -> None:
    """Warn where one of the `others` gives the length of most rows, but not that of all."""
    names = [name for name in table.unused() if _LENGTH.fullmatch(words_of(name))]
    for name in names if spans.end is not None else ():
        stated = np.asarray(others.get(table.headers[name], ""))
        if name == "time_in_state" or stated.dtype.kind not in "fiu":
            continue
        for unit, per_year in PER_YEAR.items():
            excess = stated - (spans.end - spans.start) * per_year
            agrees = np.abs(excess) < 0.011 + 0.002 * stated
            if agrees.mean() > 0.7 and (wrong := np.flatnonzero(np.abs(excess) > 1)).size:
                table.warn(
                    f"{table.shown(name)} is the {unit} from start to end on most rows, but not on "
                    f"{table.line(wrong[0])} ({len(wrong):,} in all). Its own value is not used.",
                    "Correct whichever is wrong, or ignore the column with {}.",
                    table.naming(name, None),
                )
            elif (np.abs(excess - 1) < 1e-6).all() and clock.end_included is None:
                table.warn(
                    f"{table.shown(name)} is one more than the {unit} from start to end.",
                    "If a row's end is the last {} that it covers, pass {}; if not, {}.",
                    unit[:-1],
                    Option("end_included", True),
                    Option("end_included", False),
                )


def question_deaths(
    table: Table, histories: pd.DataFrame, episodes: Episodes | None, *, flags: bool
) -> None:
    """Warn where another column says that people died whose histories end in a live state.

    With `flags`, columns of yes and no are looked at as well as times of death.
    """
    others = histories.iloc[:, len(COLUMNS) :]
    chosen = [table.headers[name] for name in table.chosen] + list(table.chosen)
    others = others.drop(columns=chosen, errors="ignore")
    marks = {}  # for each column, its rows of the dead, and how many of them may be explained
    for flag in find_flags(others) if flags else ():
        words = [*words_of(flag.header).split()[:1], *flag.values]
        if flag.named and flag.plain and any(map(means_death, words)):
            marks[flag.header] = flag.on, 0.0
    for header, cells in others.items():
        event = event_in(str(header), TIME_WORDS) or ""
        if (means_death(event) and " " not in event) or _DEATH_DATE.fullmatch(words_of(header)):
            given = (cells.notna() & ~cells.isin(["", "NA", ".", 0, 1])).to_numpy(bool)
            if not given.all():
                marks[header] = given, 0.5  # some die after observation has ended
    if not marks:
        return
    episodes = episodes or sort_histories(histories)
    absorbed = np.bincount(episodes.person, episodes.destination >= episodes.live) > 0
    for header, (marked, share) in marks.items():
        dead = np.bincount(episodes.person, marked[episodes.rows]) > 0
        if (dead & ~absorbed).sum() > share * dead.sum():
            ids = histories["id"].iloc[episodes.rows[episodes.first]][dead & ~absorbed]
            table.warn(
                f"the column {show(header)} says that {dead.sum():,} people died, but the "
                f"histories of {len(ids):,} of them end in a live state (id {listing(ids, 3)}).",
                "Write each death as a move to a state such as 'dead', or ignore the column with "
                "{columns}.",
                columns={header: None},
            )


def question_unobserved(table: Table, people: np.ndarray, histories: pd.DataFrame) -> None:
    """Warn of people who are in the file, and have no episode."""
    lost = pd.Index(people).difference(histories["id"], sort=False)
    if len(lost):
        table.warn(
            f"no time is observed for {len(lost):,} of the {len(people):,} people (id "
            f"{listing(lost, 3)}), so they and any move of theirs are left out.",
            "Give the time at which each entered and left, or remove them.",
        )


def question_void_rows(table: Table) -> None:
    """Warn of rows that the file itself marks as no records."""
    for name in filter(_OF_RECORD.search, table.unused()):
        if void := _VOID.intersection(map(words_of, table.cells[name].unique())):
            cause = f"{table.shown(name)} marks rows as {listing(sorted(void))}, but they count."
            table.warn(cause, "Remove them, or confirm with {}.", table.naming(name, None))


def question_units(table: Table, layout: Layout, clock: Clock) -> None:
    """Warn where a title, a note or a column of words names a unit that was not applied."""
    times = [layout.start, layout.end, layout.length, *(event.time for event in layout.events)]
    counted = [name for name in times if name and not name.endswith("date")]
    if clock.unit is None and (counted or layout.sequence):
        applied = {clock.unit_of(table, name) for name in counted}
        constant = table.cells.iloc[:100].nunique() == 1
        units = [n for n in table.unused() if constant[n] or re.search("unit|scale", words_of(n))]
        remedy = Remedy(
            "If the times are in that unit, pass {}; if not, {unit}.", UNITS, unit="years"
        )
        if applied <= {"years"}:
            report_units(table.without(*table.cells.columns.drop(units)), (), remedy)
