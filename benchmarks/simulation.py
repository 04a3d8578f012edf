"""Simulating a million lives from the invented illness rates."""

import numpy as np

import mslt_xr as mx

from .measure import Result, median_times


def run(small: bool = False) -> list[Result]:
    lives = 10_000 if small else 1_000_000
    rates = mx.example("illness")
    exits = rates.sum("destination")
    chances = (rates / exits * -np.expm1(-exits)).rename("probability")
    options = {"origin": "healthy", "entry_age": 50, "seed": 1}
    times = median_times(
        lambda: mx.simulate(rates, lives, **options),
        lambda: mx.simulate(chances, lives, **options),
        repeats=3,
    )
    return [
        Result(f"Simulate {lives:,} lives from {kind}", f"{time:.2f} s", "under 10 s", time < 10)
        for kind, time in zip(["rates", "probabilities"], times, strict=True)
    ]
