"""Which of a table's remaining columns are strata."""

import re

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.remedies import Remedy
from ...core.schedule import DEATH
from ..sheets.headers import key
from ..sheets.parse_cells import is_typed
from ..sheets.table import Table
from ..state_labels import names_outcome
from .dimensions import Axis, has_age, has_duration, lower_bounds, unit_of_cells
from .header_words import STRATA, is_remark, names_duration, time_unit, words
from .life_tables import INDICATOR
from .moves import WRITE_ALIKE, Moves, twins
from .roles import SYMBOLS

MAX_STRATA = 12

_RIVAL = re.compile(
    r"(?<![a-z])(n?[qm]_?\(?[xy](?![a-z])|prob|rate|factor|scale|weight|adjust)", re.I
)
_CLOCKS = {"time", "t", "step", "cycle", "lag"}
#: Headers that may well be a time in the state, but do not say so beyond doubt.
_PERHAPS_TIME = re.compile(
    r"[duz]|tau|ts[a-z]|.*\b(los|length|service|seniority|wait\w*|\w*(dauer|duur|zeit)|temps|"
    r"tiempo|dur[ée]e|duraci[óo]n|dura[çc][ãa]o|durata|anciennet[ée]|antig[üu]edad)\b.*"
)
#: Whole numbers from 0 up to this one may be the codes of a category, as of smoking.
_HIGHEST_CODE = 4
#: Words for what is counted from 0 and is no time.
_COUNTED = {"parity", "children", "kids", "births", "order", "level", "grade", "class", "stage",
            "score", "id", "code", "index", "sample", "replicate", "rep", "run", "sim", "boot",
            "simulation", "iteration", "number", "no", "n", "income", "quintile", "decile", "bmi",
            "edu", "educ", "schooling", "model", "variant", *STRATA}  # fmt: skip


def strata_axes(table: Table, moves: Moves, cell: list[np.ndarray]) -> list[Axis]:
    """Choose the strata among the remaining columns; `cell` holds the other codes of each row.

    A column with a usual name, or one named in ``columns=``, is a stratum. Another is one only
    if it tells rows apart that would otherwise be duplicates, and holds labels that recur.
    """
    spare = [name for name in table.cells.columns if name not in table.known | moves.columns]
    if not has_age(table):
        _check_ageless(table, spare)
    cells = _distinct(cell)
    axes: dict[str, Axis] = {}
    usual = [name for name in spare if name in table.chosen or key(name) in STRATA]
    spare = [
        name for name in spare if name in usual or not (is_remark(name) or table.blank(name).all())
    ]
    for name in spare:
        axis = _stratum(table, name)
        if name in usual:
            remedy = "Repeat the label on every row. If pandas lost 'NA', pass the file itself."
            table.refuse(axis.codes < 0, name, "must name a stratum.", remedy)
        elif not _is_plausible(axis, cells):
            continue
        axes[name] = axis

    def count(names: list[str]) -> int:
        return _distinct([*cell, *(axes[name].codes for name in names)])

    kept, rows = list(axes), count(list(axes))
    for name in sorted(axes, key=lambda name: (name in usual, -len(axes[name].labels))):
        others = [other for other in kept if other != name]
        if name in table.chosen or (name in usual and len(axes[name].labels) == 1):
            continue
        # A usual name goes only where other strata imply it, as regions imply their country.
        codes = [axes[other].codes for other in others]
        implied = bool(others) and _distinct([*codes, axes[name].codes]) == _distinct(codes)
        if implied if name in usual else count(others) == rows:
            kept = others
    # A published life table has many columns, of which only a second measure needs a word.
    symbols = [name for name in table.known & {*SYMBOLS.values()} if table.is_given(name)]
    published = len(symbols) > 1 or INDICATOR in table.uses.values()
    for name in spare:
        if name in kept:
            table.use(name, "stratum")
            if alike := twins(axes[name].labels.tolist()):
                table.warn(f"{table.shown(name)} has the labels {alike}", WRITE_ALIKE)
            if name not in usual:
                _check_no_time(table, name)
        elif not published or _RIVAL.search(name):
            _leave_out(table, moves, name)
    if len(kept) > MAX_STRATA or len({axes[name].name for name in kept}) < len(kept):
        cause = (
            f"it has the strata {kept}. There can be {MAX_STRATA} at most, with different names."
        )
        raise InputError(cause, "Rename or ignore some with {columns}.")
    return [axes[name] for name in kept]


def _distinct(codes: list[np.ndarray]) -> int:
    """Count the different rows that these columns of codes make."""
    return len(pd.DataFrame(dict(enumerate(codes))).drop_duplicates())


