"""Whether an array holds rates or probabilities."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from .errors import InputError, show, warn
from .fingerprint import Fingerprint, Likeness, compare
from .record import KIND, PROBABILITY, RATE, UNCHANGED, Record, stating
from .remedies import Code, Remedy
from .schema import AGE_END, STEP_WIDTH

#: The user's word for each kind.
PLURALS = {RATE: "rates", PROBABILITY: "probabilities"}

_LIKE_PROBABILITY = re.compile(r".*prob(abilit.*|s)?|n?qx?", re.IGNORECASE)
_SAY_WHICH = Remedy(
    "Say which it holds with {} or {kind}.", stating(kind="probabilities"), kind="rates"
)


def likeness_of(array: xr.DataArray, record: Record, fingerprint: Fingerprint | None) -> Likeness:
    """Compare an array's values, by their `fingerprint`, with those on record."""
    if fingerprint is None or record.fingerprint is None:
        return Likeness.SAME if UNCHANGED in array.encoding else Likeness.UNKNOWN
    precision = 1e-6 if array.dtype == np.float32 else 1e-11
    return compare(record.fingerprint, fingerprint, record.kind == PROBABILITY, precision)


def kind_of(array: xr.DataArray, record: Record, likeness: Likeness, from_pandas: bool) -> str:
    """Decide from the name, the record and the values, and warn where they disagree.

    The names "rate" and "probability" are the user's word, unless the values show that a
    conversion has inherited them. Any other array holds rates, unless it came from probabilities.
    """
    name = _name(array)
    converted = likeness is Likeness.CONVERTED
    if converted and record.kind == (name if name in PLURALS else RATE):
        raise conversion_error(str(record.kind))
    if likeness is Likeness.MIXED:
        warn_of_mixture()
    if name in PLURALS:
        return str(name)

    description = str(array.attrs.get("long_name"))
    if description == "transition rate":  # a Dataset's rates share labels with its probabilities
        return RATE
    nameless = name is None or name in array.coords  # xr.where hands on its condition's name
    if record.kind == PROBABILITY:
        if likeness is Likeness.SAME:
            return PROBABILITY
        if converted:
            return RATE
        # Without the array's own attribute, other values may merely have borrowed the labels.
        if not nameless or (KIND not in array.attrs and PROBABILITY not in description):
            warn(
                "This schedule has the labels of probabilities, but neither their name nor their "
                "values, so it is taken as rates.",
                _SAY_WHICH,
            )
            return RATE
        if likeness is Likeness.FLAT:
            return PROBABILITY
    traces = record.kind == PROBABILITY or PROBABILITY in description or STEP_WIDTH in array.coords
    if nameless and traces:
        warn(
            "This schedule was calculated from probabilities and has lost its name. It is taken as "
            "probabilities.",
            "{} For a scenario, use {scale_risks()}.",
            _SAY_WHICH,
        )
        return PROBABILITY
    stripped = name not in ("events", "exposure") and (from_pandas or _is_stripped(array))
    if record.kind is None and (stripped or name in array.coords):
        warn("This schedule has lost its name, so it is taken as rates.", _SAY_WHICH)
    elif isinstance(name, str) and _LIKE_PROBABILITY.fullmatch(name):
        warn(f"This schedule is named {show(name)}, but is taken as rates.", _SAY_WHICH)
    return RATE


def _is_stripped(array: xr.DataArray) -> bool:
    """Tell an array that was written to a file with its ``age_end``, but with no attributes."""
    ends = array.coords.variables.get(AGE_END)
    return ends is not None and "dtype" in ends.encoding and not ends.attrs


def _name(array: xr.DataArray) -> Hashable:
    """Give the array's name, also where ``Dataset.to_dataarray`` has made it a label."""
    if array.name in PLURALS or "variable" not in array.coords:
        return array.name
    names = set(array["variable"].values.ravel().tolist())
    if names >= set(PLURALS):
        raise InputError(
            "The schedule joins rates and probabilities along 'variable'.",
            "Select one of them, as in {}.",
            Code('.sel(variable="rate")'),
        )
    return names.pop() if len(names) == 1 and names <= set(PLURALS) else array.name


def conversion_error(kind: str) -> InputError:
    """Word the refusal of converted values that still pass for `kind`."""
    was, now = PLURALS[kind], PLURALS[RATE if kind == PROBABILITY else PROBABILITY]
    return InputError(
        f"The values of this schedule are {now}, converted from {was}, but it is still marked as "
        f"{was}.",
        "Convert with {}, or say what it holds with {}.",
        Code(f"mx.to_{now}"),
        stating(kind=now),
    )


def warn_of_mixture() -> None:
    """Warn of an array that holds both rates and the probabilities that they give."""
    warn(
        "Some of this schedule's values are rates and others are probabilities, as after a join "
        "of the two, and all are taken as one kind.",
        "Convert one part before joining, with {} or {}.",
        Code("mx.to_rates"),
        Code("mx.to_probabilities"),
    )
