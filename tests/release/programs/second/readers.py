"""The layouts and options that the second release added to the readers. All files are invented."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import mslt_xr as mx

from ..invented import SCHEDULES, histories
from ..readers import LONG, read

YEARS_ACROSS = "age,origin,destination,2019,2020\n60,well,dead,11,12\n61,well,dead,13,14\n"
LIFE_TABLE = "age,qx\n0,0.01\n1,0.002\n2,0.001\n3+,1\n"
MATRIX = "age,from,well,ill,dead\n60,well,.9,.07,.03\n60,ill,.2,.7,.1\n"
ON_STUDY = "id,age,start,stop,from,to\n1,70,0,30,well,dead\n2,66,0,18,well,\n"


def workbook():
    read(pd.read_csv, LONG).to_excel("rates.xlsx", sheet_name="rates", index=False)
    return mx.read_rates("rates.xlsx", sheet="rates")


def formulas():
    level = xr.DataArray([1.0, 1.4], {"sex": ["F", "M"]})
    moves = {
        ("well", "ill"): 0.02,
        ("well", "dead"): lambda age: level * 1e-4 * np.exp(0.09 * age),
        ("ill", "well"): lambda age, duration: np.exp(2 - 0.04 * age - 1.4 * duration),
    }
    return mx.tabulate(moves, age=range(60, 64), duration=[0, 0.5, 1])


def yearly():
    values = SCHEDULES["unequal ages"].rename(None)
    return mx.as_schedule(values, kind="probabilities", step=1)


def programs():
    return {
        "years across": partial(read, mx.read_rates, YEARS_ACROSS, across="year", per=1000),
        "life table": partial(read, mx.read_probabilities, LIFE_TABLE, open_years=2),
        "matrix": partial(read, mx.read_probabilities, MATRIX),
        "workbook": workbook,
        "time on study": partial(read, mx.read_histories, ON_STUDY, unit="months", entry_age="age"),
        "calendar years": lambda: mx.count_histories(
            histories(60).assign(decimal_birth_year=1940.25),
            age=[60, 63, 67],
            year=[1999, 2003, 2008],
        ),
        "tabulate": formulas,
        "tabulate a schedule": partial(
            mx.tabulate, SCHEDULES["rates by duration"], duration=[0, 0.5, 1, 1.5, 2]
        ),
        "as_schedule": lambda: mx.markov(yearly(), variables=["e"]),
        "to_rates": lambda: mx.to_rates(SCHEDULES["probabilities by age"] / 2),
        "scale_risks": partial(mx.scale_risks, SCHEDULES["rates by age"], {("well", "ill"): 0.8}),
        "scale_risks, probabilities": partial(mx.scale_risks, SCHEDULES["probabilities by age"], 2),
        "survey": lambda: mx.example("survey").iloc[::100],
    }
