"""Splitting invented histories: time and memory, and their growth from a tenth of the size."""

import tracemalloc

import numpy as np
import pandas as pd

import mslt_xr as mx

from .measure import Result, median_times


def invented_histories(episodes: int) -> pd.DataFrame:
    """Make four episodes a person, with states as text and the rows shuffled: the slow case."""
    random, people = np.random.default_rng(1), episodes // 4
    ages = random.uniform(20, 60, (people, 1)) + random.exponential(6, (people, 5)).cumsum(axis=1)
    states = pd.array(["healthy", "ill", "dead", None], dtype="string")
    following = np.tile([1, 0, 1, 2], (people, 1))
    following[:, 3] += random.integers(2, size=people)
    columns = {
        "id": np.arange(people).repeat(4),
        "sex": pd.array(["F", "M"], dtype="string")[random.integers(2, size=people).repeat(4)],
        "decimal_birth_year": random.uniform(1920, 1960, people).repeat(4),
        "start_age": ages[:, :-1].ravel(),
        "end_age": ages[:, 1:].ravel(),
        "origin": states[np.tile([0, 1, 0, 1], people)],
        "destination": states[following.ravel()],
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=1, ignore_index=True)


def split(histories: pd.DataFrame) -> object:
    return mx.count_histories(histories, age=range(111), duration=range(16), by=["sex"])


def split_by_year(histories: pd.DataFrame) -> object:
    grid = {"age": range(111), "duration": range(16), "year": range(1940, 2071)}
    return mx.count_histories(histories, **grid, by=["sex"])


def peak_bytes(histories: pd.DataFrame) -> int:
    """Give the frame's size plus the most that splitting allocates, numba's arrays included."""
    tracemalloc.start()
    try:
        split(histories)
        return tracemalloc.get_traced_memory()[1] + int(histories.memory_usage(deep=True).sum())
    finally:
        tracemalloc.stop()


def run(small: bool = False) -> list[Result]:
    size = 40_000 if small else 5_000_000
    tenth, whole = invented_histories(size // 10), invented_histories(size)
    jobs = lambda: split(tenth), lambda: split(whole), lambda: split_by_year(whole)
    short, long, yearly = median_times(*jobs, repeats=3)
    less, more = peak_bytes(tenth), peak_bytes(whole)
    job = f"Split {size:,} shuffled episodes by sex, 110 ages and 16 durations"
    linear = "linear: under 15 times"
    return [
        Result(job, f"{long:.2f} s", "under 10 s", long < 10),
        Result("Its memory, with the input", f"{more / 1e9:.2f} GB", "under 2 GB", more < 2e9),
        Result("Its time against a tenth", f"{long / short:.1f} times", linear, long < 15 * short),
        Result("Its memory against a tenth", f"{more / less:.1f} times", linear, more < 15 * less),
        Result("Its time by 130 calendar years too", f"{yearly / long:.1f} times"),
    ]
