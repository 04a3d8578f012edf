"""How often 95% intervals hold the true expectancy, in seeded samples of invented lives.

The second part samples clusters within strata from a finite population, whose own value is true.

Run it alone with ``python -m benchmarks.coverage``.
"""

import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

import mslt_xr as mx

from .measure import Result

ROOT = Path(__file__).parent.parent
DENMARK = ROOT.parent / "shared" / "data" / "reference" / "denmark_histories.csv"

SAMPLES, DRAWS, PEOPLE = 500, 199, 1000
LIVE = ["healthy", "ill"]
MOVES = {"origin": LIVE, "destination": [*LIVE, "dead"]}
GRID = {"age": [60, 64, 68, 72, 76, 80], "duration": [0, 2]}
RATE_FORMULA, PANEL_FORMULA = "age + C(duration)", "origin + age"

SURVEYS, STRATA, CLUSTERS, CLUSTER_SIZE = 300, 20, 40, 25
SURVEY_AGES = [60, 64, 68]
DIRECT = [("healthy", "ill"), ("healthy", "dead"), ("ill", "healthy"), ("ill", "dead")]
DESIGN = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
#: These ways leave something out, to show what it costs. They have no target.
CONTRASTS = ("fit_rates with the shares held fixed", "fit_rates without the design")


def true_rates() -> xr.DataArray:
    """Make rates that are log-linear in age, and higher in the first two years of illness."""
    level = xr.DataArray([[0, 0.05, 0.015], [0.1, 0, 0.06]], MOVES)
    slope = xr.DataArray([[0, 0.04, 0.08], [-0.03, 0, 0.05]], MOVES)
    early = xr.DataArray([[1, 2], [1, 1]], {"duration": GRID["duration"], "origin": LIVE})
    age = xr.DataArray(GRID["age"][:-1], {"age": GRID["age"][:-1]})
    return level * early * np.exp(slope * (age - 68))


def true_probabilities() -> xr.DataArray:
    """Make two-year probabilities that follow a multinomial logit on origin and age."""
    level = xr.DataArray([[0, -2.2, -3.2], [0, 1.2, -0.3]], MOVES)
    slope = xr.DataArray([0, 0.04, 0.08], {"destination": MOVES["destination"]})
    age = xr.DataArray(range(60, 80, 2), {"age": range(60, 80, 2)})
    odds = np.exp(level + slope * (age - 68))
    return (odds / odds.sum("destination")).rename("probability")


