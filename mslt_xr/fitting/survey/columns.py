"""The columns of a survey design, as checked plain arrays."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, first_bad, show
from ...core.remedies import Option
from ...inputs.histories.person_columns import column, encode, whose


def named_column(records: pd.DataFrame, name: Any, option: str) -> pd.Series:
    """Give the column that an option names."""
    if not isinstance(name, Hashable):
        raise InputError(
            f"A {type(name).__name__} is no name of a column.",
            "Add the values as a column, and name it in {}.",
            Option(option),
        )
    return column(records, name)


def read_weights(
    records: pd.DataFrame, name: Any, needed: np.ndarray, signed: bool = False
) -> np.ndarray:
    """Give a column of weights, with 0 in the rows that are not needed."""
    cells = named_column(records, name, "weights")
    weights = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    unusable = ~(np.isfinite(weights) & ((weights >= 0) | signed))
    if (row := first_bad(needed & unusable)) is not None:
        value = "empty" if pd.isna(cells.iloc[row]) else show(cells.iloc[row])
        raise InputError(
            f"The weight {show(name)} of {whose(records, row)} is {value}; weights are finite "
            "numbers and not negative.",
            "Correct it, or set it to 0 to leave the row out.",
        )
    return np.where(needed, weights, 0.0)


def read_marks(records: pd.DataFrame, name: Any, option: str, needed: np.ndarray) -> np.ndarray:
    """Read a column of yes and no, which the needed rows must have."""
    codes, labels = encode(named_column(records, name, option))
    words = [str(label).casefold() for label in labels]
    yes = np.array([word in ("true", "1") for word in words] + [False])[codes]
    no = np.array([word in ("false", "0") for word in words] + [False])[codes]
    if (row := first_bad(needed & ~yes & ~no)) is not None:
        value = "empty" if codes[row] < 0 else show(labels[codes[row]])
        raise InputError(
            f"The {show(name)} of {whose(records, row)} is {value}.",
            "{} names a column that is true or 1 in the rows that it means, and false or 0 in the "
            "others.",
            Option(option),
        )
    return yes


def read_domain(records: pd.DataFrame, name: Any, needed: np.ndarray) -> np.ndarray:
    """Mark the needed rows that are in the domain."""
    if not (inside := needed & read_marks(records, name, "domain", needed)).any():
        raise InputError(f"No usable row is in the domain {show(name)}.", "Check that column.")
    return inside


def read_groups(
    records: pd.DataFrame, name: Any, option: str, needed: np.ndarray, whole_persons: bool
) -> tuple[np.ndarray, list[Any]]:
    """Give the codes and labels of clusters or strata. An empty cell takes the person's own."""
    codes, labels = encode(named_column(records, name, option))
    if "id" in records.columns and name != "id":
        person, people = pd.factorize(records["id"])
        own = np.full(len(people), -1)
        own[person[codes >= 0]] = codes[codes >= 0]
        differs = (codes >= 0) & (codes != own[person])
        if (row := first_bad(differs & whole_persons)) is not None:
            raise InputError(
                f"The {show(name)} of {whose(records, row)} changes.",
                "Whole persons are sampled, so give each the one in which they entered the survey.",
            )
        if whole_persons or not (needed & (codes < 0) & np.isin(person, person[differs])).any():
            codes = np.where(codes < 0, own[person], codes)
    if (row := first_bad(needed & (codes < 0))) is not None:
        raise InputError(
            f"The {show(name)} of {whose(records, row)} is empty.",
            "Fill it in, or give that person the weight 0.",
        )
    return codes, labels
