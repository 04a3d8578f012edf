"""`fit_visits` on invented surveys: convergence, bias, coverage and the test of duration."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import mslt_xr as mx
from tests.fitting.visits.invented import ageing_rates, invent_survey

from .measure import Result

PEOPLE, SAMPLES, DRAWS, PANELS = 600, 300, 199, 200
STATES = ["healthy", "disabled", "dead"]
MOVES = list(ageing_rates())
TIMED = {("disabled", "healthy"): "age + I(duration >= 2)"}
AGES = np.arange(60, 100, 2)
DESIGN = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}

fit_visits = partial(mx.fit_visits, moves=MOVES, at={"age": AGES})


def sample(people: int, seed: list[int], duration: bool, clustered: bool = False) -> pd.DataFrame:
    """Invent a survey whose rates depend on age, and perhaps on duration, alone."""
    rates = ageing_rates(duration, sexes_differ=False)
    return invent_survey(people, seed, rates, clustered=clustered).drop(columns=["sex", "income"])


def true_rates(duration: bool) -> xr.DataArray:
    """Give the true rates where a fit predicts them: at the midpoints."""
    labels = {"age": AGES, "duration": [0, 2], "origin": STATES[:2], "destination": STATES}
    rates = xr.DataArray(0.0, labels, list(labels), "rate")
    for (origin, destination), rate in ageing_rates(duration).items():
        rates.loc[:, :, origin, destination] = rate(
            AGES[:, None] + 1, np.array([1, 3]), {"male": 0}
        )
    return rates if duration else rates.isel(duration=0, drop=True)


def years(rates: xr.DataArray) -> xr.DataArray:
    """Give the years healthy and disabled from 60 to 100, for somebody healthy at 60."""
    model = mx.duration_dependent if "duration" in rates.dims else mx.markov
    table = model(rates, entry_age=60, variables=["e"])
    return table["e"].sel(entry_age=60, origin="healthy", destination=STATES[:2])


def study(name: str, fits: list[xr.Dataset], duration: bool, draws: int) -> list[Result]:
    """Hold the fits' expectancies and intervals against the truth."""
    truth = years(true_rates(duration)).values
    intervals = []
    for seed, fit in enumerate(fits):
        drawn = years(mx.draw(fit, draws, seed=seed).compute())
        intervals.append(mx.interval(drawn, estimate=years(fit["rate"])).values)
    estimate, lower, upper = np.moveaxis(intervals, -1, 0)
    bias = estimate.mean(axis=0) - truth
    error = estimate.std(axis=0, ddof=1) / np.sqrt(len(fits))
    covered = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    results = []
    for at, state in enumerate(STATES[:2]):
        job = f"fit_visits, {name}, years {state}"
        results += [
            Result(
                f"{job}: bias",
                f"{bias[at]:+.3f} of {truth[at]:.2f} (standard error {error[at]:.3f})",
                "within 3 standard errors",
                bool(abs(bias[at]) < 3 * error[at]),
            ),
            Result(
                f"{job}: coverage",
                f"{covered[at]:.1%} of {len(fits)}",
                "92 to 98%",
                bool(0.92 <= covered[at] <= 0.98),
            ),
        ]
    return results


def convergence(panels: int, people: int) -> Result:
    """Fit unscaled ages and incomes on every move. Any error or warning counts as a failure."""
    converged = 0
    for seed in range(panels):
        panel = invent_survey(people, [0, seed], ageing_rates(duration=False))
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            try:
                fit = fit_visits(panel, "age + sex + income", at={"income": [30_000]})
            except (mx.InputError, UserWarning):
                continue
        converged += int(np.isfinite(fit["standard_error"]).sum() == 4 * len(MOVES))
    job = f"fit_visits converges, {people} people, unscaled age and income"
    return Result(job, f"{converged} of {panels}", "all", converged == panels)


def without_duration(samples: int, people: int, draws: int) -> list[Result]:
    """Study samples whose rates ignore duration, and test them for it."""
    fits, rejected = [], 0
    for seed in range(samples):
        panel = sample(people, [1, seed], duration=False)
        fits.append(fit_visits(panel, "age"))
        rejected += float(mx.compare_fits(fits[-1], fit_visits(panel, TIMED))["p_value"]) < 0.05
    size = Result(
        "fit_visits, test of duration at 5% where there is none: rejected",
        f"{rejected / samples:.1%} of {samples}",
        "3 to 8%",
        0.03 <= rejected / samples <= 0.08,
    )
    return [*study("no duration", fits, False, draws), size]


def with_duration(samples: int, people: int, draws: int) -> list[Result]:
    """Study samples in which recovery falls to a fifth after two years."""
    fits = [fit_visits(sample(people, [2, seed], True), TIMED) for seed in range(samples)]
    return study("duration", fits, True, draws)


def under_a_design(samples: int, people: int, draws: int) -> list[Result]:
    """Study weighted samples of 80 clusters in 20 strata."""
    panels = (sample(people, [3, seed], False, clustered=True) for seed in range(samples))
    fits = [fit_visits(panel, "age", **DESIGN) for panel in panels]
    return study("strata and clusters", fits, False, draws)


def run(small: bool = False) -> list[Result]:
    sizes = (2, 360, 19) if small else (SAMPLES, PEOPLE, DRAWS)
    return [
        convergence(1 if small else PANELS, PEOPLE),
        *without_duration(*sizes),
        *with_duration(*sizes),
        *under_a_design(*sizes),
    ]