def panel_of(lives: pd.DataFrame) -> pd.DataFrame:
    """Interview everybody every two years, until the wave that finds them dead."""
    waves = ((lives["end_age"] - lives["start_age"]) // 2).astype(int)
    visits = lives.loc[lives.index.repeat(waves)]
    age = visits["start_age"] + 2 * visits.groupby(level=0).cumcount()
    last = lives.drop_duplicates("id", keep="last")
    ending = last.assign(age=last["end_age"], state=last["destination"].fillna(last["origin"]))
    return pd.concat([visits.assign(age=age, state=visits["origin"]), ending])[
        ["id", "age", "state"]
    ]


def in_households(people: pd.DataFrame) -> pd.DataFrame:
    """Give everybody a twin with the same life, so that persons are far from independent."""
    people = people.assign(household=people["id"])
    return pd.concat([people, people.assign(id=people["id"] + PEOPLE)], ignore_index=True)


def expectancies(schedule: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Give the years healthy and ill from 60 to 80, for somebody healthy at 60."""
    table = mx.duration_dependent(schedule, entry_age=60, variables=["e"])
    return table["e"].sel(entry_age=60, origin="healthy", destination=LIVE)


def ways(
    rates: xr.DataArray, chances: xr.DataArray, sample: int, draws: int
) -> Iterator[tuple[str, bool, xr.DataArray | xr.Dataset]]:
    """Draw from one sample in each way. Yield its name, whether it is a panel, and the draws."""
    seeds = iter(range(10 * sample, 10 * sample + 10))

    def draw(data: xr.Dataset | pd.DataFrame, **options: object) -> xr.DataArray | xr.Dataset:
        return mx.draw(data, draws, seed=next(seeds), chunks=draws, **options).compute()

    lives = mx.simulate(rates, PEOPLE, origin="healthy", seed=next(seeds))
    counts = mx.count_histories(lives, **GRID)
    yield "Poisson counts", False, draw(counts)
    yield "coefficients of fit_rates", False, draw(mx.fit_rates(counts, RATE_FORMULA))
    yield "persons of histories", False, draw(lives, **GRID)
    yield "clusters of histories", False, draw(in_households(lives), cluster="household", **GRID)
    panel = panel_of(mx.simulate(chances, PEOPLE, origin="healthy", seed=next(seeds)))
    yield "coefficients of fit_panel", True, draw(mx.fit_panel(panel, PANEL_FORMULA))
    yield "persons of a panel", True, draw(panel, formula=PANEL_FORMULA)
    households = in_households(panel)
    yield "clusters of a panel", True, draw(households, formula=PANEL_FORMULA, cluster="household")


def coverage(samples: int, draws: int) -> dict[str, np.ndarray]:
    """Give each way's share of intervals that hold the true years healthy, and ill."""
    rates, chances = true_rates(), true_probabilities()
    truth = {False: expectancies(rates).values, True: expectancies(chances).values}
    held: dict[str, list[np.ndarray]] = {}
    with dask.config.set(scheduler="synchronous"):
        for sample in range(samples):
            for way, is_panel, drawn in ways(rates, chances, sample, draws):
                _, lower, upper = mx.interval(expectancies(drawn)).values.T
                held.setdefault(way, []).append(
                    (lower <= truth[is_panel]) & (truth[is_panel] <= upper)
                )
    return {way: np.mean(hits, axis=0) for way, hits in held.items()}


def population(strata: int, clusters: int) -> pd.DataFrame:
    """Invent lives from 60 to 68. In frail clusters more start ill, and more fall ill or die.

    The later strata are frailer and stand for more people, so the weights matter too.
    """
    random = np.random.default_rng(1)
    stratum = np.arange(strata).repeat(clusters)
    frailty = np.exp(random.normal(0.5 * stratum / strata - 0.25, 0.4))
    frailty = xr.DataArray(frailty, {"psu": np.arange(len(stratum))})
    power = xr.DataArray([[0, 1, 1], [-1, 0, 1]], MOVES)
    rates = true_rates().isel(duration=-1, age=[0, 1], drop=True) * frailty**power
    share_ill = (0.3 * frailty / (0.7 + 0.3 * frailty)).values
    starts_ill = random.random((len(stratum), CLUSTER_SIZE)) < share_ill[:, None]
    parts = []
    for seed, origin in enumerate(LIVE):
        lives = mx.simulate(rates, CLUSTER_SIZE, origin=origin, seed=seed)
        member = lives.groupby("psu")["id"].rank(method="dense").astype(int) - 1
        psu = lives["psu"].astype(int)
        own = starts_ill[psu, member] == (origin == "ill")
        parts.append(lives.assign(id=psu * CLUSTER_SIZE + member, psu=psu)[own])
    lives = pd.concat(parts, ignore_index=True)
    return lives.assign(
        stratum=lives["psu"] // clusters, weight=1 + 3 * (lives["psu"] // clusters) / strata
    )


def survey_of(lives: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Take two clusters of each stratum, with replacement, and add jackknife weights."""
    random, parts = np.random.default_rng(seed), []
    for psu in (0, 1):
        chosen = lives.groupby("stratum")["psu"].unique().map(random.choice)
        own = lives[lives["psu"].isin(chosen)]
        parts.append(own.assign(psu=psu, id=2 * own["id"] + psu))
    sample = pd.concat(parts, ignore_index=True)
    replicates = {}
    for stratum, psu in sample.groupby(["stratum", "psu"]).groups:
        factor = np.where(sample["stratum"] == stratum, 2 * (sample["psu"] != psu), 1)
        replicates[f"jk_{stratum}_{psu}"] = sample["weight"] * factor
    return pd.concat([sample, pd.DataFrame(replicates)], axis=1)


def visits_of(lives: pd.DataFrame) -> pd.DataFrame:
    """Interview the living every two years, and give each death its exact age."""
    died = lives[lives["destination"] == "dead"]
    visits = [died.assign(age=died["end_age"], state="dead")]
    for age in range(SURVEY_AGES[0], SURVEY_AGES[-1] + 1, 2):
        moment = min(age, SURVEY_AGES[-1] - 1e-6)
        alive = lives[(lives["start_age"] <= moment) & (moment < lives["end_age"])]
        visits.append(alive.assign(age=float(age), state=alive["origin"].astype(str)))
    return pd.concat(visits).drop(columns=["start_age", "end_age", "origin", "destination"])


def estimates(lives: pd.DataFrame, **design: Any) -> dict[str, xr.Dataset]:
    """Give the starting prevalence, and a fit by each estimator."""
    visits = visits_of(lives)[["id", "age", "state", *DESIGN.values()]]
    waves = visits.assign(age=2 * np.ceil(visits["age"] / 2))
    ages = range(SURVEY_AGES[0], SURVEY_AGES[-1], 2)
    return {
        "prevalence": mx.prevalence(visits, age=[60, 61], **design),
        "fit_rates": mx.fit_rates(lives, "age", age=SURVEY_AGES, **design),
        "fit_panel": mx.fit_panel(waves, PANEL_FORMULA, **design),
        "fit_visits": mx.fit_visits(visits, "1", moves=DIRECT, at={"age": ages}, **design),
    }


def population_years(schedule: xr.DataArray | xr.Dataset, shares: xr.DataArray) -> xr.DataArray:
    """Give the years healthy and ill from 60 to 68, for a population with these shares at 60."""
    start = shares.sel(age=60, drop=True).rename(state="origin")
    years = mx.markov(schedule, entry_age=60, variables=["e"])["e"].sel(entry_age=60)
    return (years.sel(destination=LIVE) * start).sum("origin")


def survey_ways(sample: pd.DataFrame, seed: int, draws: int) -> Iterator[tuple[str, str, Any, Any]]:
    """Draw in each way. Yield its name, its estimator, and the draws of rates and of shares."""

    def draw(data: Any, **options: Any) -> Any:
        return mx.draw(data, draws, seed=seed, chunks=draws, **options)

    fits = estimates(sample, **DESIGN)
    start = fits.pop("prevalence")
    for name, fit in fits.items():
        yield f"{name} and the prevalence together", name, *draw([fit, start])
    first = visits_of(sample).query("age == 60")
    resampled = draw(sample, age=SURVEY_AGES, **DESIGN), draw(first, age=[60, 61], **DESIGN)
    yield "the Rao-Wu bootstrap", "counts", *resampled
    jackknife = {"weights": "weight", "replicate_weights": "jk_*", "replicate_scale": "jackknife"}
    for name, design in [("jackknife weights", jackknife), (CONTRASTS[1], {})]:
        fit = mx.fit_rates(sample, "age", age=SURVEY_AGES, **design)
        yield name, "fit_rates", *draw([fit, mx.prevalence(first, age=[60, 61], **design)])
    yield CONTRASTS[0], "fit_rates", draw(fits["fit_rates"]), start["share"]


def survey_coverage(surveys: int, draws: int, strata: int, clusters: int) -> dict[str, np.ndarray]:
    """Give each way's share of intervals that hold the whole population's years."""
    lives = population(strata, clusters)
    census = estimates(lives, weights="weight")
    shares = census.pop("prevalence")["share"]
    census["counts"] = mx.count_histories(lives, age=SURVEY_AGES, weights="weight")
    truth = {name: population_years(fit, shares).values for name, fit in census.items()}
    held: dict[str, list[np.ndarray]] = {}
    with dask.config.set(scheduler="synchronous"):
        for seed in range(surveys):
            for way, estimator, rates, start in survey_ways(survey_of(lives, seed), seed, draws):
                years = population_years(rates.compute(), start.compute())
                _, lower, upper = mx.interval(years).values.T
                true = truth[estimator]
                held.setdefault(way, []).append((lower <= true) & (true <= upper))
    return {way: np.mean(hits, axis=0) for way, hits in held.items()}


def verdict(job: str, shares: np.ndarray, judged: bool) -> Result:
    measured = f"{shares[0]:.2%} for years healthy, {shares[1]:.2%} for years ill"
    if not judged:
        return Result(job, measured)
    return Result(job, measured, "92% to 98%", bool(((shares >= 0.92) & (shares <= 0.98)).all()))


def danish_example() -> Result:
    job = "The Danish example, with 1000 draws"
    if not DENMARK.exists():
        return Result(job, "not run: the histories are not distributed", "under 30 s")
    script = str(ROOT / "examples" / "denmark.py")
    start = time.perf_counter()
    subprocess.run([sys.executable, script, DENMARK], check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - start
    return Result(job, f"{seconds:.1f} s", "under 30 s", seconds < 30)


def run(small: bool = False) -> list[Result]:
    warnings.filterwarnings("ignore", "The fit chose its own ages")  # the truth ends there too
    samples, draws = (1, 20) if small else (SAMPLES, DRAWS)
    results = [
        verdict(f"Coverage of 95% intervals from {way}, in {samples} samples", shares, not small)
        for way, shares in coverage(samples, draws).items()
    ]
    surveys, strata, clusters = (1, 8, 3) if small else (SURVEYS, STRATA, CLUSTERS)
    for way, shares in survey_coverage(surveys, draws, strata, clusters).items():
        job = f"Coverage of a population's years from {way}, in {surveys} clustered surveys"
        results.append(verdict(job, shares, not small and way not in CONTRASTS))
    return results if small else [*results, danish_example()]


if __name__ == "__main__":
    for result in run():
        print(f"{result.job}: {result.measured}")
