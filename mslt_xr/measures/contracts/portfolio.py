"""The present values and the cash flows of a book of policies."""

import math
import operator
import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.checks import Labels, Strata, clean, never_listed, strata_labels
from ...core.errors import InputError, show
from ...core.memory import check_fits
from ...core.progress import progress
from ...core.relay import relayed
from ...core.schedule import Schedule, coordinates, label_array, standardise, strata_of
from ...core.schema import describe
from ...engine.grid import make_grid, number
from ...engine.labelled import match_strata
from ...inputs.birth_cohorts import periods_of
from ...inputs.sheets.headers import Columns
from ...kernels.spells import Basis
from .book import Amount, Amounts, Book, Cover, Terms, read_book
from .cash_flows import Valuation, value_policies
from .interest import Interest, read_interest


def portfolio(
    rates: Schedule,
    policies: pd.DataFrame | str | os.PathLike[str] | Any,
    *,
    per_year: Mapping[Any, Amounts] | None = None,
    per_move: Mapping[tuple[Any, Any], Amounts] | None = None,
    deferred: Amount | Mapping[Any, Amount] | None = None,
    end_age: Amount | None = None,
    interest: Interest = 0,
    start: Any = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Value each of a book's policies, and give the book's expected cash flows by calendar year.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates or counts. They may vary by calendar ``year``.
    policies : DataFrame, path or dask DataFrame
        A row for each, with ``age``, ``state``, ``time_in_state`` and, if wanted, its name in
        ``policy``. A column named like a stratum of the rates picks each policy's own. Other
        strata, such as scenarios and draws, pass through.
    per_year : mapping, optional
        ``{state: amount}``, paid continuously. An amount is a number, a column's name, or a list of
        these.
    per_move : mapping, optional
        ``{(origin, destination): amount}``, paid at the move.
    deferred : mapping, optional
        ``{state: years}`` that each spell must last before its `per_year` is paid: a number or a
        column's name. A header such as ``deferred_weeks`` gives another unit.
    end_age : float or str, optional
        When payments stop: a number or a column's name. By default, where the rates end.
    interest : float, list or DataArray
        As for `rewards`. A curve's maturities count from `start`.
    start : float or date, optional
        The time of the valuation, such as 2026 for 1 January or ``"2026-06-30"``. Without it the
        years count from 0.
    columns, sheet, decimal, encoding
        As for `read_rates`.

    Returns
    -------
    Dataset
        ``value`` by ``policy`` and ``payment``, and the undiscounted ``cash_flow`` by ``year`` and
        ``payment``. A payment has the name of its column, or else that of its state or move. The
        result is lazy if the rates or the policies are.

    Examples
    --------
    >>> import pandas as pd
    >>> book = pd.DataFrame({"age": [52.4, 61.1], "state": ["healthy", "ill"]})
    >>> book = book.assign(time_in_state=[9.0, 0.3], benefit=[900, 500])
    >>> valued = mx.portfolio(mx.example("illness"), book, per_year={"ill": "benefit"}, end_age=65)
    >>> bool(abs(valued.value.sum() - valued.cash_flow.sum()) < 1e-9)
    True
    """
    schedule = standardise(rates)
    labels = Labels.of(schedule)
    if labels.probability:
        cause = "A portfolio needs rates, and these are probabilities."
        raise InputError(cause, "Convert them with {to_rates()}.")
    terms = Terms.of(per_year, per_move, deferred, end_age, labels.live, labels.states)
    maturities, forces = read_interest(interest)
    forces = match_strata(forces, schedule, "interest")
    if "year" in forces.dims:
        raise InputError("interest varies by 'year'.", "Give a yield curve by 'maturity'.")
    now = _calendar_time(start, "year" in schedule.dims)
    schedule, year_ends = _by_year(schedule, now)
    strata = strata_labels(forces) | strata_labels(schedule)
    del strata["year"]

    reading = {"columns": columns, "sheet": sheet, "decimal": decimal, "encoding": encoding}
    cover = _cover(schedule, labels, strata, year_ends[-1] - now)
    books = _Books.of(policies, terms, cover, reading)
    picked = {dim: own for dim, own in strata.items() if dim in books.strata}
    passing = {dim: own for dim, own in strata.items() if dim not in picked}
    for name in passing.keys() & {"policy", "payment", "value", "cash_flow"}:
        raise InputError(
            f"The stratum {show(name)} has the name of a part of the result.", "Rename it."
        )
    years = math.ceil(now % 1 + books.longest - 1e-9)
    task = _Task(
        labels, year_ends, tuple(passing), picked, Valuation(terms, now, years, maturities)
    )

    sizes = {dim: len(own) for dim, own in (passing | picked).items()}
    rates_data, force_data = (
        own.variable.set_dims(
            sizes | {dim: n for dim, n in own.sizes.items() if dim not in sizes}
        ).data
        for own in (schedule, forces)
    )
    if schedule.chunks or books.is_lazy:
        values, cash = _lazily(
            task, books, passing, rates_data, force_data, never_listed(schedule.data)
        )
    else:
        size = 8 * math.prod(map(len, passing.values())) * len(books.labels) * len(terms.payments)
        check_fits(size, "This result", "Value fewer policies or strata at a time.")
        given = rates_data, force_data, never_listed(schedule.data)
        values, cash = task(books.parts, *given, *passing.values())

    axes = {
        "policy": ("policy", books.labels),
        "year": ("year", math.floor(now) + np.arange(years)),
        "payment": ("payment", label_array(terms.payments)),
    }
    sources = [
        own.isel(dict.fromkeys(["year", *picked], 0), drop=True, missing_dims="ignore")
        for own in (schedule, forces)
    ]
    data = {
        "value": ((*passing, "policy", "payment"), values, describe("expected present value", "1")),
        "cash_flow": ((*passing, "year", "payment"), cash, describe("expected payments", "1")),
    }
    return xr.Dataset(data, coordinates(axes, *sources), {"start": now})


def _calendar_time(start: Any, is_needed: bool) -> float:
    if start is None and is_needed:
        raise InputError(
            "The rates vary by year.", "Give the valuation's time, as in {start}.", start=2026
        )
    if start is None or isinstance(start, int | float | np.number):
        if number(start or 0, "start") > 9999:
            raise InputError(f"start is the year {show(start)}.", "Write a date like 2026-06-30.")
        return float(start or 0)
    if re.fullmatch(r"\d{4}\.\d+", str(start)):  # pandas would take 2026.5 for May
        return float(start)
    try:
        date = pd.Timestamp(str(start)) if str(start)[:4].isdigit() else pd.Timestamp("unclear")
    except ValueError:
        raise InputError(f"start is {show(start)}.", "Write it like 2026 or 2026-06-30.") from None
    return date.year + (date.day_of_year - 1) / (365 + date.is_leap_year)


def _by_year(schedule: xr.DataArray, now: float) -> tuple[xr.DataArray, np.ndarray]:
    """Make ``year`` the last stratum, in the order of time, and give its upper bounds."""
    others = [dim for dim in strata_of(schedule) if dim != "year"]
    if "year" not in schedule.dims:
        schedule = schedule.drop_vars("year", errors="ignore").expand_dims("year", len(others))
        return schedule, np.array([np.inf])
    (lower, upper), order = periods_of(schedule)
    for before, after in zip([now, *upper[:-1]], lower, strict=True):
        if after > max(before, now) + 1e-9:
            cause = f"There are no rates from {show(max(before, now))} to {show(after)}."
            raise InputError(cause, "Add those years, or pass a later {start}.")
    in_order = schedule if (np.diff(order) == 1).all() else schedule.isel(year=order)
    return in_order.transpose(*others, "year", ...), upper


def _cover(schedule: xr.DataArray, labels: Labels, strata: Strata, years_left: float) -> Cover:
    grid = make_grid(labels, None, None)
    selected = {name: own.values[None] for name, own in schedule.coords.items() if not own.dims}
    return Cover(
        live=labels.live,
        strata=selected | strata,
        ages=(labels.ages[0], np.inf if grid.open_width else grid.bounds[-1]),
        entry_ages=(labels.ages[0], labels.age_ends[-1]) if labels.select else None,
        longest_stay=float(grid.longest_stay * grid.unit) if grid.longest_stay else np.inf,
        years_left=years_left,
        has_durations=labels.select or len(labels.durations) > 1,
    )


@dataclass(frozen=True)
class _Books:
    """The policies in parts, and what must be known of all of them beforehand."""

    parts: Any  # an array of `Book`, plain or lazy
    counts: tuple[int, ...]
    labels: np.ndarray
    strata: list[Hashable]
    longest: float  # the years that any runs for

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.parts, np.ndarray)

    @classmethod
    def of(cls, policies: Any, terms: Terms, cover: Cover, reading: dict[str, Any]) -> "_Books":
        import dask
        import dask.array as da

        if hasattr(policies, "to_delayed"):
            read = dask.delayed(_read_part, pure=True)
            parts = [
                read(own, terms, cover, reading, at) for at, own in enumerate(policies.to_delayed())
            ]
            outlines = dask.compute(*map(dask.delayed(_outline), parts))
            parts = [own for own, outline in zip(parts, outlines, strict=True) if outline]
            outlines = [outline for outline in outlines if outline]
            if not parts:
                raise InputError("The DataFrame has no rows of data.", "Check the selection.")
            books = da.concatenate([da.from_delayed(own, (1,), object) for own in parts])
        else:
            books = _read_part(policies, terms, cover, reading)
            outlines = [_outline(books)]
        labels, is_named, strata, longest = zip(*outlines, strict=True)
        joined = pd.Index(np.concatenate(labels))
        if is_named[0] and joined.inferred_type == "mixed-integer":  # in a part with only digits
            joined = joined.astype(str)
        if is_named[0] and not joined.is_unique:
            twice = show(joined[joined.duplicated()][0])
            raise InputError(f"The policy {twice} is there twice.", "Keep one row for each.")
        joined = joined if joined.is_unique else pd.RangeIndex(len(joined))
        return cls(books, tuple(map(len, labels)), joined.to_numpy(), strata[0], max(longest))


def _read_part(
    source: Any, terms: Terms, cover: Cover, reading: Any, part: int | None = None
) -> np.ndarray:
    books = np.empty(1, dtype=object)
    try:
        with relayed():
            if part is None or len(source):
                books[0] = read_book(source, terms, cover, **reading)
    except InputError as error:
        place = error.place if part is None else f"partition {part} of {error.place}"
        raise InputError(error.cause, error.remedy, place=place) from None
    return books


def _outline(books: np.ndarray) -> Any:
    book = books[0]
    return book and (book.labels, book.is_named, [*book.strata], (book.end - book.age).max())


@dataclass(frozen=True)
class _Task:
    """Value one part of the book in a block of the strata that pass through."""

    labels: Labels
    year_ends: np.ndarray
    passing: tuple[Hashable, ...]
    picked: Strata
    valuation: Valuation

    def __call__(
        self,
        books: np.ndarray,
        rates: np.ndarray,
        forces: np.ndarray,
        impossible: np.ndarray,
        *labels: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        book, shape, payments = (
            books[0],
            tuple(map(len, labels)),
            len(self.valuation.terms.payments),
        )
        values = np.zeros((*shape, len(book.age), payments))
        cash = np.zeros((*shape, self.valuation.years, payments))
        positions = np.array([book.strata[dim] for dim in self.picked], int).reshape(
            -1, len(book.age)
        )
        groups = (
            pd.DataFrame(positions.T).assign(all=0).pipe(lambda own: own.groupby([*own]).indices)
        )
        everything = dict(zip(self.passing, labels, strict=True)) | self.picked
        with relayed(), progress("Valuing policies", math.prod(shape) * len(book.age)) as advance:
            for rows in groups.values():
                some = book.only(rows)
                for through in np.ndindex(shape):
                    at = (*through, *positions[:, rows[0]])
                    place = {
                        dim: own[[i]] for (dim, own), i in zip(everything.items(), at, strict=True)
                    }
                    basis = self._basis(rates[at], some, place, impossible)
                    values[through][rows], by_year = value_policies(
                        basis, some, self.valuation, forces[at]
                    )
                    cash[through] += by_year
                    advance(len(rows))
        return values, cash

    def _basis(self, rates: np.ndarray, book: Book, place: Strata, impossible: np.ndarray) -> Basis:
        """Check one stratum's rates, in the cells that these policies can reach."""
        labels = self.labels
        ends, began = labels.age_ends[:, None], book.began.min()
        if labels.select:
            needed = (ends > began) & (labels.ages[:, None] + labels.durations < book.end.max())
        else:
            needed = (ends > book.age.min()) & (labels.ages[:, None] < book.end.max())
            needed = needed & (labels.durations < np.minimum(ends, book.end.max()) - began)
        if len(self.year_ends) > 1:
            place = place | {"year": np.ceil(self.year_ends - 1).astype(int)}
        shaped = rates.reshape(*map(len, place.values()), *rates.shape[1:])
        values = clean(shaped, labels, place, needed, impossible)[0].reshape(rates.shape)
        bounds = self.year_ends[:-1], labels.ages[1:], labels.durations[1:]
        years, ages, durations = (np.append(own, np.inf) for own in bounds)
        return Basis(
            np.require(values, requirements=["C", "W"]), years, ages, durations, labels.select
        )


def _lazily(
    task: _Task, books: _Books, passing: Strata, rates: Any, forces: Any, impossible: Any
) -> tuple[Any, Any]:
    """Build one task for each part of the book and block of strata, which gives both results."""
    import dask.array as da

    index, rates = [f"s{at}" for at in range(len(passing))], da.asarray(rates, chunks=-1)
    pieces = rates.chunks[: len(index)]
    arguments: list[Any] = [
        books.parts if books.is_lazy else da.from_array(books.parts, 1, name=False),
        ["part"],
    ]
    for name, array in {"rates": rates, "forces": da.asarray(forces, chunks=-1)}.items():
        inner = [f"{name}{at}" for at in range(array.ndim - len(index))]
        arguments += [array.rechunk((*pieces, *[-1] * len(inner))), index + inner]
    arguments += [da.asarray(impossible).rechunk(-1), ["origin", "destination"]]
    for name, own, chunks in zip(index, passing.values(), pieces, strict=True):
        arguments += [da.from_array(own, (chunks,)), [name]]
    order = [*index, "part"]
    meta = np.empty((0,) * len(order), dtype=object)
    blocks = da.blockwise(task, order, *arguments, concatenate=True, align_arrays=False, meta=meta)

    def pick(at: int, lengths: tuple[int, ...]) -> Any:
        payments = len(task.valuation.terms.payments)
        return blocks.map_blocks(
            operator.itemgetter(at),
            chunks=(*pieces, lengths, (payments,)),
            new_axis=len(order),
            meta=np.empty((0,) * (len(order) + 1)),
        )

    parts, years = len(books.counts), task.valuation.years
    cash = pick(1, (years,) * parts)
    return pick(0, books.counts), sum(
        cash[..., at * years : (at + 1) * years, :] for at in range(parts)
    )
