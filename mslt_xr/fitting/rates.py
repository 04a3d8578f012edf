"""Smooth rates from counts, by one Poisson regression for each transition."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.checks import Labels, first_cell, strata_labels
from ..core.errors import InputError, check_choice, in_stratum, listing, require, show
from ..core.schedule import age_dim, coordinates, standardise, strata_of
from ..core.schema import AGE_END, describe
from .formulas import check_size, evaluate, independent, labelled_estimates, learn, names_in

#: Events needed for each coefficient after the first.
EVENTS_PER_TERM = 5
#: The default formula gives each spline one degree of freedom for so many events.
EVENTS_PER_DF = 25

Move = tuple[Any, Any]


def fit_rates(counts: xr.Dataset, formula: str | Mapping[Move, str] | None = None) -> xr.Dataset:
    """Fit a Poisson regression to each transition, and predict a complete schedule.

    The logarithm of a rate is linear in the formula's terms, with log exposure as the offset.

    Parameters
    ----------
    counts : xarray.Dataset
        ``events`` and ``exposure``, as `count_histories` and `read_counts` give them. Cells
        with no exposure are predicted. A transition with no event at all is impossible.
    formula : str or mapping, optional
        The right-hand side of a patsy formula, such as ``"spline(age, 4) + sex"``, or a mapping
        from ``(origin, destination)`` to one. ``age`` and ``duration`` are the midpoints of the
        intervals. ``spline(x, df)`` is a natural cubic spline with knots at quantiles of the
        transition's events. Strata that no formula names are fitted separately. The default is
        a spline in age plus one in log duration, with more freedom where there are more events.
        A formula is run as Python code, so never take one from a source that you do not trust.

    Returns
    -------
    xarray.Dataset
        ``rate``, so that every model takes the fit as a schedule; ``coefficient``,
        ``standard_error`` and ``covariance`` by transition and ``term``; each transition's
        ``formula`` and ``deviance``; and the ``design`` from which `draw` predicts.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> labels = {"age": [60, 61, 62], "origin": ["alive"], "destination": ["dead"]}
    >>> deaths = xr.DataArray([[[10]], [[0]], [[40]]], labels)
    >>> counts = xr.Dataset({"events": deaths, "exposure": ("age", [1000, 0, 1000])})
    >>> fit = mx.fit_rates(counts, "age")
    >>> fit.rate.sel(origin="alive", destination="dead").values.round(6).tolist()
    [0.01, 0.02, 0.04]
    """
    events, exposure = _checked_counts(counts)
    live, states = events["origin"].values.tolist(), events["destination"].values.tolist()
    possible = events.values.reshape(-1, len(live), len(states)).any(axis=0)
    moves = {(live[i], states[j]): (i, j) for i, j in np.argwhere(possible)}
    if not moves:
        raise InputError("The counts hold no events, so there is nothing to fit.")
    given = _formulas(formula, list(moves))

    named = {name for text in given.values() for name in names_in(text)}
    coords = {n: c for n, c in coordinates({}, events).variables.items() if c.ndim}
    covariates = [name for name in coords if name in named]
    shared = [d for d in strata_of(events) if any(d in coords[name].dims for name in covariates)]
    separate = [dim for dim in strata_of(events) if dim not in shared]
    cell_dims = [*shared, age_dim(events), "duration"]
    events = events.transpose("origin", "destination", *separate, *cell_dims)
    data = _variables(events, exposure, cell_dims, "duration" in counts.dims)
    fits, cells = events.shape[2 : 2 + len(separate)], events.shape[2 + len(separate) :]
    flat = (*possible.shape, *fits, -1)
    counted, at_risk = events.values.reshape(flat), exposure.transpose(*events.dims).values
    at_risk = at_risk.reshape(flat)

    texts = np.full(possible.shape, "", object)
    designs = {}
    for move, at in moves.items():
        by_fit = counted[at].reshape(-1, counted.shape[-1])
        texts[at] = given.get(move) or _default_formula(by_fit, data, events[AGE_END], covariates)
        try:
            design = learn(texts[at], data, by_fit.sum(axis=0), coords)
            matrix = evaluate(texts[at], design, data, by_fit.shape[1])
        except InputError as error:
            raise InputError(f"From {show(move[0])} to {show(move[1])}: {error}") from error
        designs[move] = design.column_names, matrix
    terms = list(dict.fromkeys(name for names, _ in designs.values() for name in names))
    check_size(len(moves) * counted.shape[-1] * len(terms))

    rate = np.zeros(counted.shape)
    basis = np.zeros((*possible.shape, counted.shape[-1], len(terms)))
    deviance = np.full(counted.shape[:-1], np.nan)
    coefficient = np.full((*deviance.shape, len(terms)), np.nan)
    covariance = np.full((*coefficient.shape, len(terms)), np.nan)
    for move, (names, matrix) in designs.items():
        own = [terms.index(name) for name in names]
        basis[moves[move]][:, own] = matrix
        for stratum in np.ndindex(fits):
            at = (*moves[move], *stratum)
            where = {dim: events[dim].values[i] for dim, i in zip(separate, stratum, strict=True)}
            result = _regress(counted[at], at_risk[at], matrix, names, move, where)
            coefficient[at][own], covariance[at][np.ix_(own, own)] = result[:2]
            rate[at], deviance[at] = np.exp(matrix @ result[0]), result[2]

    fit_dims = events.dims[: deviance.ndim]
    labels = {dim: events[dim].variable for dim in fit_dims if dim in events.coords}
    estimates = xr.DataArray(coefficient, {**labels, "term": terms}, (*fit_dims, "term"))
    rates = events.copy(data=rate.reshape(events.shape)).transpose(*exposure.dims)
    fit = xr.Dataset(
        {
            "rate": rates.assign_attrs(describe("fitted transition rate", "1/year")),
            **labelled_estimates(estimates, covariance, ("term",), "log rate"),
            "deviance": (fit_dims, deviance, describe("Poisson deviance", "1")),
            "formula": (fit_dims[:2], texts.astype(str), describe("formula of the log rate", "1")),
            "design": (
                (*fit_dims[:2], *cell_dims, "term"),
                basis.reshape(*possible.shape, *cells, -1),
                describe("value of the term", "1"),
            ),
        },
        attrs={key: value for key, value in counts.attrs.items() if key == "weights"},
    )
    return fit if "duration" in counts.dims else fit.isel(duration=0, drop=True)


def _checked_counts(counts: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Give events and exposure on the standard grid, with 0 for what was not observed."""
    if not isinstance(counts, xr.Dataset) or not {"events", "exposure"} <= set(counts.data_vars):
        raise InputError(
            "fit_rates takes a Dataset with 'events' and 'exposure'. "
            "Make one with count_histories or read_counts."
        )
    both = xr.broadcast(counts["events"], counts["exposure"])
    events, exposure = (standardise(x.transpose(*both[0].dims)).compute() for x in both)
    moves = np.eye(events.shape[-2], events.shape[-1]) == 0
    number, time = np.where(moves, events.values, 0), exposure.values
    listed = (number > 0).reshape(-1, *moves.shape).any(axis=0)
    faults = {
        "are negative or infinite": (number < 0) | (time < 0) | np.isinf(number) | np.isinf(time),
        "have events but the exposure is missing": (number > 0) & np.isnan(time),
        "have exposure but the events are missing": np.isnan(number) & (time > 0) & listed,
    }
    for fault, cells in faults.items():
        if cells.any():
            place = Labels.of(events).place(first_cell(cells), strata_labels(events))
            raise InputError(
                f"The counts {place} {fault}. Correct them, or set both to 0 to leave the cell out."
            )
    unobserved = ~(time > 0).reshape(-1, *moves.shape).any(axis=(0, 2))
    for state in events["origin"].values[unobserved]:
        raise InputError(
            f"There is no exposure in {show(state)}, so its rates cannot be fitted. "
            f"To make it absorbing, use .drop_sel(origin={show(state)})."
        )
    return events.copy(data=np.nan_to_num(number)), exposure.fillna(0)


