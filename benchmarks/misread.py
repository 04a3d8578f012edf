"""Bias and coverage of `fit_visits` where states are misread, in invented surveys of cognition."""

from collections.abc import Iterator

import numpy as np

import mslt_xr as mx
from tests.fitting.visits.invented import ERRORS, cognition_rates, cognition_survey, true_years

from .measure import Result

MOVES, LIVE = list(cognition_rates()), ["normal", "dementia"]
DESIGN = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
AT = {"age": [*range(65, 110), "110+"], "sex": "female"}


def one_survey(seed: int, people: int) -> np.ndarray:
    """Give a normal woman's years in each state from 65: the estimate and its 95% limits."""
    panel = cognition_survey(people, seed, clustered=True)
    errors = list(ERRORS)
    fit = mx.fit_visits(panel, "age + sex", moves=MOVES, misclassified=errors, at=AT, **DESIGN)
    estimate, draws = (
        mx.continuous_time(rates, entry_age=65, variables=["e"]).e
        for rates in (fit, mx.draw(fit, 399, seed=seed))
    )
    years = mx.interval(draws, estimate=estimate).sel(origin="normal", destination=LIVE)
    return years.squeeze().transpose("statistic", ...).values


def coverage(surveys: int, people: int) -> Iterator[Result]:
    truth = true_years(cognition_rates(), 65, male=0)[0]
    found = np.array([one_survey(seed, people) for seed in range(surveys)])
    for state, true, (estimate, lower, upper) in zip(LIVE, truth, found.T, strict=True):
        bias, error = estimate.mean() - true, estimate.std(ddof=1) / np.sqrt(surveys)
        held = np.mean((lower <= true) & (true <= upper))
        yield Result(
            f"Misread states, {surveys} surveys of {people:,}: years {state}",
            f"{true:.2f}, bias {bias:+.3f} (error {error:.3f}); {held:.1%} of intervals hold it",
            "no bias beyond 3 errors; 92% to 98%",
            abs(bias) < 3 * error and 0.92 <= held <= 0.98,
        )


def with_duration(people: int) -> Result:
    """Recover the errors together with a doubling of mortality after two years of dementia."""
    panel = cognition_survey(people, 1, duration=True)
    formula = {("dementia", "dead"): "age + sex + I(duration >= 2)"}
    fit = mx.fit_visits(panel, formula, moves=MOVES, misclassified=list(ERRORS))
    effect = fit.sel(origin="dementia", destination="dead", term="I(duration >= 2)[T.True]")
    rows = [(np.log(2), effect.coefficient.item(), effect.standard_error.item())]
    for (true, seen), chance in ERRORS.items():
        own = fit.sel(state=true, seen_as=seen)
        rows.append(
            (chance, own.misclassification.item(), own.misclassification_standard_error.item())
        )
    return Result(
        f"Misread states and duration, {people:,} people: log ratio and both errors",
        "; ".join(f"{found:.3f} ({error:.3f}) for {true:.3f}" for true, found, error in rows),
        "within 3 standard errors",
        all(abs(found - true) < 3 * error for true, found, error in rows),
    )


def run(small: bool = False) -> Iterator[Result]:
    yield from coverage(*((2, 720) if small else (200, 1800)))
    yield with_duration(1500 if small else 30_000)
