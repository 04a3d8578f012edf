"""Whole tables against the fill, against NumPy's matrix products, and on two threads."""

from functools import partial

import numpy as np

import mslt_xr as mx

from .jobs import connected, marital
from .measure import Result, median_times


def fill(shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    return [np.full(shape, 1.0) for shape in shapes]


def matrix_products(rates: np.ndarray) -> dict[str, np.ndarray]:
    """The semi-Markov table as batched products, over all entry ages and origins at once."""
    strata, ages, durations, live, states = rates.shape
    table = {name: np.full((strata, ages, ages + 1, live, states), np.nan) for name in "amPL"}
    entry, own = np.arange(ages), np.arange(live)
    for stratum, given in enumerate(rates):
        total = given.sum(-1, keepdims=True)
        q, stays = given / total * -np.expm1(-total), np.exp(-total[..., 0])
        a, m, P = (table[name][stratum] for name in "amP")
        a[:, 0], m[:, 0], P[:, 0] = 0, np.eye(live, states), np.eye(live, states)
        renewals = np.eye((ages + 1) * live)  # [(entry, origin), (age, state)]
        staying, absorbed = np.ones((ages, live)), np.zeros((ages, live, states - live))
        for age in range(ages):
            begun, clock = entry[: age + 1], np.minimum(age - entry[: age + 1], durations - 1)
            rows = (age + 1) * live
            weights = np.zeros((age + 1, live, states + live))
            weights[..., :states] = staying[begun, :, None] * q[age, clock]
            staying[begun] *= stays[age, clock]
            weights[:, own, states + own] = staying[begun]
            both = renewals[:rows, :rows] @ weights.reshape(rows, -1)
            renewals[:rows, rows : rows + live] = both[:, :live]
            both, cells = both.reshape(age + 1, live, -1), (begun, age + 1 - begun)
            absorbed[begun] += both[..., live:states]
            a[cells], m[cells] = weights[..., :states], both[..., :states]
            P[cells] = np.concatenate([both[..., :live] + both[..., states:], absorbed[begun]], -1)
    table["A"], table["l"] = table["a"].cumsum(axis=2), 1e5 * table["P"]
    np.add(table["l"][:, :, :-1], table["l"][:, :, 1:], out=table["L"][:, :, :-1])
    table["L"] *= (np.arange(states) < live) / 2
    table["e"] = np.nansum(table["L"], axis=2) / 1e5
    return table


def run(small: bool = False) -> list[Result]:
    strata, ages = (2, 20) if small else (32, 100)
    timed = partial(median_times, repeats=1 if small else 15)
    results = []
    for model, durations in [
        (mx.semi_markov, 100),
        (mx.semi_markov, None),
        (mx.markov, None),
        (mx.duration_dependent, 16),
    ]:
        job = partial(model, marital(strata, durations, ages))
        ours, floor = timed(job, partial(fill, [v.shape for v in job().values()]))
        name = f"`{model.__name__}`, " + (f"{durations} durations" if durations else "age only")
        measured = (
            f"{ours / floor:.2f} times the fill ({ours * 1e3:.0f} against {floor * 1e3:.0f} ms)"
        )
        results.append(Result(name, measured))

    for model in (mx.semi_markov, mx.duration_dependent):
        rates, longer = marital(strata, 16, ages), marital(strata, 16, 4 * ages)
        alone = partial(model, variables=["e"])
        full, short, long = timed(
            partial(model, rates), partial(alone, rates), partial(alone, longer)
        )
        measured = (
            f"{full / short:.1f} times faster than the table ({short * 1e3:.1f} ms); "
            f"4 times the ages take {long / short:.1f} times as long"
        )
        results.append(Result(f"`{model.__name__}`, `e` alone", measured))

    rates = connected(2 if small else 4, 100, ages)
    table = mx.semi_markov(rates)
    for name, values in matrix_products(rates.values).items():
        np.testing.assert_allclose(table[name], values, rtol=1e-9)
    ours, products = timed(partial(mx.semi_markov, rates), partial(matrix_products, rates.values))
    measured = f"{products / ours:.1f} times as fast as NumPy's matrix products"
    results.append(
        Result("12 connected states, 100 durations", measured, "at least 1", ours <= products)
    )

    lazy = mx.duration_dependent(marital(4 * strata, 16, ages), chunks="auto")
    threads = (partial(lazy.persist, scheduler="threads", num_workers=n) for n in (1, 2))
    one, two = timed(*threads)
    measured = f"{one / two:.2f} times as fast"
    return [*results, Result(f"Two dask threads against one, {4 * strata} strata", measured)]