def _formulas(formula: str | Mapping[Move, str] | None, moves: list[Move]) -> dict[Move, str]:
    if not isinstance(formula, Mapping):
        return {} if formula is None else dict.fromkeys(moves, formula)
    for move in formula:
        if move not in moves:
            check_choice("transition with events", repr(move), [repr(known) for known in moves])
    return dict(formula)


def _variables(
    events: xr.DataArray, exposure: xr.DataArray, dims: list[Hashable], timed: bool
) -> dict[Any, Any]:
    """Give what a formula can name, one value a cell."""
    age = age_dim(events)
    durations = events["duration"].values
    values = {n: c for n, c in coordinates({}, events).variables.items() if c.ndim}
    values[age] = xr.Variable(age, _central_ages(events, exposure))
    if timed:
        upper = np.append(durations[1:], np.inf)
        values["duration"] = xr.Variable("duration", _midpoints(durations, upper))
    sizes = {dim: events.sizes[dim] for dim in dims}
    data: dict[Any, Any] = {}
    for name, variable in values.items():
        if set(variable.dims) <= set(dims):
            cells = variable.to_base_variable().set_dims(sizes).values.ravel()
            numeric = cells.dtype.kind in "fiub"
            data[name] = cells if numeric else pd.Categorical(cells, pd.unique(cells))
    return data


