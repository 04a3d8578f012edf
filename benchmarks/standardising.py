"""Standardising: bias and coverage in invented surveys with a confounder, then time and memory."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import xarray as xr

import mslt_xr as mx

from .measure import Result

STATES = ["healthy", "disabled", "dead"]
#: Each move's rate at 70; and the slopes of its logarithm by age, low education, smoking and BMI.
TRUE = {
    ("healthy", "disabled"): (0.025, 0.07, 0.35, 0.45, 0.04),
    ("disabled", "healthy"): (0.22, -0.03, -0.25, -0.2, -0.02),
    ("healthy", "dead"): (0.011, 0.09, 0.2, 0.7, 0.0),
    ("disabled", "dead"): (0.06, 0.06, 0.1, 0.45, 0.0),
}
DESIGN = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
#: The study has few values of body mass, so that there are few kinds of people.
COARSE = 5
AGES = [*range(65, 110), "110+"]


def invented_people(random: np.random.Generator, people: int, step: float) -> pd.DataFrame:
    """Sample people in 20 strata of 4 clusters. The less educated smoke more, and weigh less."""
    psu = np.arange(people) % 80
    low = random.random(people) < 0.5
    smokes = random.random(people) < np.where(low, 0.4, 0.15) + random.uniform(-0.1, 0.1, 80)[psu]
    disabled = random.random(people) < 0.06 + 0.05 * low + 0.06 * smokes
    columns = {
        "id": np.arange(1, people + 1),
        "age": random.uniform(60, 80, people).round(2),
        "state": np.array(STATES)[disabled.astype(int)],
        "education": np.where(low, "low", "high"),
        "smoker": smokes.astype(int),
        "bmi": (((random.normal(26, 4, people) + low) / step).round() * step).round(6),
        "weight": np.where(low, 800, 1400),
        "psu": psu % 4 + 1,
        "stratum": psu // 4 + 1,
    }
    return pd.DataFrame(columns)


def rate_at_70(move: tuple[str, str], low: object, smoker: object, bmi: object) -> np.ndarray:
    level, _, *slopes = TRUE[move]
    return level * np.exp(slopes[0] * low + slopes[1] * smoker + slopes[2] * (bmi - 26))


def invented_survey(seed: int, people: int, step: float = 0.1) -> pd.DataFrame:
    """Visit people five times, about two years apart. Body mass comes in multiples of `step`.

    Each wait under the Gompertz rates is drawn exactly. Seed 2, with 1,800 people, is the
    package's example "education".
    """
    random = np.random.default_rng(seed)
    first = invented_people(random, people, step)
    traits = first["education"] == "low", first["smoker"], first["bmi"]
    age, state, visits = first["age"].to_numpy().copy(), first["state"].to_numpy(object), [first]
    for _ in range(4):
        seen = state != "dead"
        visit, moving = (age + random.uniform(1.5, 2.5, people)).round(2), seen.copy()
        while moving.any():
            ends, following = np.full(people, np.inf), state.copy()
            for move, (_, slope, *_) in TRUE.items():
                rate = np.asarray(rate_at_70(move, *traits)) * np.exp(slope * (age - 70))
                with np.errstate(invalid="ignore"):  # a falling rate may never bring its move
                    end = age + np.log1p(slope * random.exponential(size=people) / rate) / slope
                sooner = moving & (state == move[0]) & (end < np.minimum(ends, visit))
                ends[sooner], following[sooner] = end[sooner], move[1]
            age, state = np.where(moving, np.minimum(ends, visit), age), following
            moving = np.isfinite(ends) & (state != "dead")
        visits.append(first.assign(age=np.ceil(100 * age - 1e-9) / 100, state=state)[seen])
    return pd.concat(visits).sort_values(["id", "age"], ignore_index=True)


def true_gap() -> float:
    """Give the healthy years that low education costs, by the true rates of many people."""
    people = invented_people(np.random.default_rng(0), 400_000, COARSE)
    kinds = people.groupby(["smoker", "bmi", "state"])["weight"]
    radix = kinds.sum().to_xarray().fillna(0)
    low = xr.DataArray([0, 1], dims="low")

    def formula(move: tuple[str, str]) -> object:
        level = rate_at_70(move, low, radix["smoker"], radix["bmi"])
        return lambda age: level * np.exp(TRUE[move][1] * (age - 70))

    rates = mx.tabulate({move: formula(move) for move in TRUE}, age=[*range(65, 111), np.inf])
    years = mx.continuous_time(rates, entry_age=65).e.sel(destination="healthy")
    means = (years * radix.rename(state="origin")).sum(["smoker", "bmi", "origin"]) / radix.sum()
    return means.diff("low").item()


def estimated_gap(seed: int, people: int, draws: int) -> np.ndarray:
    """Give one survey's estimate of that gap, with its interval."""
    survey = invented_survey(seed, people, COARSE)
    formula = "age + education + smoker + bmi"
    fit = mx.fit_visits(survey, formula, moves=list(TRUE), at={"age": AGES, "bmi": [26]}, **DESIGN)
    options = {"given": {"education": ["high", "low"]}, **DESIGN}
    table = mx.standardise(fit, survey, **options)
    drawn = mx.standardise(fit, survey, draws=draws, seed=seed, **options)
    gap = mx.contrast(drawn, "education", estimate=table)["difference"]
    return gap.sel(education="low", state="healthy").values.ravel()


def study(surveys: int, people: int, draws: int) -> list[Result]:
    truth = true_gap()
    gaps = np.array([estimated_gap(seed, people, draws) for seed in range(1, surveys + 1)])
    bias, error = gaps[:, 0].mean() - truth, gaps[:, 0].std(ddof=1) / np.sqrt(surveys)
    held = ((gaps[:, 1] <= truth) & (truth <= gaps[:, 2])).mean()
    job = f"Bias of a standardised gap of {truth:.2f} years, in {surveys} surveys"
    return [
        Result(
            job, f"{bias:+.3f} (error {error:.3f})", "within 2.5 errors", abs(bias) < 2.5 * error
        ),
        Result("Its 95% intervals that hold", f"{held:.1%}", "92% to 98%", 0.92 <= held <= 0.98),
    ]


def cost(people: int, draws: int) -> list[Result]:
    survey = invented_survey(1, people, 1e-6)
    at = {"age": [*range(65, 109), "109+"]}
    fit = mx.fit_visits(survey, "age + education + smoker + bmi", moves=list(TRUE), at=at, **DESIGN)
    start = time.perf_counter()
    mx.standardise(fit, survey, draws=draws, seed=1, **DESIGN)
    seconds, peaks = time.perf_counter() - start, []
    for count in (max(draws // 4, 2), draws):
        tracemalloc.start()
        mx.standardise(fit, survey, draws=count, seed=1, **DESIGN)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    job, growth = (
        f"Standardise {people:,} different people, 45 ages, {draws} draws",
        peaks[1] / peaks[0],
    )
    return [
        Result(job, f"{seconds:.1f} s", "under 60 s", seconds < 60),
        Result("Its memory", f"{peaks[1] / 1e9:.2f} GB", "under 1 GB", peaks[1] < 1e9),
        Result(
            "Its memory against a quarter of the draws",
            f"{growth:.2f} times",
            "under 1.2 times",
            growth < 1.2,
        ),
    ]


def run(small: bool = False) -> list[Result]:
    return study(2, 800, 10) + cost(400, 4) if small else study(200, 2000, 199) + cost(5000, 200)
