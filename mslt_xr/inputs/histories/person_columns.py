"""Columns of person-level records, histories and panels alike, as checked plain arrays."""

import contextlib
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, first_bad, listing, show, warn
from ...core.schedule import MAX_STATES, label_array
from ...core.schema import AGE_END, SCHEDULE_DIMS
from ..sheets.headers import key, words_of
from ..sheets.parse_cells import DASHES, MISSING, as_text, is_typed
from ..sheets.table import Table

#: Headers that histories and panels share.
SYNONYMS = {
    "id": [
        "person",
        "person_id",
        "pid",
        "subject",
        "subject_id",
        "patient",
        "patient_id",
        "lex.id",
    ],
    "state": ["status"],
    "time_in_state": [],
}
#: Cells that stand for no state. "none" is left out: it often names one, as in no treatment.
NO_STATE = {*MISSING, *DASHES} - {"none"}

_TOTAL = re.compile(r"(grand |sub ?)?(totals?|sum)( .*)?|all|mean|average")
_FREQUENCY = re.compile(
    r"n|freq(uency)?|counts?|f ?weights?|"
    r"((n|number|no)( of)? )?(persons|people|cases|respondents)|number|pop(ulation)?"
)


def read_ids(table: Table) -> np.ndarray:
    """Read the ids, which must all be there and be those of persons."""
    ids = table.labels("id", fold=False, missing=["na", "nan", "."])
    table.refuse(ids.codes < 0, "id", "is no id.", "Every row needs one; fill it in.")
    table.use("id", "the person")
    _refuse_totals(table, ids)
    return np.asarray(ids)


def _refuse_totals(table: Table, ids: pd.Categorical) -> None:
    """Find a row without a state whose id is a word for a total, or the one word among numbers."""
    if is_typed(pd.Series(ids.categories)):
        return
    labels = as_text(pd.Series(ids.categories))
    worded = ~labels.str.contains("[0-9]").to_numpy(bool)
    stateless = worded[ids.codes]
    for name in [name for name in ("origin", "state") if name in table and table.is_given(name)][
        :1
    ]:
        cells = as_text(table.cells[name][stateless]).str.lower()
        stateless[stateless] = (cells.isin(NO_STATE) | cells.str.fullmatch(_TOTAL)).to_numpy(bool)
    for row in np.flatnonzero(stateless):
        alone = worded.sum() == 1 < len(labels) and (ids.codes == ids.codes[row]).sum() == 1
        if _TOTAL.fullmatch(words_of(ids[row])) or (alone and row == len(table) - 1):
            raise table.error(row, f"this is a row of totals ({show(ids[row])}).", "Remove it.")


def read_covariates(table: Table, used: Collection[str]) -> dict[str, Any]:
    """Read the other columns under their own headers, as numbers where they all are."""
    columns: dict[str, Any] = {}
    for name in table.cells.columns.drop(list(used), errors="ignore"):
        cells = table.cells[name]
        if name == "time_in_state":
            columns[name] = table.numbers(name, grouping=False)
            continue
        header = name if name in table.chosen else table.headers[name]
        if is_typed(cells) or cells.dtype == "category":
            columns[header] = cells.array
            continue
        labels = table.labels(name)
        columns[header] = np.asarray(labels)
        text = pd.Series(labels.categories)
        if not is_typed(text) and not as_text(text).str.fullmatch("0[0-9]+").any():
            with contextlib.suppress(InputError):
                if not np.isnan(values := table.numbers(name)).all():
                    columns[header] = values
    return columns


def column(records: pd.DataFrame, name: Hashable) -> pd.Series:
    """Give one column, in any letter case, or say which there are."""
    found = [other for other in records.columns if other == name]
    found = found or [other for other in records.columns if key(other) == key(name)]
    if len(found) > 1:
        raise InputError(
            f"There are {len(found)} columns called {show(name)}.", "Keep one of them."
        )
    if not found:
        raise InputError(
            f"There is no column {show(name)} among {listing(records.columns)}.",
            "Rename one, or correct the name.",
        )
    return records[found[0]]


def whose(records: pd.DataFrame, row: Any) -> str:
    """Name the person in a row, or the row if there are no ids."""
    if "id" not in records:
        return f"{records.index.name or 'row'} {show(records.index[int(row)])}"
    return f"id {show(records['id'].iloc[int(row)])}"


