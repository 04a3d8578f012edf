"""Invented tables, and a short way to read text."""

import io

import pandas as pd
import pytest

import mslt_xr as mx
from tests.support import ROOT

RATES = """\
region,age,origin,destination,rate
NA,60-64,well,ill,0.011
NA,60-64,well,dead,0.012
NA,60-64,ill,dead,0.013
NA,65+,well,ill,0.021
NA,65+,well,dead,0.022
NA,65+,ill,dead,1.023
Île,60-64,well,ill,0.031
Île,60-64,well,dead,0.032
Île,60-64,ill,dead,0.033
Île,65+,well,ill,0.041
Île,65+,well,dead,0.042
Île,65+,ill,dead,0.043
"""


def frame(text=RATES):
    return pd.read_csv(io.StringIO(text), keep_default_na=False)


def rates(text=RATES, **options):
    return mx.read_rates(io.StringIO(text), **options)


def probabilities(text, **options):
    return mx.read_probabilities(io.StringIO(text), **options)


def counts(text, **options):
    return mx.read_counts(io.StringIO(text), **options)


def with_column(name, values, text=RATES):
    return frame(text).assign(**{name: values}).to_csv(index=False)


def refused(match):
    return pytest.raises(mx.InputError, match=match)


def case(name):
    """Give the path of an invented file that stands for a kind of fault."""
    return ROOT / "tests" / "data" / "cases" / name


def years(schedule, model=mx.markov):
    """Give the years lived from the first age and the first state, for each stratum."""
    table = model(schedule, variables=["e"])
    return table.e.isel(entry_age=0, origin=0).sum("destination").values.tolist()


def deaths(schedule):
    """Give the values of the move from the first state to the last."""
    return schedule.isel(origin=0, destination=-1).values.tolist()
