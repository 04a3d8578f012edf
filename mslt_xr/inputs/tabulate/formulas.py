"""Calling one move's formula, checking what it gives, and taking its means."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ...core.checks import first_cell, strata_labels, stratum_at
from ...core.errors import InputError, show, warn_of_accuracy
from ...core.remedies import Code
from ...core.schema import SCHEDULE_DIMS
from ..intervals import Intervals, year_labels
from .quadrature import cell_means

_AXES = ("age", "duration")
_POINT = "point_in_cell"
#: Where a formula is tried, to see whether it changes in a schedule that has no durations.
_TRIAL_DURATIONS = np.array([1e-6, 0.01, 0.1, 0.4, 0.9, 1.5, 3, 7, 15, 40, 100])
#: An open age that starts here holds too few years for the course of its rates to matter.
_FEW_SURVIVE = 100
#: The relative change, ten years into the rest of an open age, that is worth a warning.
_CHANGE = 0.25
#: Two moments of a period give the mean of a trend of 10% over it to 2e-8.
_GAUSS = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_KEEP_LABELS = Code("To keep labels, use xr.where for np.where, and age.copy(data=np.interp(...))")


class Formula:
    """The rate of one move: a function of age and duration, a number, or labelled numbers."""

    def __init__(
        self, move: tuple[Any, Any], rate: Any, first_age: float, years: np.ndarray | None
    ) -> None:
        self.name = f"The rate from {show(move[0])} to {show(move[1])}"
        self.function = self._of_age_and_duration(self._by_period(rate, years))
        self.first_age = first_age + 1e-6
        # An array without labels could pass for a parameter of its own length, but not of two.
        for points in (2, 3):
            first = self._call(np.full(points, self.first_age), np.full(points, 1e-6))
        #: An array with the dimensions and labels of the formula's parameters.
        self.strata = first.isel({_POINT: 0}, drop=True)

    def means(self, ages: Intervals, durations: Intervals) -> xr.DataArray:
        """Give the mean in each cell, without a dimension along which the formula is constant."""
        varies = self._varies()
        if varies[1] and len(durations.lower) == 1:
            self._refuse_a_duration_effect(ages)
            varies[1] = False
        if varies[0] and ages.is_open:
            self._question_open_age(ages)
        kept = [slice(None) if changes else slice(1) for changes in varies]
        lower = _corners(ages.lower[kept[0]], durations.lower[kept[1]])
        upper = _corners(ages.averaged_to[kept[0]], durations.averaged_to[kept[1]])
        if any(varies):
            means, errors = cell_means(self._rates, lower, upper, varies, self.strata.size)
            self._check_accuracy(errors, lower)
        else:
            means = self._rates(*upper.T)

        sizes = {"age": len(ages.lower), "duration": len(durations.lower)}
        sizes = {dim: sizes[dim] for dim, changes in zip(_AXES, varies, strict=True) if changes}
        means = means.reshape((*sizes.values(), *self.strata.shape))
        return xr.DataArray(means, self.strata.coords, dims=[*sizes, *self.strata.dims])

    def _by_period(self, rate: Any, bounds: np.ndarray | None) -> Any:
        """Turn a formula in ``year`` into its means over the periods, which become a stratum."""
        try:
            signature = inspect.signature(rate)
        except (TypeError, ValueError):
            return rate
        own = signature.parameters.get("year")
        if own is None or (bounds is None and own.default is not own.empty):
            return rate
        if bounds is None:
            remedy = "List every bound, as in {year}."
            raise InputError(f"{self.name} needs calendar years.", remedy, year=range(2026, 2071))
        others = [name for name in signature.parameters if name in _AXES]
        starts = xr.DataArray(bounds[:-1], {"year": year_labels(bounds[:-1])})

        def mean(age: Any, duration: Any) -> Any:
            given = {name: {"age": age, "duration": duration}[name] for name in others}
            early, late = (rate(**given, year=starts + at * np.diff(bounds)) for at in _GAUSS)
            return (early + late) / 2

        return mean

    def _of_age_and_duration(self, rate: Any) -> Callable[[Any, Any], Any]:
        if not callable(rate):
            if np.ndim(rate) and not isinstance(rate, xr.DataArray):
                raise InputError(
                    f"{self.name} is a {type(rate).__name__} without labels.",
                    "Give a number, a function of age and duration, or a DataArray over strata.",
                )
            return lambda age, duration: rate
        try:
            parameters = inspect.signature(rate).parameters.values()
        except ValueError:  # some compiled functions have no signature
            return rate
        named = [parameter.name for parameter in parameters if parameter.name in _AXES]
        needed = [
            parameter.name
            for parameter in parameters
            if parameter.default is parameter.empty and not parameter.kind.name.startswith("VAR")
        ]
        if named and set(needed) <= set(named):

            def by_name(age: Any, duration: Any) -> Any:
                given = {"age": age, "duration": duration}
                return rate(**{name: given[name] for name in named})

            return by_name
        if needed == ["x"]:
            return lambda age, duration: rate(age)
        if len(needed) not in (0, 2) or needed[:1] == ["duration"] or needed[1:] == ["age"]:
            raise InputError(
                f"{self.name} takes ({', '.join(needed)}), and a formula takes the age and then "
                "the time in the state.",
                "Write it as lambda age, duration: ...",
            )
        return rate

    def _varies(self) -> list[bool]:
        """See which arguments the formula uses, by giving each a dimension of its own."""
        age = xr.DataArray(np.full(2, self.first_age), dims="trial_age")
        duration = xr.DataArray(np.full(3, 1e-6), dims="trial_duration")
        try:
            with np.errstate(all="ignore"):
                result = self.function(age, duration)
        except Exception:  # such as np.where, which needs both of one shape
            return [True, True]
        if isinstance(result, xr.DataArray):
            return [age.dims[0] in result.dims, duration.dims[0] in result.dims]
        by_shape = {(): [False, False], age.shape: [True, False], duration.shape: [False, True]}
        return by_shape.get(np.shape(result), [True, True])

    def _call(self, ages: np.ndarray, durations: np.ndarray) -> xr.DataArray:
        """Give the rates over ``(point, *strata)``."""
        age, duration = xr.DataArray(ages, dims=_POINT), xr.DataArray(durations, dims=_POINT)
        try:
            with np.errstate(all="ignore"), xr.set_options(arithmetic_join="exact"):
                result = self.function(age, duration)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.name} failed with {error!r}.",
                "Its age and duration are DataArrays of many points: use {}. Parameters that share "
                "a dimension need the same labels. {}.",
                Code("np.exp for math.exp, xr.where for if, and np.maximum for max"),
                _KEEP_LABELS,
            ) from error
        if not isinstance(result, xr.DataArray):
            if np.shape(result) not in ((), ages.shape):
                raise InputError(
                    f"{self.name} gives an array without labels.",
                    "Make its parameters DataArrays. {}.",
                    _KEEP_LABELS,
                )
            result = xr.DataArray(result, dims=[_POINT] * np.ndim(result))
        if result.dtype.kind not in "fiub":
            raise InputError(f"{self.name} gives {result.dtype} values. It must return numbers.")
        for dim in (dim for dim in result.dims if dim in SCHEDULE_DIMS):
            raise InputError(
                f"{self.name} has a parameter that varies by '{dim}', and parameters can vary only "
                "by strata.",
                "Select one label of it, or read it at the formula's own age, as in {}.",
                Code("lambda age, duration: values.sel(age=age, method='ffill')"),
            )
        not_of_strata = [
            name
            for name, labels in result.coords.items()
            if _POINT in labels.dims or name in SCHEDULE_DIMS
        ]
        result = result.drop_vars(not_of_strata)
        if _POINT not in result.dims:
            result = result.expand_dims({_POINT: len(ages)})
        return result.transpose(_POINT, ...).compute()

    def _rates(self, ages: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """Give usable rates as ``[point, stratum]``."""
        rates = self._call(ages, durations).values.astype(float, copy=False)
        unusable = ~np.isfinite(rates) | (rates < 0)
        if unusable.any():
            point, *stratum = cell = first_cell(unusable)
            where = stratum_at(strata_labels(self.strata), stratum)
            raise InputError(
                f"{self.name} is {show(rates[cell])} at age {show(round(ages[point], 5))} and "
                f"duration {show(round(durations[point], 5))}{where}.",
                "Rates are finite and not negative: correct it, or keep to where it holds.",
            )
        return rates.reshape(len(ages), -1)

    def _refuse_a_duration_effect(self, ages: Intervals) -> None:
        points = _corners((ages.lower + ages.averaged_to) / 2, _TRIAL_DURATIONS)
        rates = self._call(*points.T).values.reshape(len(ages.lower), len(_TRIAL_DURATIONS), -1)
        if not np.allclose(rates, rates[:, :1], rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(
                f"{self.name} changes with duration, and the schedule has no intervals of "
                "duration.",
                "List their lower bounds, as in {duration}.",
                duration=Code("np.arange(121) / 12"),
            )

    def _question_open_age(self, ages: Intervals) -> None:
        start, end = ages.lower[-1], ages.averaged_to[-1]
        if start >= _FEW_SURVIVE:
            return
        within = self._call(*_corners(np.array([(start + end) / 2]), _TRIAL_DURATIONS).T)
        later = self._call(*_corners(np.array([end + 10]), _TRIAL_DURATIONS).T)
        if (abs(later - within) > _CHANGE * within).any():
            warn_of_accuracy(
                f"{self.name} goes on changing with age, but the open age from {show(start)} takes "
                f"its mean up to {show(end)} for ever.",
                "To follow it, let {age} list bounds up to {} or beyond; to hold it, cap the age "
                "in the formula with {}.",
                _FEW_SURVIVE,
                Code("np.minimum"),
            )

    def change(self, ages: Intervals, start: float, end: float) -> xr.Variable:
        """Give by how much the rate differs between two durations, in the middle of each age."""
        middles = (ages.lower + ages.averaged_to) / 2
        before, after = (self._call(middles, np.full(len(middles), at)) for at in (start, end))
        return abs(after - before).rename({_POINT: "age"}).variable

    def _check_accuracy(self, errors: np.ndarray, lower: np.ndarray) -> None:
        worst = errors.argmax()
        age, duration = lower[worst]
        place = f"in the cell from age {show(age)} and duration {show(duration)}"
        if not errors[worst] < 0.1:
            raise InputError(
                f"{self.name} has no mean that settles {place}. It may grow without bound there, "
                "as 1 / duration does at 0.",
                "Cap it with {}, or shift it.",
                Code("np.minimum"),
            )
        if errors[worst] > 2e-3:
            warn_of_accuracy(
                f"{self.name} is so rough {place} that its mean may be out by {errors[worst]:.1%}.",
                "Use narrower cells, or a smoother formula.",
            )


def _corners(ages: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Pair each age with each duration, as ``[cell, axis]``."""
    return np.column_stack([np.repeat(ages, len(durations)), np.tile(durations, len(ages))])
