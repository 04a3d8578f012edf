"""Other people's files give the figures that their sources print or that plain algebra gives."""

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from tests.inputs.samples import refused
from tests.support import reference


def test_yugoslavia():
    counts = mx.read_counts(reference("yugoslavia_1961_counts"))
    table = mx.markov(mx.to_rates(counts), method="linear").sel(entry_age=0)
    survivors = table.l.sel(origin="Slovenia", duration=[5, 85]).values[:, :2]
    np.testing.assert_allclose(survivors, [[95608, 1310], [14669, 3469]], atol=0.5, rtol=0)
    expected = [[64.899, 7.579], [0.811, 65.435]]
    np.testing.assert_allclose(table.e.values[:, :2], expected, atol=5e-4, rtol=0)


def test_danish_counts_split_by_epi():
    counts = mx.read_counts(reference("denmark_counts_epi"))
    totals = counts.sum(["sex", "age", "duration"])
    np.testing.assert_allclose(totals.exposure, [45885.49, 8387.77], atol=0.005, rtol=0)
    assert totals.events.values.tolist() == [[0, 1694, 2048], [0, 0, 451]]
    assert np.isfinite(mx.duration_dependent(mx.to_rates(counts, missing="zero")).e).all()


def test_danish_register():
    path = reference("denmark_register_counts")
    columns = {"A": "age", "P": "year", "X": "well->DM", "D.nD": "well->dead", "D.DM": "DM->dead"}
    columns |= {"Y.nD": "exposure:well", "Y.DM": "exposure:DM"}
    counts = mx.read_counts(path, columns=columns)
    with refused("no exposure.*'DM' at age 0"):
        mx.to_rates(counts)
    rates = mx.to_rates(counts, missing="zero")
    rows = pd.read_csv(path).set_index(["sex", "P", "A"]).to_xarray().sel(sex=rates.sex)
    moves = {("well", "DM"): ("X", "Y.nD"), ("well", "dead"): ("D.nD", "Y.nD")}
    for (i, j), (events, years) in (moves | {("DM", "dead"): ("D.DM", "Y.DM")}).items():
        expected = (rows[events] / rows[years]).fillna(0)
        np.testing.assert_allclose(rates.sel(origin=i, destination=j), expected, rtol=1e-12)
    assert np.isfinite(mx.markov(rates, variables=["e"]).e).all()


def test_french_select_table():
    steps = mx.read_probabilities(reference("bcac_select_probabilities"))
    table = mx.semi_markov(mx.as_schedule(steps, last_duration="closed"), entry_age=[40])
    disabled = table.sel(entry_age=40, origin="disabled", destination="disabled")
    np.testing.assert_allclose(disabled.P.sel(duration=[1, 3]), [0.0607, 0.0021], atol=5e-5, rtol=0)
    years = disabled.P.sel(duration=slice(0, 3)).integrate("duration")
    assert years.item() == pytest.approx(0.24632, abs=5e-6)


def test_lievre():
    steps = mx.read_probabilities(reference("lievre_probabilities"))
    years = mx.markov(steps).e.sel(sex=["f", "m"], entry_age=50, origin="H", destination=["H", "U"])
    np.testing.assert_allclose(years, [[26.6772, 2.8232], [25.2673, 1.6557]], atol=5e-5, rtol=0)


def test_austria_as_printed():
    counts = mx.read_counts(reference("austria_1992"))
    assert counts.ax.values[[0, -1]].tolist() == [0.068, 5.247]
    assert mx.markov(counts).e.sel(entry_age=0).sum().item() == pytest.approx(72.817, abs=5e-4)


def test_belgium_as_printed():
    counts = mx.read_counts(reference("sullivan_belgium_2004"))
    at_85 = mx.markov(counts).e.sel(entry_age=85).sum().item()
    assert at_85 == pytest.approx(5.37179157)


def test_us_rates_with_years_across_the_page():
    rates = mx.read_rates(reference("us_female_rates"))
    table = mx.markov(rates.sel(year=1970, age=slice(60, 99)), entry_age=[60])
    assert table.e.sum().item() == pytest.approx(20.5622, abs=5e-5)
