"""Notice a fit that is grossly off at some age or duration, and find a formula that mends it."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError, in_stratum, listing, show
from ...core.schedule import age_dim
from ...core.schema import AGE_END
from ..formulas import names_in
from .counts import Counts, Move
from .regression import MoveFit, fit_move, name_move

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
    counts: Counts, fits: Sequence[MoveFit], given: Mapping[Move, str], unit: float
) -> None:
    """Warn once for all transitions.

    A formula that leaves out age or duration, or has only a step along it, means to.
    """
    scales = [age_dim(counts.events), "duration"]
    findings, mended, unmended = [], {}, []
    for fit in fits:
        if fit.move in given:
            curves = names_in(_COMPARISON.sub("", fit.formula))
            rule = Rule([scale for scale in scales if scale in curves], CHOSEN_FACTOR, unit)
        else:
            rule = Rule(scales, DEFAULT_FACTOR, unit)
        if not (misfits := _misfits(counts, fit, rule)):
            continue
        findings.append(_describe(counts, fit.move, misfits[0]))
        if (better := _mend(counts, fit, rule._replace(factor=DEFAULT_FACTOR))) is None:
            unmended.append(name_move(fit.move))
        else:
            mended[fit.move] = better
    if not findings:
        return
    advice = [f"Pass formula={dict(given) | mended!r}."] if mended else []
    if unmended:
        advice.append(
            f"No formula was found that mends the move {' or '.join(unmended)}: fit a narrower "
            "range of ages, or use the counts unsmoothed."
        )
    warnings.warn(f"The fit is far off: {'; '.join(findings)}. {' '.join(advice)}", stacklevel=4)


def _misfits(counts: Counts, fit: MoveFit, rule: Rule) -> list[Misfit]:
    """List the gross misfits among the strata that were fitted, the worst first."""
    from scipy.special import kl_div

    fitted = np.isfinite(fit.coefficient[:, :1])
    exposure = counts.of(fit.move, counts.exposure)
    shape = (len(exposure), -1, *counts.events.shape[-4:-2])
    observed = (counts.of(fit.move, counts.events) * fitted * (exposure > 0)).reshape(shape)
    expected = (fit.rates() * exposure).reshape(shape)
    misfits = []
    for variable in rule.variables:
        others = (1, 2) if variable == "duration" else (1, 3)
        seen, due = observed.sum(axis=others), expected.sum(axis=others)
        deviance = 2 * kl_div(seen, due) / rule.unit
        gross = (deviance > DEVIANCE) & ((seen > rule.factor * due) | (due > rule.factor * seen))
        for stratum, interval in np.argwhere(gross).tolist():
            at = stratum, interval
            misfits.append(Misfit(deviance[at], stratum, variable, interval, seen[at], due[at]))
    return sorted(misfits, reverse=True)


def _bounds(counts: Counts, misfit: Misfit) -> tuple[float, float]:
    lower = counts.events[misfit.variable].values
    upper = np.append(
        lower[1:], np.inf if misfit.variable == "duration" else counts.events[AGE_END][-1]
    )
    return lower[misfit.interval], upper[misfit.interval]


def _describe(counts: Counts, move: Move, misfit: Misfit) -> str:
    lower, _ = _bounds(counts, misfit)
    return (
        f"{name_move(move)} at {misfit.variable} {show(lower)}"
        f"{in_stratum(counts.stratum(misfit.stratum))} it expects {misfit.expected:,.1f} events "
        f"and there are {misfit.observed:,.0f}"
    )


def _mend(counts: Counts, fit: MoveFit, rule: Rule) -> str | None:
    """Add freedom, step by step, where it helps most. Give None if a gross misfit remains."""
    misfits = _misfits(counts, fit, rule)
    worst_first = [*(misfit.stratum for misfit in misfits), *range(len(fit.deviance))]
    strata = list(dict.fromkeys(worst_first))[:STRATA]

    def fitted(formulas: Iterable[str]) -> list[MoveFit]:
        trials = []
        for formula in formulas:
            with warnings.catch_warnings(action="error"), contextlib.suppress(InputError, Warning):
                trials.append(fit_move(counts, fit.move, formula, strata))
        return trials

    def cost(trial: MoveFit) -> float:
        return trial.deviance[strata].sum() / rule.unit + TERM * len(trial.terms) * len(strata)

    unsmoothed = _without_smoothing(fit.formula, {misfit.variable for misfit in misfits})
    worst, best = misfits[0], None
    for _ in range(STEPS):
        formulas = [*_more_flexible(counts, fit.formula, worst.variable)]
        if misfits:
            level = _own_level(counts, worst)
            formulas += [f"{formula} + {level}" for formula in (fit.formula, *formulas)]
        trials = fitted(formulas)
        if not trials or cost(better := min(trials, key=cost)) >= cost(fit):
            break
        fit = better
        if misfits := _misfits(counts, fit, rule):
            worst = misfits[0]
        else:
            best = fit.formula
    if best is None and any(not _misfits(counts, trial, rule) for trial in fitted([unsmoothed])):
        return unsmoothed
    return best


def _own_level(counts: Counts, misfit: Misfit) -> str:
    """Write the term that is 1 in the misfit's interval alone."""
    name = misfit.variable
    lower, upper = (show(bound) for bound in _bounds(counts, misfit))
    if misfit.interval == 0:
        return f"I({name} < {upper})"
    if misfit.interval == counts.events.sizes[name] - 1:
        return f"I({name} > {lower})"
    return f"I(({name} > {lower}) & ({name} < {upper}))"


def _more_flexible(counts: Counts, formula: str, name: str) -> Iterator[str]:
    """Yield formulas with a freer curve along one variable."""
    if spline := _spline_in(formula, name):
        # The knots of spline follow the events, and leave none for childhood. These crowd there.
        low, high = np.sqrt([counts.data[name].min(), counts.data[name].max()])
        for df in (6, 10):
            knots = listing(np.unique(np.round(np.linspace(low, high, df + 1)[1:-1] ** 2, 1)))
            curve = f"cr(np.log({name}), knots=np.log([{knots}]), constraints='center')"
            yield formula.replace(spline[0], curve)
    if f"np.log({name})" not in formula:
        yield f"{formula} + np.log({name})"


def _spline_in(formula: str, name: str) -> re.Match[str] | None:
    return re.search(rf"spline\((?:{name}|np\.log\({name}\)), *(\d+)\)", formula)


def _without_smoothing(formula: str, names: Iterable[str]) -> str:
    for name in names:
        if spline := _spline_in(formula, name):
            formula = formula.replace(spline[0], f"C({name})")
    return formula
