"""Fits and counts are saved whole, and keep their meaning."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from tests.archive.test_archive import read
from tests.support import assert_close, random_rates

DESIGN = {"weights": "weight", "cluster": "psu"}


def invented_panel(persons=120, seed=0):
    """Visit people yearly from 60, until 65 or their death."""
    random, rows = np.random.default_rng(seed), []
    chances = {"well": [0.7, 0.2, 0.1], "ill": [0.3, 0.5, 0.2]}
    for person in range(persons):
        state = "well"
        for age in range(60, 66):
            rows.append((person, age, state, "FM"[person % 2], 1 + person % 3, person % 12))
            if state == "dead":
                break
            state = str(random.choice(["well", "ill", "dead"], p=chances[state]))
    return pd.DataFrame(rows, columns=["id", "age", "state", "sex", "weight", "psu"])


def invented_histories():
    """Take each step of the panel for an episode."""
    panel = invented_panel()
    following = panel.groupby("id")["state"].shift(-1)
    steps = panel.rename(columns={"age": "start_age", "state": "origin"})
    steps = steps.assign(
        end_age=steps.start_age + 1, destination=following.mask(following == panel.state)
    )
    return steps[following.notna()]


MOVES = [("well", "ill"), ("well", "dead"), ("ill", "well"), ("ill", "dead")]
FITS = {
    "rates": lambda: mx.fit_rates(
        mx.read_histories(invented_histories()), "age + sex", age=range(60, 66), by="sex", **DESIGN
    ),
    "panel": lambda: mx.fit_panel(invented_panel(), "origin + age + sex", **DESIGN),
    "visits": lambda: mx.fit_visits(invented_panel(), "sex", moves=MOVES, exact=[], **DESIGN),
}


@pytest.mark.parametrize("fitter", FITS)
@pytest.mark.filterwarnings("ignore:The fit chose its own ages")
def test_a_fit_comes_back_whole_and_is_a_schedule(fitter, tmp_path):
    fit, path = FITS[fitter](), tmp_path / "fit.nc"
    mx.save(fit, path)
    again = read(path)
    xr.testing.assert_identical(again, fit)
    xr.testing.assert_identical(*(mx.draw(f, 3, seed=1).compute() for f in (again, fit)))
    assert str(mx.summary(again)) == str(mx.summary(fit))
    reader = mx.read_probabilities if fitter == "panel" else mx.read_rates
    for schedule in (mx.load(path), reader(path), reader(path, chunks="auto")):
        assert_close(mx.markov(schedule, variables=["e"]), mx.markov(fit, variables=["e"]))


@pytest.mark.parametrize("write", [mx.save, xr.Dataset.to_netcdf])
@pytest.mark.parametrize("chunks", [None, "auto"])
def test_weighted_counts_stay_weighted(tmp_path, write, chunks):
    counts = mx.count_histories(
        mx.read_histories(invented_histories()), age=range(60, 66), weights="weight"
    )
    write(counts, tmp_path / "counts.nc")
    with pytest.warns(UserWarning, match="weighted by 'weight'"):
        mx.draw(mx.read_counts(tmp_path / "counts.nc", chunks=chunks), 5)


def test_the_step_and_the_years_lived_are_read_back(tmp_path):
    path = tmp_path / "schedule.nc"
    rates = random_rates(ages=[80.0, 85.0], durations=None, live=1)
    yearly = mx.as_schedule(rates, kind="probabilities", step=1, open_ended=True)
    mx.save(yearly, path)
    assert_close(mx.markov(mx.read_probabilities(path)), mx.markov(yearly))
    table = mx.ordinary_table(rates.assign_coords(ax=("age", [1.0, 2.0])))
    mx.save(table, path)
    assert_close(mx.ordinary_table(mx.read_rates(path)), table)
