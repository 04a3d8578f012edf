"""The usual rules for a(0) and a(1-4), from the infant death rate m(0)."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from ...core.errors import InputError, check_choice, show
from ...core.remedies import Code, Option
from ...core.schema import MALE_SHARE

Sex: TypeAlias = str | Mapping[Any, str] | None


class _Line(NamedTuple):
    """``intercept + slope * m(0)``, for m(0) under `below`."""

    below: float
    intercept: float
    slope: float = 0


#: Coale and Demeny's rule is as adapted to m(0) by Preston, Heuveline and Guillot (2001, table
#: 3.3). Andreev and Kingkade's (2015) is that of the Human Mortality Database.
_FIRST_YEAR = {
    "coale_demeny": {
        "female": [_Line(0.107, 0.053, 2.800), _Line(math.inf, 0.350)],
        "male": [_Line(0.107, 0.045, 2.684), _Line(math.inf, 0.330)],
    },
    "andreev_kingkade": {
        "female": [
            _Line(0.01724, 0.14903, -2.05527),
            _Line(0.06891, 0.04667, 3.88089),
            _Line(math.inf, 0.31411),
        ],
        "male": [
            _Line(0.02300, 0.14929, -1.99545),
            _Line(0.08307, 0.02832, 3.26021),
            _Line(math.inf, 0.29915),
        ],
    },
}
#: Coale and Demeny's. Andreev and Kingkade give none.
_ONE_TO_FOUR = {
    "female": [_Line(0.107, 1.522, -1.518), _Line(math.inf, 1.361)],
    "male": [_Line(0.107, 1.651, -2.816), _Line(math.inf, 1.352)],
}
_ROUNDS = 12


def with_infant_rule(
    ax: xr.DataArray, risk: xr.DataArray, ends: np.ndarray, rule: str, sex: Sex, probability: bool
) -> xr.DataArray:
    """Replace a(0), and a(1-4) if that is an interval. `risk` is m, or q, from all causes."""
    check_choice("infant rule", rule, _FIRST_YEAR)
    ages = risk["age"].values
    if ages[0] > 0 and (ages[0], ends[0]) != (1, 5):
        return ax
    if (ages[0], ends[0]) != (0, 1):
        raise InputError(
            f"The infant rules need an interval from age 0 to 1, and the first here is from "
            f"{show(ages[0])} to {show(ends[0])}.",
            "Leave out {infant}, and give a(x) with {ax}.",
        )
    male = _male_share(risk, sex)

    def follow(lines: dict[str, list[_Line]], rate: xr.DataArray) -> xr.DataArray:
        return male * _value(lines["male"], rate) + (1 - male) * _value(lines["female"], rate)

    rate = first = risk.isel(age=0, drop=True)
    for _ in range(_ROUNDS if probability else 0):  # m(0) follows from q(0) and a(0) itself
        rate = first / (1 - (1 - follow(_FIRST_YEAR[rule], rate)) * first)
    ax = ax.where(ax["age"] != 0, follow(_FIRST_YEAR[rule], rate))
    if len(ages) > 1 and ends[1] == 5:
        ax = ax.where(ax["age"] != 1, follow(_ONE_TO_FOUR, rate))
    return ax


def _value(lines: list[_Line], rate: xr.DataArray) -> xr.DataArray:
    def piecewise(rate: np.ndarray) -> np.ndarray:
        applies = [rate < line.below for line in lines]
        return np.select(applies, [line.intercept + line.slope * rate for line in lines], np.nan)

    return xr.apply_ufunc(piecewise, rate, dask="parallelized", output_dtypes=[float])


def _male_share(risk: xr.DataArray, sex: Sex) -> xr.DataArray:
    """Give the weight of the men's rule, from the option or from the coordinate ``sex``."""
    if sex is not None and not isinstance(sex, Mapping):
        check_choice("sex", sex, ["female", "male", "both"])
        return xr.DataArray(MALE_SHARE[sex])
    name = next((name for name in ("sex", "gender") if name in risk.coords), None)
    if name is None:
        raise InputError(
            "The infant rules differ by sex, and the rates have no coordinate 'sex'.",
            "Pass {}, {} or {}.",
            *(Option("sex", own) for own in ("female", "male", "both")),
        )
    meanings = {str(label): meaning for label, meaning in (sex or {}).items()}
    labels = risk[name].compute()
    shares = []
    for label in labels.values.ravel():
        word = str(meanings.get(str(label), label)).strip().lower()
        if word not in MALE_SHARE:
            raise InputError(
                f"It is not clear which infant rule suits the {name} {show(label)}.",
                "Say what each label means, as in {}.",
                Code('sex={1: "male", 2: "female"}'),
            )
        shares.append(MALE_SHARE[word])
    return labels.copy(data=np.reshape(shares, labels.shape))
