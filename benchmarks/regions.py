"""Tables of many regions against a plain loop over scipy's `expm`."""

import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
from scipy.linalg import expm

import mslt_xr as mx

from .jobs import regions
from .measure import Result, median_times

AGES = 50
WANTED = {"entry_age": 0, "variables": ["P", "L", "e"], "radix": 1}


def scipy_loop(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give P and L from the first age. The years are the live block's (exp(G) - I) / G."""
    live = rates.shape[1]
    P, L = [np.eye(live, live + 1)], []
    for given in rates:
        generator = np.zeros((live + 1, live + 1))
        generator[:live] = given - np.eye(live, live + 1) * given.sum(axis=1, keepdims=True)
        P.append(P[-1] @ expm(generator))
        L.append(np.linalg.solve(generator[:live, :live].T, (P[-1] - P[-2])[:, :live].T).T)
    return np.array(P), np.array(L)


def first_call(live: int, ages: int) -> float:
    """Time the first table of so many regions in a process whose kernels are loaded."""
    mx.markov(regions(30, None, 2), **WANTED)
    rates, start = regions(live, None, ages), time.perf_counter()
    mx.markov(rates, **WANTED)
    return time.perf_counter() - start


def in_a_new_process(live: int, ages: int) -> float:
    code = f"from benchmarks.regions import first_call; print(first_call({live}, {ages}))"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def run(small: bool = False) -> list[Result]:
    ages, repeats, results = (3, 1, []) if small else (AGES, 5, [])
    for live in [32] if small else [50, 150, 400]:
        rates = regions(live, None, ages)
        ours, theirs = partial(mx.markov, rates, **WANTED), partial(scipy_loop, rates.values)
        table, (P, L) = ours(), theirs()
        np.testing.assert_allclose(table.P[0], P, atol=1e-12)
        np.testing.assert_allclose(table.L[0, :-1, :, :-1], L, atol=1e-11)
        our_time, their_time = median_times(ours, theirs, repeats=repeats)
        starting = first_call if small else in_a_new_process
        first = statistics.median(starting(live, ages) for _ in range(repeats))
        measured = (
            f"{our_time / their_time:.2f} times the scipy loop ({our_time * 1e3:.0f} against "
            f"{their_time * 1e3:.0f} ms); the first call {first / their_time:.2f} times"
        )
        results.append(Result(f"`markov`, {live} regions", measured))

    live, ages = (26, 3) if small else (150, 20)
    rates = regions(live, 3, ages)
    models = mx.semi_markov, mx.duration_dependent, mx.continuous_time
    *times, floor = median_times(
        *(partial(model, rates, **WANTED) for model in models),
        partial(scipy_loop, rates.values.reshape(-1, live, live + 1)),
        repeats=1 if small else 3,
    )
    for model, own in zip(models, times, strict=True):
        measured = f"{own:.2f} s: {own / floor:.1f} times that loop over as many cells"
        results.append(Result(f"`{model.__name__}`, {live} regions, 3 durations", measured))
    return results