def numbers(records: pd.DataFrame, name: Hashable) -> np.ndarray:
    """Give a numeric column as floats, with NaN where it is empty."""
    values = column(records, name).infer_objects()
    if values.dtype.kind not in "fiub" and values.notna().any():
        unreadable = pd.to_numeric(as_text(values), errors="coerce").isna().to_numpy()
        row = (values.notna().to_numpy() * (1 + unreadable)).argmax()
        raise InputError(
            f"The column {show(name)} holds {values.dtype} values, such as "
            f"{show(values.iloc[row])} for {whose(records, row)}.",
            "Convert it to numbers.",
        )
    return values.to_numpy(dtype=float, na_value=np.nan)


def weights_of(records: pd.DataFrame, name: Hashable | None) -> np.ndarray:
    """Give each row's weight."""
    if name is None:
        return np.ones(len(records))
    if not isinstance(name, Hashable):
        raise InputError("The weights are no column.", "{weights} takes the name of a column.")
    weights = numbers(records, name)
    if (row := first_bad(~(np.isfinite(weights) & (weights >= 0)))) is not None:
        raise InputError(
            f"The weight {show(name)} of {whose(records, row)} is {show(weights[row])}; weights "
            "are finite and not negative.",
            "Correct it, or set it to 0 to leave the row out.",
        )
    return weights


def question_frequencies(records: pd.DataFrame) -> None:
    """Warn of a column that seems to say how many people each row stands for, and is not used."""
    for name, cells in records.items():
        if _FREQUENCY.fullmatch(words_of(name)) and cells.dtype.kind in "fiu" and cells.max() > 1:
            if "id" in records and (cells == records.groupby("id").cumcount() + 1).all():
                continue  # it numbers a person's rows
            warn(
                f"The column {show(name)} may say how many people each row stands for, but every "
                "row counts as one.",
                "If so, pass {weights}; if not, leave the column out.",
                weights=name,
            )


def encode(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Give codes, -1 where empty, and the labels in use: in a categorical's order, else sorted.

    A whole number is an integer, also in a column that empty cells have turned into floats.
    """
    codes, found = pd.factorize(values, sort=True)
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in found.tolist()]
    if "" in labels:
        blank = labels.index("")
        codes = np.where(codes == blank, -1, codes - (codes > blank))
        labels.remove("")
    return codes, labels


def groups_of(records: pd.DataFrame, name: Hashable) -> tuple[np.ndarray, list[Any]]:
    """Encode a column that must be filled in every row."""
    codes, labels = encode(column(records, name))
    if (row := first_bad(codes < 0)) is not None:
        raise InputError(
            f"The {show(name)} of {whose(records, row)} is empty.",
            "Fill it in, give it a label such as 'unknown', or drop it.",
        )
    return codes, labels


def strata_by(
    records: pd.DataFrame, by: Any, taken: Collection[str]
) -> tuple[dict[str, Any], np.ndarray]:
    """Give the labels of the columns in `by`, and each row's flat position among them."""
    labels: dict[str, Any] = {}
    stratum = np.zeros(len(records), np.int64)
    for name in listed(by):
        if name in (*SCHEDULE_DIMS, AGE_END, *taken, *labels):
            raise InputError(
                f"The strata cannot hold {show(name)}: that name is taken.", "Rename it."
            )
        codes, found = groups_of(records, name)
        labels[name] = label_array(found)
        stratum = stratum * len(found) + codes
    return labels, stratum


def listed(given: Any) -> list[Any]:
    """Give an option that is None, one label or several as a list."""
    if hasattr(given, "shape"):
        given = np.asarray(given).tolist()
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [] if given is None else [given]
    return [value.item() if isinstance(value, np.generic) else value for value in given]


def check_states(states: Iterable[Any]) -> None:
    """Refuse too many states, and two spellings of one."""
    states = list(states)
    if len(states) > MAX_STATES:
        raise InputError(
            f"There are {len(states)} states ({listing(states, 4)}) and the limit is {MAX_STATES}.",
            "Check that the columns hold states, or merge some.",
        )
    spellings: dict[str, Any] = {}
    for state in states:
        plain = unicodedata.normalize("NFKC", str(state)).strip().rstrip(".").casefold()
        if (twin := spellings.setdefault(plain, state)) != state:
            raise InputError(
                f"The states {show(twin)} and {show(state)} differ only in case, spacing, "
                "punctuation or type.",
                "Write them alike.",
            )


def recode(codes: np.ndarray, labels: list[Any], states: list[Any]) -> np.ndarray:
    """Turn codes of `labels` into codes of `states`, and -1 where there is none."""
    table = [states.index(label) if label in states else -1 for label in labels]
    return np.array([*table, -1], dtype=np.int16)[codes]
