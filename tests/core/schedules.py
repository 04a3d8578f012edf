"""Invented schedules as a reader gives them, and a way to hear what a model says of them."""

import warnings

import numpy as np
import pandas as pd

import mslt_xr as mx

MOVES = {("well", "ill"): 0.06, ("well", "dead"): 0.03, ("ill", "well"): 0.1, ("ill", "dead"): 0.09}


def read(kind="probability", last="85+", durations=None, flat=False):
    """Read two sexes in five-year ages from 65. The values are not round unless `flat`."""
    rows = [
        {"sex": sex, "age": age, "duration": duration, "origin": origin, "destination": destination}
        | {kind: value if flat else value * male * np.exp(0.3 * at - 0.2 * duration)}
        for sex, male in [("F", 1), ("M", 1.1)]
        for at, age in enumerate(["65-69", "70-74", "75-79", "80-84", last])
        for duration in durations or [0]
        for (origin, destination), value in MOVES.items()
    ]
    frame = pd.DataFrame(rows) if durations else pd.DataFrame(rows).drop(columns="duration")
    return mx.read_rates(frame) if kind == "rate" else mx.read_probabilities(frame)


def expectancies(schedule, **options):
    """Give e in one order, whatever the order of the schedule's labels."""
    if "duration" in schedule.dims:
        table = mx.duration_dependent(schedule, variables=["e"], open_clock="running", **options)
    else:
        table = mx.markov(schedule, variables=["e"], **options)
    e = table.e.sel(origin=["well", "ill"], destination=["well", "ill"])
    e = e.sortby("sex").transpose("sex", ...) if "sex" in e.dims else e
    return e.values.squeeze()


def told(schedule):
    """Give the expectancies, and what was said of the schedule."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            e = expectancies(schedule)
        except mx.InputError as error:
            return None, [str(error)]
    return e, [str(w.message) for w in heard if "continuous_time" not in str(w.message)]
