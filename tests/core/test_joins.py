"""What xarray's joins and conversions by hand do to a schedule is noticed, and the advice works."""

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx

RATES = mx.example("illness")
AGES = range(50, 101)


def years_ill(rates):
    table = mx.continuous_time(rates, entry_age=50, variables=["e"])
    return table.e.sel(origin="healthy", destination="ill").squeeze().values


def on(durations):
    def recovery(age, duration):
        return xr.where(duration < durations[-1], 1.0, 0.05)

    moves = {("healthy", "ill"): 0.05, ("ill", "healthy"): recovery}
    moves |= {("healthy", "dead"): 0.03, ("ill", "dead"): 0.1}
    return mx.tabulate(moves, age=AGES, duration=durations)


def test_a_factor_over_some_durations():
    factor = xr.DataArray([1.0, 1.0], {"duration": [0, 1]})
    with pytest.warns(mx.InputWarning, match="lost durations from 2"):
        years_ill(RATES * factor)
    spread = factor.reindex(duration=RATES.duration, method="ffill")
    assert years_ill(RATES * spread) == pytest.approx(2.16412891)


def test_durations_that_are_selected_or_stated_are_meant():
    selected = years_ill(RATES.sel(duration=[0, 1]))
    product = RATES * xr.DataArray([1.0, 1.0], {"duration": [0, 1]})
    assert years_ill(mx.as_schedule(product, last_duration="open")) == selected
    own = RATES.sel(duration=0, drop=True) * xr.DataArray([1.0, 1.0], {"duration": [0, 1]})
    assert years_ill(own) == pytest.approx(years_ill(1.0 * RATES.sel(duration=0)))


@pytest.mark.parametrize("trip", ["memory", "file", "lazy"])
def test_a_mean_of_two_grids(trip, tmp_path):
    one, other = on([0, 1]), on([0, 0.5, 2])
    if trip == "file":
        for name, rates in {"one": one, "other": other}.items():
            rates.to_netcdf(tmp_path / name)
        one, other = (mx.read_rates(tmp_path / name) for name in ("one", "other"))
    if trip == "lazy":
        one, other = one.chunk(), other.chunk()
    with pytest.warns(mx.InputWarning, match=r"lost .*durations.*tabulate"):
        years_ill((one + other) / 2)
    bounds = [0, 0.5, 1, 2]
    mean = (mx.tabulate(one, duration=bounds) + mx.tabulate(other, duration=bounds)) / 2
    recovery = mean.sel(age=50, origin="ill", destination="healthy")
    np.testing.assert_allclose(recovery, [1, 1, 0.525, 0.05])
    assert years_ill(mean) > 0


def test_two_grids_side_by_side():
    groups = [on([0, 1]), on([0, 0.5, 2])]
    joined = xr.concat(groups, "group", join="outer", coords="different", compat="equals")
    with pytest.raises(mx.InputError, match="tabulate") as refusal:
        years_ill(joined)
    assert "fillna" not in str(refusal.value)
    with pytest.warns(mx.InputWarning, match="different intervals of duration were joined"):
        years_ill(joined.fillna(0))
    alike = xr.concat([mx.tabulate(rates, duration=[0, 0.5, 1, 2]) for rates in groups], "group")
    np.testing.assert_allclose(years_ill(alike), [years_ill(rates) for rates in groups], 1e-6)


def test_origins_relabelled_alone():
    with pytest.warns(mx.InputWarning, match="origin 'sick' is not among the destinations"):
        mx.continuous_time(RATES.assign_coords(origin=["healthy", "sick"]), entry_age=50)
    both = RATES.assign_coords(origin=["healthy", "sick"], destination=["healthy", "sick", "dead"])
    years = mx.continuous_time(both, entry_age=50).e.sel(origin="healthy").sum()
    assert years == pytest.approx(23.93066536 + 2.16412891)


@pytest.mark.parametrize("factor", [1, 1.2, 1 / 12])
def test_probabilities_made_by_hand_do_not_pass_for_rates(factor):
    with pytest.raises(mx.InputError, match=r"converted from rates.*to_probabilities"):
        mx.semi_markov(1 - np.exp(-factor * RATES))


def test_rates_joined_to_probabilities():
    both = xr.concat([RATES, 1 - np.exp(-RATES)], "group")
    with pytest.warns(mx.InputWarning, match="Some of this schedule's values are rates"):
        mx.semi_markov(both, entry_age=50)


def test_probabilities_give_the_table_of_their_rates():
    by_age = mx.example("palloni")
    chances = mx.to_probabilities(by_age)
    np.testing.assert_allclose(mx.markov(chances).P, mx.markov(by_age).P, atol=1e-12)
    np.testing.assert_allclose(mx.to_rates(chances), by_age, atol=1e-12)
    xr.testing.assert_allclose(mx.to_probabilities(by_age.chunk()).compute(), chances)
    by_duration = mx.semi_markov(mx.to_probabilities(1.2 * RATES), entry_age=50)
    expected = mx.semi_markov(1.2 * RATES, entry_age=50, method="exponential")
    np.testing.assert_allclose(by_duration.P, expected.P, atol=1e-12)
    with pytest.raises(mx.InputError, match="probabilities already"):
        mx.to_probabilities(chances)


def test_a_stratum_without_exposure_is_not_made_immortal_in_silence():
    labels = {"region": ["N", "S"], "age": [60, 61], "origin": ["alive"]}
    exposure = xr.DataArray([[[10.0], [10.0]], [[0.0], [0.0]]], labels)
    counts = xr.Dataset(
        {"events": exposure.expand_dims(destination=["dead"]), "exposure": exposure}
    )
    with pytest.warns(mx.InputWarning, match=r"no exposure at all \(region='S'\)"):
        mx.to_rates(counts, missing="zero")


def test_a_rate_that_still_changes_in_the_open_duration():
    moves = {("ill", "well"): lambda age, duration: 0.02 + np.exp(-0.3 * duration)}
    with pytest.warns(mx.AccuracyWarning, match="goes on changing with duration.*up to 50"):
        mx.tabulate(moves, age=AGES, duration=range(6))
    assert mx.tabulate(moves, age=AGES, duration=range(51)).sizes["duration"] == 51
    capped = {("ill", "well"): lambda age, duration: np.exp(-0.3 * np.minimum(duration, 5))}
    last = mx.tabulate(capped, age=AGES, duration=range(6)).sel(destination="well")[0, -1]
    assert last == pytest.approx(np.exp(-1.5))
