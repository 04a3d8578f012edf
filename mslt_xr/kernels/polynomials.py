"""The exponential step, several times faster where no move preserves the clock.

All classes of a step share the entrants' generator G. With phi_k the sum of G^n / (n + k)!, those
who leave a state at the rate mu, and enter j at the rate r, have as entrants

    the exposure    r * (phi_2 - mu phi_3 + mu^2 phi_4 - ...)[j]
    and the ends    r * (phi_1 - mu phi_2 + mu^2 phi_3 - ...)[j].

So a class needs only polynomials in its own mu. Rates here are times the step's width.
"""

from typing import Any, NamedTuple

import numpy as np

from .groups import group
from .jit import in_place, inner, section
from .lanes import LANES, load, maximum, spread, store
from .planes import ONE, Planes, Sums, Terms, foresee, sum_at
from .step import Pattern, Step, product


@group
class Form(NamedTuple):
    """The wanted rows of a step, with their entries in row order."""

    own_entries: np.ndarray  # [row] its entry on the diagonal of the generator
    row_starts: np.ndarray  # [row] the first of its ends, which is that of staying
    ends: Terms  # [end] each is a sum of an entry of the generator times one of phi, or ONE
    exposure_planes: np.ndarray  # [end] its plane in the exposure, or -1


@group
class Runs(NamedTuple):
    """Runs of cells that share their width and their entrants."""

    widths: Planes
    length: int
    generator: Sums  # of the wanted rows, per year
    entrants: Sums  # their generator per year, with a cell for each run


@group
class Series(NamedTuple):
    """The coefficients of the polynomials, with a lane for each of `LANES` runs."""

    degree: int  # of the polynomials in mu, which is odd
    inverse_factorials: np.ndarray  # [k, 0, 0] as far as phi is needed
    phi: np.ndarray  # [k, plane, lane]
    entrants: np.ndarray  # scratch for their generator
    generator: np.ndarray  # scratch for that of a vector of classes


@inner
def _polynomial(x: Any, table: np.ndarray, first: int, degree: int, plane: int, lane: int) -> Any:
    """Give the sum of x^m times ``table[first + m, plane, lane]``.

    Horner's rule takes the even and the odd powers apart, so that neither waits for the other.
    """
    square, even, odd = x * x, spread(0.0), spread(0.0)
    for k in range(first + degree, first, -2):
        odd = odd * square + table[k, plane, lane]
        even = even * square + table[k - 1, plane, lane]
    return even + x * odd


@section
def _fill_step(form: Form, series: Series, lane: int, width: float, at: int, out: Step) -> None:
    """Fill a vector of one run's cells from `at` on, given their generator and its phi."""
    terms = form.ends
    for row in range(len(form.own_entries)):
        falling, staying = load(series.generator, form.own_entries[row], 0), form.row_starts[row]
        at_risk = _polynomial(falling, series.inverse_factorials, 1, series.degree, 0, 0)
        store(out.ends, staying, at, 1.0 + falling * at_risk)
        store(out.exposure, form.exposure_planes[staying], at, at_risk * width)

        for end in range(staying + 1, form.row_starts[row + 1]):
            share = there = spread(0.0)
            for term in range(terms.starts[end], terms.starts[end + 1]):
                plane = terms.right[term]
                if plane == ONE:  # nobody leaves where this move leads
                    there += load(series.generator, terms.left[term], 0) * at_risk
                    continue
                lived = _polynomial(falling, series.phi, 2, series.degree, plane, lane)
                rate = load(series.generator, terms.left[term], 0)
                share += rate * lived
                there += rate * (series.phi[1, plane, lane] + falling * lived)
            store(out.ends, end, at, maximum(there, 0.0))
            if form.exposure_planes[end] >= 0:
                store(out.exposure, form.exposure_planes[end], at, share * width)


@in_place
def advance_classes(entrants: Pattern, form: Form, runs: Runs, series: Series, out: Step) -> None:
    """Fill the ends and the exposure."""
    planes, phi, count = len(entrants.identity), series.phi, runs.widths.cells
    for first in range(0, count, LANES):
        for plane in range(len(series.entrants)):
            value = sum_at(runs.entrants, plane, first) * load(runs.widths.values, 0, first)
            store(series.entrants, plane, 0, value)
        for plane in range(planes):
            store(phi[len(phi) - 1], plane, 0, spread(0.0))
        for k in range(len(phi) - 2, 0, -1):
            base, factors = series.inverse_factorials[k, 0, 0], (phi[k + 1], series.entrants)
            product(phi[k], base, 1.0, factors, entrants.closing, planes, entrants)

        for run in range(first, first + LANES if first + LANES < count else count):
            width = runs.widths.values[0, run]
            for at in range(run * runs.length, (run + 1) * runs.length, LANES):
                for values in (runs.generator.left, out.ends, out.exposure):
                    foresee(values, at + LANES)
                for plane in range(len(series.generator)):
                    store(series.generator, plane, 0, sum_at(runs.generator, plane, at) * width)
                _fill_step(form, series, run - first, width, at, out)
    for matrix in (out.ends, out.exposure):
        for plane in range(len(matrix)):
            store(matrix, plane, count * runs.length, spread(0.0))
