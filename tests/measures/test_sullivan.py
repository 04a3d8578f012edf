"""Sullivan's method against a published table, sums by hand, and the multistate cohort."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback

import mslt_xr as mx
from tests.support import assert_close, constant_rates, random_rates, reference

DEATHS = mx.tabulate({("alive", "dead"): lambda age: age / 900}, age=[*range(60, 71), np.inf])
GROUPS = ["60-64", "65+"]
RADIX = {"s0": 900, "s1": 100}


def shares(ill=(0.1, 0.3), ages=GROUPS):
    ill = np.array(ill)
    return xr.DataArray(np.column_stack([1 - ill, ill]), {"age": ages, "state": ["well", "ill"]})


def years_in_groups(age):
    """Give the years lived in each of `GROUPS`, per survivor at an age."""
    table = mx.cohort(DEATHS, radix=1, model="markov", entry_age=age).L
    return np.array([table.sel(age=slice(60, 64)).sum(), table.sel(age=slice(65, None)).sum()])


def test_belgium_2004():
    printed = pd.read_csv(reference("sullivan_belgium_2004"))
    rate = (printed.deaths / printed.population).to_numpy(copy=True)
    q = 0.003606258007  # the guide takes it from births
    rate[0] = q / (1 - 0.8 * q)
    by_age = printed.set_index("age").to_xarray()
    labels = {"age": printed.age.values, "origin": ["alive"], "destination": ["dead"]}
    rates = xr.DataArray(rate.reshape(-1, 1, 1), labels)
    survey = by_age[["prevalence", "respondents"]].rename(prevalence="share")

    table = mx.sullivan(rates, survey, ax={0: 0.2}, open_ended=True)
    free = table.sel(state="without")
    np.testing.assert_allclose(free.e, printed.dfle, rtol=1e-8)
    np.testing.assert_allclose(free.standard_error, printed.se_prevalence_only, rtol=1e-8)
    np.testing.assert_allclose(table.e_total, printed.e, rtol=1e-8)
    np.testing.assert_allclose(table.l, printed.l, rtol=1e-8)


@pytest.mark.parametrize("age", [60, 63, 68])
def test_ages_in_one_group_share_one_error(age):
    errors = xr.DataArray([0.02, 0.05], {"age": GROUPS})
    survey = xr.Dataset({"share": shares(), "standard_error": errors}).isel(age=[1, 0])
    ill = mx.sullivan(DEATHS, survey).sel(age=age, state="ill")
    years = years_in_groups(age)
    assert ill.e == pytest.approx(years @ [0.1, 0.3])
    assert ill.standard_error == pytest.approx(np.hypot(*(years * [0.02, 0.05])))


def test_a_design_correlates_the_groups():
    units = np.array([[0.01, 0.03], [-0.02, -0.02], [0.01, -0.01]])
    influence = xr.DataArray(units, {"survey_unit": ["a", "b", "c"], "age": GROUPS})
    errors = (influence**2).sum("survey_unit") ** 0.5
    survey = xr.Dataset({"share": shares(), "standard_error": errors, "influence": influence})
    table = mx.sullivan(DEATHS, survey)
    assert table.standard_error.dims == ("age", "state")
    expected = np.linalg.norm(units @ years_in_groups(62))
    assert table.standard_error.sel(age=62, state="ill") == pytest.approx(expected)


def test_each_form_of_a_prevalence():
    expected = mx.sullivan(DEATHS, shares()).e
    ill = shares().sel(state="ill")
    assert_close(mx.sullivan(DEATHS, ill).e, expected.sel(state=["ill"]))
    named = mx.sullivan(DEATHS, ill.drop_vars("state").rename("ill"))
    np.testing.assert_allclose(named.e.sel(state=["not ill", "ill"]), expected)
    numbered = shares(ages=[60, 65]).assign_coords(age_end=("age", [65, 110]))
    assert_close(mx.sullivan(DEATHS, numbered).e, expected)
    assert_close(mx.sullivan(DEATHS, shares([0.9, 0.1, 0.3], ["0-49", "50-64", "65+"])).e, expected)
    later = mx.sullivan(DEATHS, shares([0.3], ["65+"]))
    assert_close(later.e, expected.sel(age=slice(65, None)))


def test_a_last_group_without_an_end_is_extended_with_a_warning():
    with pytest.warns(UserWarning, match=r"label it '65\+'"):
        table = mx.sullivan(DEATHS, shares(ages=[60, 65]))
    assert_close(table, mx.sullivan(DEATHS, shares()))


def test_years_up_to_an_age():
    closed = shares(ages=["60-64", "65-69"])
    with pytest.raises(mx.InputError, match="ends at age 70"):
        mx.sullivan(DEATHS, closed)
    table = mx.sullivan(DEATHS.sel(age=slice(None, 69)), closed)
    whole = mx.sullivan(DEATHS, shares())
    assert_close(table["T"].sel(age=60), whole.L[:-1].sum("age"), 1e-8)
    assert table.e.sel(age=70).values.tolist() == [0, 0]


def test_a_group_inside_an_interval_needs_the_rates_split():
    finer = shares([0.1, 0.5], ["60-79", "80+"])
    with pytest.raises(mx.InputError, match="tabulate"):
        mx.sullivan(DEATHS, finer)
    table = mx.sullivan(mx.tabulate(DEATHS, age=[*range(60, 71), 80, np.inf]), finer)
    rate = 70.5 / 900
    expected = (0.1 + 0.4 * np.exp(-10 * rate)) / rate
    assert table.e.sel(age=70, state="ill") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prevalence", "message"),
    [
        (100 * shares(), "Divide percentages"),
        (shares([0.1, np.nan]), "at age 65 .* is missing"),
        (shares() * 0 + 0.6, "sum to 1.2"),
        (shares(ages=["60-62", "65+"]), "In the prevalence: There is a gap"),
        (shares().rename(age="years"), "needs labelled ages"),
        (shares().expand_dims(statistic=["lower"]), "Percentiles"),
        (shares().expand_dims(sex=["M"]), "prevalence has no sex 'F'"),
        ([0.1, 0.3], "DataArray of shares"),
        (None, "needs a prevalence"),
    ],
)
def test_a_bad_prevalence(prevalence, message):
    with pytest.raises(mx.InputError, match=message):
        mx.sullivan(DEATHS.expand_dims(sex=["F"]), prevalence)


def test_overlapping_conditions_are_strata():
    both = (shares() * 0 + 0.6).rename(state="condition")
    table = mx.sullivan(DEATHS, both)
    assert_close(table.e.sel(state="with", drop=True), 0.6 * table.e_total)


def test_strata_join_by_label_and_draws_stay_lazy():
    rates = DEATHS * xr.DataArray([1, 2], {"sex": ["F", "M"]})
    ill = np.random.default_rng(1).uniform(0.1, 0.4, (39, 2, 2))
    ill = xr.DataArray(ill, {"draw": range(39), "sex": ["M", "F"], "age": GROUPS}, name="ill")
    with Callback(start=lambda _: pytest.fail("computed")):
        table = mx.sullivan(rates, ill.chunk(draw=10))
        asked = mx.sullivan(rates, ill, chunks={"draw": 20})
        bounds = mx.interval(table)
    assert table.l.dims == ("sex", "draw", "age")
    assert asked.e.chunksizes["draw"] == (20, 19)
    alone = mx.sullivan(2 * DEATHS, ill.sel(draw=7, sex="M", drop=True))
    assert_close(table.sel(draw=7, sex="M"), alone)
    assert_close(bounds.e.sel(statistic="lower"), asked.e.min("draw"))
    assert_close(mx.sullivan(rates.sel(sex="M"), ill).e, table.e.sel(sex="M"))


@pytest.mark.parametrize("age", [None, [20, 21, 25]])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("rate", {"model": "duration_dependent", "step": 0.5, "preserve": [("s0", "s1")]}),
        ("rate", {"model": "duration_dependent", "open_ended": True, "open_clock": "running"}),
        ("rate", {"model": "semi_markov", "method": "linear"}),
        ("rate", {"model": "continuous_time", "open_ended": True}),
        ("probability", {"open_ended": True}),
    ],
)
def test_sullivan_returns_the_expectancies_of_the_schedule(kind, options, age):
    rates = random_rates(absorbing=2, scale=0.2, region=2).rename(kind)
    age = age and [*age, np.inf if options.get("open_ended") else 26]
    implied = mx.implied_prevalence(rates, radix=RADIX, age=age, **options)
    table = mx.sullivan(implied.rate, implied.share, radix=1000)
    every_step = mx.cohort(rates, radix=RADIX, **options)
    cohort = every_step.sel(age=table.age)
    assert_close(table.e, cohort.e)
    assert_close(table["T"], cohort["T"], 1e-9)
    assert_close(table.l, cohort.l.sum("state"), 1e-9)
    by_cause = mx.ordinary_table(implied, radix=1000).d.sum("age")
    whole = every_step.d.sel(destination=["dead0", "dead1"])
    assert_close(by_cause, whole.sum(["age", "origin"]), 1e-9)


def test_implied_prevalence_in_closed_form():
    moves = {("well", "ill"): 0.1, ("well", "dead"): 0.05, ("ill", "dead"): 0.05}
    implied = mx.implied_prevalence(constant_rates(moves), radix={"well": 1}, age=[0, 4, 10])

    def years(rate):
        return -np.diff(np.exp(-rate * np.array([0, 4, 10]))) / rate

    np.testing.assert_allclose(implied.share.sel(state="well"), years(0.15) / years(0.05), 1e-6)
    np.testing.assert_allclose(implied.rate.sel(destination="dead"), 0.05, 1e-6)
    assert implied.age_end.values.tolist() == [4, 10]


def test_rates_take_the_exact_model_by_default():
    rates = random_rates(scale=2)
    exact = mx.cohort(rates, radix=RADIX, model="continuous_time", entry_age=22)
    table = mx.sullivan(mx.implied_prevalence(rates, radix=RADIX, entry_age=22))
    assert_close(table.e, exact.e.sel(age=table.age), 1e-9)


def test_a_population_in_which_nobody_dies():
    rates = constant_rates({("a", "b"): 0.3, ("b", "a"): 0.1})
    implied = mx.implied_prevalence(rates, radix={"a": 1})
    assert_close(mx.sullivan(implied).e, mx.cohort(rates, radix={"a": 1}, model="markov").e, 1e-6)


def test_a_population_that_dies_out():
    steps = constant_rates({("a", "b"): 0.3, ("a", "dead"): 0.1, ("b", "dead"): 0.2}, range(5))
    steps.loc[2] = [[0, 0, 1], [0, 0, 1]]
    steps = steps.rename("probability")
    implied = mx.implied_prevalence(steps, radix={"a": 1})
    assert implied.share.sel(age=3).isnull().all()
    assert_close(mx.sullivan(implied).e, mx.cohort(steps, radix={"a": 1}).e)


def test_implied_prevalence_stays_lazy():
    rates = random_rates(region=3)
    with Callback(start=lambda _: pytest.fail("computed")):
        table = mx.sullivan(mx.implied_prevalence(rates.chunk(region=2), radix=RADIX))
    assert_close(table, mx.sullivan(mx.implied_prevalence(rates, radix=RADIX)))


def test_groups_must_lie_on_the_cohorts_steps():
    rates = random_rates(durations=None)
    with pytest.raises(mx.InputError, match="open_ended=True"):
        mx.implied_prevalence(rates, radix=RADIX, age=[20, np.inf])
    with pytest.raises(mx.InputError, match="tabulate"):
        mx.implied_prevalence(rates, radix=RADIX, age=[20, 22.5])
    split = mx.tabulate(rates, age=[20, 21, 22, 22.5, 23, 24, 25, 26])
    share = mx.implied_prevalence(split, radix=RADIX, age=[20, 22.5]).share
    years = mx.cohort(rates, radix=RADIX, step=0.5).L.sel(age=slice(20, 22)).sum("age")
    assert_close(share.sel(age=20), years / years.sum(), 1e-6)


def test_stacked_strata():
    factor = xr.DataArray([[1, 2], [3, 4]], {"sex": ["F", "M"], "region": ["N", "S"]})
    ill = xr.concat([shares(), shares([0.2, 0.5])], factor.sex)
    stacked = (DEATHS * factor).stack(group=["sex", "region"])
    table = mx.sullivan(stacked, ill).unstack()
    assert_close(table.e, mx.sullivan(DEATHS * factor, ill).e)
    assert_close(mx.ordinary_table(stacked).e.unstack().sum("state"), table.e_total)


def test_a_survey_through_to_the_archive(tmp_path):
    random = np.random.default_rng(3)
    sample = pd.DataFrame({"age": random.uniform(60, 80, 600), "village": np.arange(600) % 20})
    sample["state"] = np.where(random.uniform(size=600) < sample.village / 30, "ill", "well")
    survey = mx.prevalence(sample, age=[60, 65, np.inf], cluster="village")
    rates = DEATHS * xr.DataArray([1, 2], {"sex": ["F", "M"]})
    table = mx.sullivan(rates, survey, ax={60: 0.3})

    drawn = mx.sullivan(rates, mx.draw(survey, 3000, seed=1), ax={60: 0.3})
    np.testing.assert_allclose(drawn.e.std("draw"), table.standard_error, rtol=0.05)
    printed = mx.life_table(table).loc["M", 60]
    assert printed["e", "ill"] == table.e.sel(sex="M", age=60, state="ill")
    mx.save(table, tmp_path / "table.nc")
    assert_close(mx.rebuild(tmp_path / "table.nc"), table)