def _midpoints(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Give midpoints, taking an open interval to be as wide as the one before it."""
    widths = upper - lower
    if np.isinf(widths[-1]):
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    return lower + widths / 2


def _central_ages(events: xr.DataArray, exposure: xr.DataArray) -> np.ndarray:
    """Give the midpoints, and for an open age the mean age at which its people are absorbed.

    Those aged 85+ are far older than 85.5, however narrow the interval before them is.
    """
    dim = age_dim(events)
    ages = _midpoints(events[dim].values, events[AGE_END].values)
    absorbed = float(
        events.isel({dim: -1, "destination": slice(events.sizes["origin"], None)}).sum()
    )
    if np.isinf(events[AGE_END][-1]) and absorbed:
        ages[-1] = events[dim][-1] + exposure.isel({dim: -1}).max("destination").sum() / absorbed
    return ages


def _default_formula(
    events: np.ndarray, data: dict[Any, Any], ends: xr.DataArray, covariates: list[Any]
) -> str:
    """Choose splines that every row of `events`, one for each separate fit, can afford."""
    afford = int(events.sum(axis=1).min() // EVENTS_PER_DF)

    def spline(name: Any, term: Any, most: int, cells: Any = True) -> list[str]:
        if name not in data or not np.ptp(data[name]):
            return []
        distinct = min(len(np.unique(data[name][(row > 0) & cells])) for row in events)
        return [f"spline({term}, {max(1, min(most, afford, distinct - 1))})"]

    (age,) = ends.dims
    terms = spline(age, age, 4)
    if np.isinf(ends[-1]) and len(ends) > 2:
        # An open age has no true midpoint, so it gets a level of its own where it can bear one.
        oldest = data[age] > (start := float(ends[-2]))
        if events[:, oldest].sum(axis=1).min() >= EVENTS_PER_DF:
            terms = [*spline(age, age, 4, ~oldest), f"I({age} > {show(start)})"]
    terms += spline("duration", "np.log(duration)", 3)
    terms += [str(name) if str(name).isidentifier() else f"Q({name!r})" for name in covariates]
    return " + ".join(terms) or "1"


def _regress(
    events: np.ndarray,
    exposure: np.ndarray,
    design: np.ndarray,
    terms: list[str],
    move: Move,
    stratum: dict[Hashable, Any],
) -> tuple[np.ndarray, np.ndarray, float]:
    """Give one regression's coefficients, their covariance and the deviance."""
    place = f"from {show(move[0])} to {show(move[1])}{in_stratum(stratum)}"
    way_out = f"Give it a simpler formula, such as formula={{{move!r}: '1'}}, or merge states."
    if stratum:
        way_out += f" Naming {listing(stratum)} in the formula fits the strata together."
    needed = max(EVENTS_PER_TERM * (len(terms) - 1), 1)
    if not events.any() or (len(terms) > 1 and events.sum() < needed):
        raise InputError(
            f"There are too few events {place}: {show(events.sum())}, where {listing(terms)} "
            f"would need {needed}. {way_out}"
        )
    # With full rank on the cells that have events, the likelihood has a finite maximum.
    seen = (events > 0) & (exposure > 0)
    for rows, cause in [
        (exposure > 0, "it is constant, or follows from other terms, where there is exposure"),
        (seen, "there are too few events where it differs from the other terms"),
    ]:
        for term in np.flatnonzero(~independent(design[rows].T @ design[rows])):
            raise InputError(
                f"The term {show(terms[term])} cannot be estimated {place}: {cause}. {way_out}"
            )

    root = np.sqrt(events[seen])
    crude = np.log(events[seen] / exposure[seen])
    start = np.linalg.lstsq(design[seen] * root[:, None], crude * root)[0]
    # A same-day move can be an event without exposure. It still belongs in the likelihood.
    used = (exposure > 0) | (events > 0)
    offset = np.log(np.where(exposure > 0, exposure, 1e-9)[used])
    glm = require("statsmodels.genmod.generalized_linear_model", "fit")
    family = require("statsmodels.genmod.families", "fit").Poisson()
    with warnings.catch_warnings():
        # A saturated model is legitimate here; statsmodels warns of its perfect fit.
        warnings.filterwarnings("ignore", "Perfect separation|divide by zero|invalid value")
        model = glm.GLM(events[used], design[used], family, offset=offset)
        result = model.fit(start, tol=1e-10, rtol=1e-12, maxiter=200)
        covariance = result.cov_params()
    if not (result.converged and np.isfinite(covariance).all()):
        raise InputError(f"The regression {place} did not converge. {way_out}")
    return result.params, covariance, result.deviance
