"""The exponential step, several times faster where no move preserves the clock.

All classes of a step share the entrants' generator G. With phi_k the sum of G^n / (n + k)!, those
who leave a state at the rate mu, and enter j at the rate r, have as entrants

    the exposure    r * (phi_2 - mu phi_3 + mu^2 phi_4 - ...)[j]
    and the ends    r * (phi_1 - mu phi_2 + mu^2 phi_3 - ...)[j].

So a class needs only polynomials in its own mu. Rates here are times the step's width.
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import in_place, inner
from .lanes import LANES, load, maximum, spread, store
from .planes import ONE, Terms, sum_of_terms
from .step import Pattern, product


class Polynomials(NamedTuple):
    """The wanted rows of a step, with their entries in row order."""

    generator: Terms  # those rows of the generator, from the planes that it is made of
    own_entries: np.ndarray  # [row] its entry on the diagonal of the generator
    row_starts: np.ndarray  # [row] the first of its ends, which is that of staying
    ends: Terms  # [end] each is a sum of an entry of the generator times one of phi, or ONE
    exposure_planes: np.ndarray  # [end] its plane in the exposure, or -1
    inverse_factorials: np.ndarray  # [k] as far as phi is needed
    degree: int  # of the polynomials in mu


class Scratch(NamedTuple):
    rates: np.ndarray  # the entrants' planes, with a lane for each of `LANES` steps
    entrants: np.ndarray  # their generator
    phi: np.ndarray  # [k] phi_k times k!
    generator: np.ndarray  # of the classes of one step


@inner
def _polynomial(x: Any, coefficients: np.ndarray, scales: np.ndarray, degree: int) -> Any:
    """Give the sum of x^m times the coefficient m + 2, with its scale, by Horner's rule."""
    total = spread(0.0)
    for k in range(degree + 2, 1, -1):
        total = total * x + coefficients[k] * scales[k]
    return total


@inner
def _fill_step(
    form: Polynomials, scratch: Scratch, lane: int, width: float, at: int, out: tuple[Any, Any]
) -> None:
    """Fill a vector of one step's cells from `at` on, given their generator and its phi."""
    ends, exposure = out
    terms, scales = form.ends, form.inverse_factorials
    for row in range(len(form.own_entries)):
        falling, staying = load(scratch.generator, form.own_entries[row], 0), form.row_starts[row]
        at_risk = spread(0.0)
        for k in range(form.degree + 1, 0, -1):
            at_risk = at_risk * falling + scales[k]
        store(ends, staying, at, 1.0 + falling * at_risk)
        store(exposure, form.exposure_planes[staying], at, at_risk * width)

        for end in range(staying + 1, form.row_starts[row + 1]):
            share = there = spread(0.0)
            for term in range(terms.starts[end], terms.starts[end + 1]):
                rate = load(scratch.generator, terms.left[term], 0)
                if terms.right[term] == ONE:  # nobody leaves where this move leads
                    there += rate * at_risk
                    continue
                phi = scratch.phi[:, terms.right[term], lane]
                lived = _polynomial(falling, phi, scales, form.degree)
                share += rate * lived
                there += rate * (phi[1] + falling * lived)
            store(ends, end, at, maximum(there, 0.0))
            if form.exposure_planes[end] >= 0:
                store(exposure, form.exposure_planes[end], at, share * width)


@in_place
def advance_classes(
    entrants: Pattern,
    form: Polynomials,
    rates: np.ndarray,
    widths: np.ndarray,
    classes: int,
    scratch: Scratch,
    out: tuple[np.ndarray, np.ndarray],
) -> None:
    """Fill the ends and the exposure. There is a width for each run of so many `classes`."""
    planes, last = len(entrants.identity), len(scratch.phi) - 1
    zero: Any = np.int64(0)  # a literal 0 would compile sum_of_terms a second time
    for first in range(0, len(widths), LANES):
        count = len(widths) - first if len(widths) - first < LANES else LANES
        for plane in range(len(rates)):
            for lane in range(count):
                scratch.rates[plane, lane] = (
                    rates[plane, (first + lane) * classes] * widths[first + lane]
                )
        for plane in range(len(scratch.entrants)):
            value = sum_of_terms(entrants.generator, plane, scratch.rates, scratch.rates, zero)
            store(scratch.entrants, plane, 0, value)
        for plane in range(planes):
            store(scratch.phi[last], plane, 0, spread(entrants.identity[plane]))
        for k in range(last, 1, -1):
            lower, higher = scratch.phi[k - 1], scratch.phi[k]
            product(
                lower, entrants.identity, 1 / k, higher, scratch.entrants, entrants.closing, planes
            )

        for lane in range(count):
            width, cell = widths[first + lane], (first + lane) * classes
            for at in range(cell, cell + classes, LANES):
                for plane in range(len(scratch.generator)):
                    value = sum_of_terms(form.generator, plane, rates, rates, at)
                    store(scratch.generator, plane, 0, value * width)
                _fill_step(form, scratch, lane, width, at, out)
    for matrix in out:
        for plane in range(len(matrix)):
            store(matrix, plane, len(widths) * classes, spread(0.0))
