"""Hernes curves for first-passage probabilities (Rajulton 1984, sections 5 and 6)."""

import json
import math
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from ...core.errors import InputError, check_choice, listing, show
from ...core.remedies import Code
from ...core.schema import COORDINATES, describe
from ..frame.formulas import names_in
from ..frame.grid import variables_of
from ..frame.matrices import independent
from ..frame.terms import learn
from .estimators import REASON_TYPE, curve, fit_block

PARAMETERS = ["a", "b", "k"]
_VARIABLES = {
    "a": describe("odds at the start as a share of the final odds", "1"),
    "b": describe("share of the ability that is left after a year", "1"),
    "k": describe("final odds of having moved", "1"),
    "ability": describe("initial ability to move", "1/year"),
    "asymptote": describe("fitted probability of ever making the move", "1"),
    "start": describe("duration at which the curve's t is 0", "year"),
    "observed": describe("observed first-passage probability", "1"),
    "fitted": describe("fitted first-passage probability", "1"),
    "rmse": describe("root mean square error of the curve", "1"),
    "reason": describe("why the series has no curve", "1"),
    "coefficient": describe("coefficient of the parameter's logarithm", "1"),
}


def fit_hernes(
    A: xr.DataArray | xr.Dataset,
    *,
    method: str = "three_point",
    formula: str | Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Fit a Hernes curve to every series of first-passage probabilities.

    The curve is ``A(t) = 1 / (1 + 1 / (k a**(b**t)))``, with a and b below 1. t is in years since
    the first observation above 0. Duration 0 and NaN cells are not observations.

    Parameters
    ----------
    A : DataArray or Dataset
        Cumulative probabilities along ``duration``, with any other dimensions, or a table that
        holds ``A``. Lazy input gives a lazy result.
    method : {"three_point", "least_squares"}
        Rajulton's formulas, from the log odds in three equal sections; the one or two last
        observations that do not fill a section are left out. Or the least squared error in A.
    formula : str or mapping, optional
        Makes the logarithms of a, b and k linear in covariates: a patsy formula such as
        ``"region + sex"`` for all three, or a mapping such as ``{"a": "sex"}``, in which a
        parameter left out is constant. It can name any coordinate, ``entry_age`` included.
        Dimensions that it does not name are fitted separately. ``"least_squares"`` fits the series
        jointly; ``"three_point"`` regresses their separate estimates. A formula is run as Python
        code, so never take one from a source that you do not trust.

    Returns
    -------
    xarray.Dataset
        ``a``, ``b``, ``k``; ``ability`` (``ln a ln b``); ``asymptote`` (``k / (1 + k)``);
        ``start``, the duration at which t is 0; ``observed`` and ``fitted``; and ``rmse``. Where a
        series cannot be fitted its results are NaN, and ``reason``, otherwise empty, says why.
        With a formula, also ``coefficient`` by ``parameter`` and ``term``.

    Examples
    --------
    The Belgian rates are partly recovered from the paper's results: see `example`.

    >>> table = mx.semi_markov(mx.example("belgium_1970"), method="independent")
    >>> fit = mx.fit_hernes(table).sel(origin="never_married", destination="married")
    >>> round(float(fit.asymptote.sel(entry_age=20)), 2)
    0.94
    >>> fit.reason.sel(entry_age=44).item()
    'fewer than 3 observations above 0'
    """
    check_choice("method", method, ["three_point", "least_squares"])
    observed = _series(A)
    formulas = {} if formula is None else _formulas(formula)
    shared, designs, terms = _designs(observed, formulas) if formulas else ([], None, [])
    labels = list(dict.fromkeys(term for names in terms for term in names))
    places = [(at, labels.index(term)) for at, names in enumerate(terms) for term in names]
    whole = dict.fromkeys([*shared, "duration"], -1)
    logs, start, reason, coefficient = xr.apply_ufunc(
        fit_block,
        observed.chunk(whole) if observed.chunks else observed,
        kwargs={
            "shared": len(shared),
            "places": places,
            "durations": observed.duration.values.astype(float),
            "method": method,
            "designs": designs,
        },
        input_core_dims=[[*whole]],
        output_core_dims=[[*shared, "parameter"], shared, shared, ["parameter", "term"]],
        dask="parallelized",
        output_dtypes=[float, float, REASON_TYPE, float],
        dask_gufunc_kwargs={"output_sizes": {"parameter": 3, "term": max(len(labels), 1)}},
    )
    log_a, log_b, log_k = (logs.isel(parameter=at) for at in range(3))
    years = observed.duration - start
    fitted = xr.apply_ufunc(curve, logs, years, input_core_dims=[["parameter"], []], dask="allowed")
    fitted = fitted.where(~(years < 0), 0).where(observed.notnull())
    squares = ((fitted - observed) ** 2).where(years >= 0)
    count = squares.count("duration")
    results = {
        "a": np.exp(log_a),
        "b": np.exp(log_b),
        "k": np.exp(log_k),
        "ability": log_a * log_b,
        "asymptote": 1 / (1 + np.exp(-log_k)),
        "start": start,
        "observed": observed,
        "fitted": fitted,
        "rmse": np.sqrt(squares.sum("duration") / count.where(count > 0)),
        "reason": reason,
    }
    if formulas:
        results["coefficient"] = coefficient.assign_coords(parameter=PARAMETERS, term=labels)
    fit = xr.Dataset(results).transpose(*observed.dims, ...)
    for name in results:
        fit[name].attrs = dict(_VARIABLES[name])
    fit.attrs = {"method": method, **_states(A)}
    return fit.assign_attrs(formula=json.dumps(formulas)) if formulas else fit


def _series(A: xr.DataArray | xr.Dataset) -> xr.DataArray:
    if isinstance(A, xr.Dataset) and "A" in A.data_vars:
        A = A["A"]
    if not isinstance(A, xr.DataArray) or A.dtype.kind not in "fiu":
        raise InputError(
            "fit_hernes takes a table with the variable 'A', or a DataArray of first-passage "
            "probabilities.",
            "Make one from a pandas Series with {}.",
            Code(".to_xarray()"),
        )
    if "duration" not in A.indexes or A.duration.dtype.kind not in "fiu":
        raise InputError(
            "fit_hernes needs a dimension 'duration' labelled with numbers of years; the "
            f"dimensions are {listing(A.dims)}.",
            "Rename or label one, and keep all its values.",
        )
    durations = A.indexes["duration"]
    if not durations.is_unique or not (np.isfinite(durations) & (durations >= 0)).all():
        raise InputError(
            f"The durations are {listing(durations)}.", "List each once, as years from 0 up."
        )
    for dim in (dim for dim, size in A.sizes.items() if not size):
        raise InputError(f"The dimension {show(dim)} is empty.", "Check the selection.")
    for name in {*A.dims, *A.coords} & {*_VARIABLES, "parameter", "term"}:
        raise InputError(f"The coordinate {show(name)} has the name of a result.", "Rename it.")
    A = A if durations.is_monotonic_increasing else A.sortby("duration")
    duration = A.duration.assign_attrs(COORDINATES["duration"] | A.duration.attrs)
    return A.astype(float).assign_coords(duration=duration.variable)


def _states(A: xr.DataArray | xr.Dataset) -> dict[str, str]:
    """Remember all the states, so that a later selection among them can be noticed."""
    if "states" in A.attrs:
        return {"states": A.attrs["states"]}
    named = [np.ravel(A[dim]).tolist() for dim in ("origin", "destination") if dim in A.coords]
    states = list(dict.fromkeys(state for labels in named[::-1] for state in labels))
    return {"states": json.dumps(states, default=str)} if states else {}


def _formulas(formula: str | Mapping[str, str]) -> dict[str, str]:
    given = formula if isinstance(formula, Mapping) else dict.fromkeys(PARAMETERS, formula)
    for name in given:
        check_choice("parameter", name, PARAMETERS)
    return {name: given.get(name, "1") for name in PARAMETERS}


def _designs(
    A: xr.DataArray, formulas: dict[str, str]
) -> tuple[list[Hashable], list[np.ndarray], list[list[str]]]:
    """Give the dimensions that share coefficients, and each parameter's design and terms."""
    named = names_in(formulas)
    coords = {n: c for n, c in A.coords.variables.items() if c.ndim and "duration" not in c.dims}
    shared = [dim for dim in A.dims if any(dim in coords[n].dims for n in named & set(coords))]
    rows, data = math.prod(A.sizes[dim] for dim in shared), variables_of(A, shared, middle=False)
    designs, terms = [], []
    for parameter, text in formulas.items():
        design = learn(text, data, np.ones(rows), coords)
        matrix = design.matrix(data, rows)
        for at in np.flatnonzero(~independent(matrix.T @ matrix)):
            raise InputError(
                f"In the formula for {parameter}, the term {show(design.names[at])} is a "
                "combination of the terms before it.",
                "Drop one of them.",
            )
        designs.append(matrix)
        terms.append(design.names)
    return shared, designs, terms
