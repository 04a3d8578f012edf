import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mslt_xr as mx
from mslt_xr.present.summary import Summary
from tests.present.pages import Page
from tests.support import constant_rates, random_rates

MOVES = {("well", "ill"): 0.05, ("well", "dead"): 0.05, ("ill", "dead"): 0.2}
RATES = constant_rates(MOVES, ["60-64", "65+"])


def flat(summary):
    return " ".join(str(summary).split())


def test_a_table_gives_its_model_and_its_years():
    table = mx.markov(RATES)
    assert "Model: markov" in flat(mx.summary(table))
    assert "well 10.000 2.500 12.500 ill 0.000 5.000 5.000" in flat(mx.summary(table))
    draws = table.e * xr.DataArray(np.arange(1, 200) / 100, dims="draw")
    assert "well 20.0 (0.5 to 19.5)" in flat(mx.summary(draws, estimate=2 * table.e))
    assert "total" in flat(mx.summary(mx.birth_death(RATES.sel(age=["60-64"]), radix=1)))


def test_of_many_strata_the_first_are_shown_under_their_own_labels():
    table = mx.semi_markov(random_rates(sex=2, region=4), variables=["e"], chunks={"region": 1})
    summary = mx.summary(table)
    assert "(sex='sex1', region='region1')" in summary.sections[6].heading
    shown = [float(cell) for cell in summary.sections[6].grid.body[0][1:4]]
    assert_allclose(shown, table.e[1, 1, 0, 0, :3], atol=5e-4)
    assert "2 more strata" in str(summary)


def test_labels_stay_text_in_a_terminal_and_a_notebook():
    names = ["<img src=x>", "\x1b[2J"]
    rates = RATES.assign_coords(origin=names, destination=[*names, "dead"])
    lives = pd.DataFrame({"id": [1], "start_age": 0, "end_age": 1})
    lives = lives.assign(origin=names[0], destination=names[1])
    for data in rates, mx.markov(rates), lives, mx.life_table(mx.cohort(rates, radix=1)):
        summary = mx.summary(data)
        assert names[0] in str(summary)
        assert "\x1b" not in str(summary) + summary._repr_html_()
        assert "img" not in Page(summary._repr_html_()).names
        assert Summary.from_json(summary.to_json()) == summary


def test_what_has_no_summary_is_refused():
    for data in "table.nc", mx.markov(RATES).P:
        with pytest.raises(mx.InputError, match="whole Dataset"):
            mx.summary(data)
    with pytest.raises(mx.InputError, match="damaged"):
        Summary.from_json("[1]")


def test_a_prevalence_gives_its_shares_and_is_drawn_over_its_age_groups():
    sample = pd.DataFrame({"id": range(100), "age": 62.0, "state": ["well"] * 80 + ["ill"] * 20})
    prevalence = mx.prevalence(sample, age=[60, 70])
    # The square root of 0.8 * 0.2 / 100.
    assert "0.800 (0.040)" in flat(mx.summary(prevalence))
    assert mx.summary(prevalence).sections[-1].grid.body[0][-1] == "100"
    assert mx.plot.occupancy(prevalence, ax=Figure()).get_xlim() == (60, 70)
