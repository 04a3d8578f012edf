"""Formulas that we choose: the default one, and one that mends a fit that is grossly off."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import kl_div

from ...core.errors import InputError, in_stratum, listing, show, warn
from ...core.remedies import Remedy
from ...core.schedule import age_dim
from ...core.schema import AGE_END
from ..checks.record import Move, name_move
from ..frame.formulas import TooFewEvents, names_in, quoted
from .counts import Counts
from .regression import Fitter, MoveFit

#: The default formula gives each spline one degree of freedom for so many events.
EVENTS_PER_DF = 25
#: A fit is grossly off where observed and expected events differ by such a factor. A formula of
#: the user's own may be simple on purpose, so it is given more room.
DEFAULT_FACTOR, CHOSEN_FACTOR = 2, 10
#: The difference must also be beyond chance: this deviance is that of six standard errors.
DEVIANCE = 36
#: The search for a better formula takes so many steps, in so many strata, at most.
STEPS, STRATA = 5, 8
#: In that search, one more coefficient must lower the deviance by this much.
TERM = 10
_COMPARISON = re.compile(r"[a-z_]+\s*(?:[<>]=?|[=!]=)|[<>]=?\s*[a-z_]+")


def fit_by_default(fitter: Fitter, moves: Sequence[Move]) -> dict[Move, MoveFit]:
    """Fit each move with the fullest formula that it can bear, and say where that is less."""
    counts, fits, simplified = fitter.counts, {}, []
    for move in moves:
        formulas = default_formulas(counts, move)
        for formula in formulas:
            try:
                (fits[move],) = fitter.fit({move: formula}, is_default=True)
                break
            except TooFewEvents:
                if formula == formulas[-1]:
                    raise
        if formula != formulas[0]:
            totals = counts.of(move, counts.cases).sum(axis=1)
            fewest = int(np.where(totals > 0, totals, np.inf).argmin())
            gets = "a constant rate" if formula == "1" else f"only {formula!r}"
            simplified.append(
                f"the move {name_move(move)} gets {gets}, with {show(totals[fewest])} events"
                + in_stratum(counts.stratum(fewest))
            )
    if simplified:
        chosen = {move: fit.formula for move, fit in fits.items()}
        chosen = {
            move: text for move, text in chosen.items() if text != default_formulas(counts, move)[0]
        }
        together = " Naming strata in a formula fits them together." if counts.separate else ""
        warn(
            "There are too few events, or they lie in too few cells, for the default formula: "
            f"{'; '.join(simplified)}.",
            "To accept that, pass {formula}.{}",
            together,
            formula=chosen,
        )
    return fits


def default_formulas(counts: Counts, move: Move) -> list[str]:
    """List the formulas to try, from splines that every separate fit can afford to a constant."""
    cases, data = counts.of(move, counts.cases), counts.data
    cases = cases[cases.any(axis=1)]
    afford = int(cases.sum(axis=1).min() // EVENTS_PER_DF)

    def spline(name: Any, term: Any, most: int, cells: Any = True) -> list[list[str]]:
        """Give the term, or nothing where the variable is constant, then nothing as a fallback."""
        if name not in data or not np.ptp(data[name]):
            return [[]]
        distinct = min(len(np.unique(data[name][(row > 0) & cells])) for row in cases)
        return [[f"spline({term}, {max(1, min(most, afford, distinct - 1))})"], []]

    age, ends = age_dim(counts.events), counts.events[AGE_END].values
    by_age = spline(age, age, 4)
    if np.isinf(ends[-1]) and len(ends) > 2:
        # An open age has no true midpoint, so it gets a level of its own where it can bear one.
        oldest = data[age] > (start := float(ends[-2]))
        if cases[:, oldest].sum(axis=1).min() >= EVENTS_PER_DF:
            by_age.insert(0, [*spline(age, age, 4, ~oldest)[0], f"I({age} > {show(start)})"])
    by_duration = spline("duration", "np.log(duration)", 3)
    covariates = [quoted(name) for name in counts.covariates]
    formulas = [
        " + ".join([*ages, *durations, *others]) or "1"
        for others in (covariates, [])
        for ages in by_age
        for durations in by_duration
    ]
    return list(dict.fromkeys(formulas))


class Misfit(NamedTuple):
    """The events of one separate stratum in one interval of age or duration."""

    deviance: float
    stratum: int
    variable: str
    interval: int
    observed: float
    expected: float


class Rule(NamedTuple):
    """What counts as gross. `unit` is the variance of a count over its mean."""

    variables: list[str]
    factor: float
    unit: float


def warn_of_misfit(
    fitter: Fitter, fits: Sequence[MoveFit], given: Mapping[Move, str], unit: float
) -> bool:
    """Warn once for all transitions, and tell whether any is far off.

    A formula that leaves out age or duration, or has only a step along it, means to.
    """
    counts, scales = fitter.counts, _scales(fitter.counts)
    findings, mended, unmended = [], {}, []
    for fit in fits:
        if fit.move in given:
            curves = curves_in(fit.formula)
            rule = Rule([scale for scale in scales if scale in curves], CHOSEN_FACTOR, unit)
        else:
            rule = Rule(scales, DEFAULT_FACTOR, unit)
        if not (misfits := _misfits(counts, fit, rule)):
            continue
        findings.append(_describe(counts, fit.move, misfits[0]))
        if (better := _mend(fitter, fit, rule._replace(factor=DEFAULT_FACTOR))) is None:
            unmended.append(name_move(fit.move))
        else:
            mended[fit.move] = better
    if not findings:
        return False
    advice = Remedy("Pass {formula}. ", formula=dict(given) | mended) if mended else ""
    otherwise = (
        f"No formula was found that mends the move {' or '.join(unmended)}: fit a narrower range "
        "of ages, or use the counts unsmoothed."
    )
    warn(f"The fit is far off: {'; '.join(findings)}.", "{}{}", advice, otherwise * bool(unmended))
    return True


def curves_in(formula: str) -> set[str]:
    """Name the variables along which a formula has more than a step."""
    return names_in(_COMPARISON.sub("", formula))


def _scales(counts: Counts) -> list[str]:
    return [age_dim(counts.events), "duration"]


def _misfits(counts: Counts, fit: MoveFit, rule: Rule) -> list[Misfit]:
    """List the gross misfits among the strata that were fitted, the worst first."""
    fitted = fit.rates.any(axis=1, keepdims=True)
    exposure = counts.of(fit.move, counts.exposure)
    shape = (len(exposure), -1, *(counts.events.sizes.get(d, 1) for d in _scales(counts)))
    observed = (counts.of(fit.move, counts.events) * fitted * (exposure > 0)).reshape(shape)
    expected = (fit.rates * exposure).reshape(shape)
    misfits = []
    for variable in (name for name in rule.variables if name in counts.data):
        others = (1, 2) if variable == "duration" else (1, 3)
        seen, due = observed.sum(axis=others), expected.sum(axis=others)
        deviance = 2 * kl_div(seen, due) / rule.unit
        gross = (deviance > DEVIANCE) & ((seen > rule.factor * due) | (due > rule.factor * seen))
        for stratum, interval in np.argwhere(gross).tolist():
            at = stratum, interval
            misfits.append(Misfit(deviance[at], stratum, variable, interval, seen[at], due[at]))
    return sorted(misfits, reverse=True)


def _describe(counts: Counts, move: Move, misfit: Misfit) -> str:
    lower = counts.events[misfit.variable].values[misfit.interval]
    return (
        f"{name_move(move)} at {misfit.variable} {show(lower)}"
        f"{in_stratum(counts.stratum(misfit.stratum))} it expects {misfit.expected:,.1f} events "
        f"and there are {misfit.observed:,.0f}"
    )


def _mend(fitter: Fitter, fit: MoveFit, rule: Rule) -> str | None:
    """Try freer curves, each with a level wherever it is still far off, and give the best."""
    counts, misfits = fitter.counts, _misfits(fitter.counts, fit, rule)
    worst_first = [*(misfit.stratum for misfit in misfits), *range(len(fit.deviance))]
    strata, costs = list(dict.fromkeys(worst_first))[:STRATA], {}
    name, level = misfits[0].variable, _own_level(counts, misfits[0])
    for curve in [fit.formula, *_more_flexible(counts, fit.formula, name)]:
        formula = curve if f"C({name})" in curve else f"{curve} + {level}"
        with warnings.catch_warnings(action="error"), contextlib.suppress(InputError, Warning):
            for _ in range(STEPS):
                (trial,) = fitter.fit({fit.move: formula}, strata)
                if not (left := _misfits(counts, trial, rule)):
                    size = trial.freedom[strata].sum()
                    costs[formula] = trial.deviance[strata].sum() / rule.unit + TERM * size
                    break
                formula += f" + {_own_level(counts, left[0])}"
    return min(costs, key=costs.__getitem__, default=None)


def _own_level(counts: Counts, misfit: Misfit) -> str:
    """Write the term that is 1 in the misfit's interval alone."""
    name, at = misfit.variable, misfit.interval
    bounds = [show(bound) for bound in counts.events[name].values]
    if at == 0:
        return f"I({name} < {bounds[1]})"
    if at == len(bounds) - 1:
        return f"I({name} > {bounds[at]})"
    return f"I(({name} > {bounds[at]}) & ({name} < {bounds[at + 1]}))"


def _more_flexible(counts: Counts, formula: str, name: str) -> Iterator[str]:
    """Yield formulas with a freer curve along one variable."""
    if spline := re.search(rf"spline\((?:{name}|np\.log\({name}\)), *\d+\)", formula):
        yield formula.replace(spline[0], f"C({name})")
        # The knots of spline follow the events, and leave none for childhood. These crowd there.
        low, high = np.sqrt([counts.data[name].min(), counts.data[name].max()])
        for df in (6, 10):
            knots = listing(np.unique(np.round(np.linspace(low, high, df + 1)[1:-1] ** 2, 1)))
            curve = f"cr(np.log({name}), knots=np.log([{knots}]), constraints='center')"
            yield formula.replace(spline[0], curve)
    if f"np.log({name})" not in formula:
        yield f"{formula} + np.log({name})"
