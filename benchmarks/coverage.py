"""How often 95% intervals hold the true expectancy, in seeded samples of invented lives.

Run it alone with ``python -m benchmarks.coverage``.
"""

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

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
    samples, draws = (2, 20) if small else (SAMPLES, DRAWS)
    results = [
        Result(
            f"Coverage of 95% intervals from {way}, in {samples} samples",
            f"{shares[0]:.2%} for years healthy, {shares[1]:.2%} for years ill",
            "92% to 98%",
            None if small else bool(((shares >= 0.92) & (shares <= 0.98)).all()),
        )
        for way, shares in coverage(samples, draws).items()
    ]
    return results if small else [*results, danish_example()]


if __name__ == "__main__":
    for result in run():
        print(f"{result.job}: {result.measured}")
