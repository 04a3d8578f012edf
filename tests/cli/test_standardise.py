"""Standardising and calibrating by the command, and the report of both."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mslt_xr as mx
from tests.cli.test_commands import run
from tests.cli.test_road import done, folder  # noqa: F401

DESIGN = "--weights weight --cluster psu --survey-strata stratum"
MOVES = "--move healthy disabled --move disabled healthy --move healthy dead --move disabled dead"
AGES = np.arange(65, 111)
RATES = 2e-5 * np.exp(0.1 * AGES)


@pytest.fixture
def fitted():
    mx.example("education").query("id <= 800").to_csv("survey.csv", index=False)
    pd.DataFrame({"age": [*AGES[:-1], "110+"], "mx": RATES}).to_csv("official.csv", index=False)
    done(
        f"fit survey.csv --formula age+education+smoker {MOVES} {DESIGN} --at age=65:109,110+ -o "
        "fit.nc"
    )


def survival(table):
    alive = table.l.sum("state").transpose(..., "age").values.reshape(-1, len(AGES))
    return alive / alive[:, :1]


@pytest.mark.slow
@pytest.mark.usefixtures("fitted")
def test_a_standardised_and_calibrated_table_and_its_report():
    options = f"--given education=high,low --given smoker=0 {DESIGN}"
    assert "Standardised to 800 people" in done(
        f"standardise fit.nc survey.csv {options} -o plain.nc"
    )
    with mx.load("plain.nc") as table, mx.load("fit.nc") as fit:
        design = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
        given = {"education": ["high", "low"], "smoker": 0}
        assert_allclose(table.e, mx.standardise(fit, "survey.csv", given=given, **design).e)
    done(
        f"standardise fit.nc survey.csv {DESIGN} --target official.csv --draws 5 --seed 1 -o "
        "table.nc"
    )
    with mx.load("table.nc") as table:
        assert_allclose(survival(table), [np.exp(-np.append(0, RATES[:-1].cumsum()))] * 5, 0, 1e-6)
    done("report table.nc -o page.html")
    page = Path("page.html").read_text("utf-8")
    for text in ("Standardised to 800", "are calibrated", "death rates before calibration"):
        assert text in page
    assert "Not drawn" not in page
    assert "holds no fit" in run("standardise", "table.nc", "survey.csv", "-o", "x.nc").stderr


@pytest.mark.slow
@pytest.mark.usefixtures("fitted")
def test_build_calibrates_each_stratum_and_draw():
    options = "--cohort --radix healthy=9 --radix disabled=1 --draws 3 --seed 1"
    assert "are calibrated" in done(f"build fit.nc {options} --target official.csv -o table.nc")
    with mx.load("table.nc") as table:
        assert_allclose(survival(table), [np.exp(-np.append(0, RATES[:-1].cumsum()))] * 12, 0, 1e-6)