def _check_ageless(table: Table, spare: list[str]) -> None:
    """No age means all ages, unless a column that we do not know may hold them."""
    for name in spare:
        if name in table.chosen or key(name) in STRATA - {"year", "period"} or is_remark(name):
            continue
        labels = table.labels(name).categories.astype(str)
        figures = labels.str.contains(r"(?<![\d.])\d{1,3}(?!\d)")
        if 2 * figures.sum() > len(labels):
            raise InputError(
                "it has no 'age' column.",
                "If {} is that, pass {}. If the values hold at all ages, name it 'duration', or a "
                "stratum with {}, or ignore it with {}.",
                table.shown(name),
                *(table.naming(name, ours) for ours in ("age", table.headers[name], None)),
            )


def _check_no_time(table: Table, name: str) -> None:
    """Ask about a stratum that looks like time in state or like age.

    Where its header and its labels both say so, that is an error. One of them gives a warning.
    """
    bounds, said = lower_bounds(table, name), set(words(name))
    if bounds is None or np.nanmax(bounds) > 1500:
        return
    steps = np.unique(bounds[~np.isnan(bounds)])
    unit = time_unit(name) or unit_of_cells(table, name)
    # Beside a duration, only a second age could be mistaken for a stratum.
    counts_other = bool((said - {"year", "period"}) & _COUNTED) and not names_duration(name)
    open_to_doubt = not counts_other and not has_duration(table)
    timed = open_to_doubt and bool(unit or said & _CLOCKS or names_duration(name))
    ladder = open_to_doubt and steps[0] == 0 and steps[-1] > 1
    hinted = open_to_doubt and _PERHAPS_TIME.fullmatch(" ".join(words(name)))
    codes = set(table.labels(name).categories) <= set(range(_HIGHEST_CODE + 1))
    if not (timed or (hinted and steps[-1] > 1) or (ladder and not codes) or "age" in said):
        return
    ours = "duration" if unit in (None, "years") else f"duration_{unit}"
    hints = " for years, or 'duration_months', 'duration_weeks' or 'duration_days'" * (not unit)
    hints += ", and count it from 0" * int(steps[0] == 1)
    what, way = "time in the state", Remedy("pass {}{}", table.naming(name, ours), hints)
    if "age" in said and not names_duration(name):
        what, way = "an age", Remedy("give either 'age' or 'entry_age', with 'duration'")
    cause = f"the column {table.shown(name)} looks like {what}."
    remedy = "If it is, {}. To make it a stratum, with a separate table for each label, pass {}."
    message = cause, remedy, way, table.naming(name, table.headers[name])
    only_time = names_duration(name) or len(said) == 1
    if timed and only_time and (ladder or (steps[0] <= 1 and names_duration(name) and unit)):
        raise InputError(*message)
    table.warn(*message)


def _stratum(table: Table, name: str) -> Axis:
    found = table.labels(name)
    labels, codes = found.categories, found.codes.astype(np.int64)
    if not is_typed(labels.to_series()):
        text = labels.str.replace(",", ".")
        if text.str.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?").all() and len(text):
            numbers = text.astype(float)
            labels = numbers if numbers.is_unique and text.str.len().max() < 20 else labels
    if is_typed(labels.to_series()):
        order = labels.argsort()
        labels, codes = labels[order], np.append(np.argsort(order), -1)[codes]
    values = labels.to_numpy() if is_typed(labels.to_series()) else np.array(labels.tolist())
    return Axis(name if name in table.chosen else name.lower(), values, codes)


def _is_plausible(axis: Axis, cells: int) -> bool:
    """Ask that every row has a label and that each label covers a fair share of the table."""
    if (axis.codes < 0).any() or axis.name.startswith("unnamed"):
        return False
    rows = np.bincount(axis.codes)
    return bool(rows.min() >= min(2, cells) and rows.mean() >= cells / 4)


def _leave_out(table: Table, moves: Moves, name: str) -> None:
    column, header = f"the column {table.shown(name)}", table.headers[name]
    ignore = Remedy("or ignore it with {}.", table.naming(name, None))
    if moves.form == "long" and key(name) in DEATH and table.is_given("destination"):
        remedy = "Give deaths as rows with the destination 'dead', {}"
        raise InputError(f"it has {column} beside 'destination'.", remedy, ignore)
    if "lx" in table and names_outcome(name):
        cause = f"{column} is not used, as the exits do not add up to the fall in survivors."
        table.warn(
            cause, "Name each cause, as in {}, {}", table.naming(name, f"to_{header}"), ignore
        )
        return
    labels = table.labels(name).categories.astype(str)
    numbers = labels.str.fullmatch(r"[-+]?[.,]?[0-9][-+0-9.,eE% ]*").any()
    if moves.form != "long" and key(name) not in STRATA and numbers:
        cause = f"{column} holds numbers, but is not a move or a stratum that we recognise."
        example = table.naming(name, f"to_{header}" if moves.form == "destination" else "H->U")
        raise InputError(cause, "Name it, as in {}, {}", example, ignore)
    cause = f"{column} is not needed as a stratum and is left out."
    table.warn(cause, "Keep it with {}, {}", table.naming(name, header), ignore)
