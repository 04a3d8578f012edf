"""Invented tables, and a short way to read text."""

import io

import pandas as pd
import pytest

import mslt_xr as mx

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
