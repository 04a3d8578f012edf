"""Ordinary calls that would give a wrong number or interval. Each remedy is carried out."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy.linalg import hadamard
from statsmodels.genmod.families import Poisson

import mslt_xr as mx
from tests.fitting.survey.invented import DESIGN, JACKKNIFE, with_jackknife
from tests.fitting.test_penalties import DEATH, poisson_counts
from tests.fitting.visits.invented import ageing_rates, invent_survey, true_years
from tests.support import ROOT, constant_rates

CASES = ROOT / "tests" / "data" / "cases"
DYING, RATES = [("well", "dead")], ageing_rates(duration=False, sexes_differ=False)
OLDEST = {"age": [*range(65, 110), "110+"]}


def advised(caught, name):
    """Give the value that a warning advises for an option, as if it were typed."""
    return eval(repr(caught[0].message.remedy.options[name]))


def years_left(fit):
    return float(
        mx.continuous_time(fit, entry_age=65)
        .e.sel(origin="healthy", destination=["healthy", "disabled"])
        .sum()
    )


@pytest.mark.parametrize("flag", [{}, {"died": "dead"}, {"died": "vital_status"}])
def test_a_flag_beside_the_age_at_death_says_who_died(flag):
    fit = mx.fit_visits(
        pd.read_csv(CASES / "death_age_beside_flag.csv").rename(columns=flag), "1", moves=DYING
    )
    assert fit.rate.max() == pytest.approx(3 / 52)


def test_a_flag_beside_the_end_of_follow_up_gives_the_deaths():
    moves = [("well", "ill"), ("ill", "well")]
    with pytest.raises(mx.InputError, match="has the state 'dead', but no move has it"):
        mx.fit_visits(CASES / "end_age_beside_flag.csv", "1", moves=moves)
    panel = pd.read_csv(CASES / "end_age_beside_flag.csv").assign(state="well")
    for own in (panel, panel.assign(alive=1 - panel.died).drop(columns="died")):
        assert mx.fit_visits(own, "1", moves=DYING).rate.max() == pytest.approx(3 / 52)
    unnamed = panel.rename(columns={"died": "kode", "end_age": "death_age"})
    with pytest.warns(mx.InputWarning, match=r"everybody is taken to die.*'kode' may say"):
        mx.fit_visits(unnamed, "1", moves=DYING)
    renamed = mx.fit_visits(unnamed, "1", moves=DYING, columns={"kode": "died"})
    assert renamed.rate.max() == pytest.approx(3 / 52)
    with pytest.raises(mx.InputError, match="id 1 died, by the column 'died', but at no age"):
        mx.fit_visits(panel.assign(end_age=panel.end_age.mask(panel.id == 1)), "1", moves=DYING)


def test_times_in_days_and_months():
    with pytest.raises(mx.InputError, match="counts days") as refused:
        mx.fit_visits(CASES / "panel_time_in_days.csv", "1", moves=DYING)
    fit = mx.fit_visits(
        CASES / "panel_time_in_days.csv", "1", moves=DYING, **refused.value.remedy.options
    )
    assert fit.rate.max() == pytest.approx(2 / 17, rel=1e-3)
    days = pd.read_csv(CASES / "panel_time_in_days.csv")
    months = days.assign(time=(days.time / 365.25 * 12).round())
    with pytest.warns(mx.InputWarning, match='taken as years.*unit="months"'):
        mx.fit_visits(months, "1", moves=DYING)
    assert mx.fit_visits(months, "1", moves=DYING, unit="months").rate.max() == pytest.approx(
        2 / 17
    )
    assert mx.fit_visits(months, "1", moves=DYING, unit="years").rate.max() == pytest.approx(
        2 / 204
    )
    for header in ("time (months)", "time_months", "Age in months"):
        stated = mx.fit_visits(months.rename(columns={"time": header}), "1", moves=DYING)
        assert stated.rate.max() == pytest.approx(2 / 17)
    waves = io.StringIO("id,time,state\n1,0,well\n1,6,well\n1,12,dead\n2,0,well\n2,6,well")
    assert mx.fit_panel(waves, "1", unit="months").attrs["step"] == 0.5


def test_an_age_at_death_in_completed_years():
    path = CASES / "death_age_in_completed_years.csv"
    with pytest.raises(
        mx.InputError, match=r"seen at 74.3 and dies at 74.*completed years"
    ) as refused:
        mx.fit_visits(path, "1", moves=DYING)
    fit = mx.fit_visits(path, "1", moves=DYING, **refused.value.remedy.options)
    assert fit.rate.max() == pytest.approx(2 / (74.65 - 72.3 + 2 + 78.5 - 75.5))
    many = pd.DataFrame({"id": range(12), "age": 70.25, "state": "well", "death_age": 75})
    with pytest.warns(mx.InputWarning, match="half a year too early"):
        mx.fit_visits(many, "1", moves=DYING)


@pytest.fixture(scope="module")
def survey():
    return invent_survey(4000, 5, RATES, visits=8, missed=0)


def test_an_early_open_age_is_measured(survey):
    with pytest.warns(mx.AccuracyWarning, match=r"stop changing at the open age 85\+") as caught:
        frozen = mx.fit_visits(survey, moves=RATES, at={"age": [*range(65, 85), "85+"]})
    truth = true_years(RATES, 65, 0)[0].sum()
    assert years_left(frozen) > 1.03 * truth
    assert years_left(
        mx.fit_visits(survey, moves=RATES, at=advised(caught, "at"))
    ) == pytest.approx(truth, rel=0.02)
    assert "default_end" not in frozen.age.attrs
    default = mx.fit_visits(survey[survey.id < 500], moves=RATES)
    assert default.rate.age.attrs["default_end"] == default.age_end[-1]


def seen_only(survey, waves, seen):
    """Keep the interviews that are `seen` among the first waves, and every death."""
    interview = (survey.state != "dead") & (survey.groupby("id").cumcount() < waves) & seen
    return survey[interview | (survey.state == "dead")]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["past the last wave", "dropout", "wide"])
def test_deaths_traced_for_longer_than_the_living(survey, fault):
    stays = np.random.default_rng(0).random(len(survey)) > (
        0 if fault == "past the last wave" else 0.12
    )
    stays = pd.Series(stays | ~survey.duplicated("id")).groupby(survey.id).cummin()
    panel = seen_only(survey, 6 if fault == "past the last wave" else 8, stays)
    ends = survey.groupby("id").age.max().rename("end_age")
    if fault == "wide":
        # One survivor is known to be alive at the end, which says nothing of the others.
        dead = panel[panel.state == "dead"].set_index("id").age.rename("death_age")
        panel = panel[panel.state != "dead"].assign(wave=panel.groupby("id").cumcount())
        panel.loc[panel.index[panel.wave == 7][0], "state"] = "alive"
        panel = panel.pivot(index="id", columns="wave", values=["age", "state"]).infer_objects()
        panel = (
            panel.set_axis([f"{name}{wave}" for name, wave in panel], axis=1)
            .join(dead)
            .reset_index()
        )
    with pytest.warns(mx.InputWarning, match=r"traced for longer than the living.*'end_age'"):
        biased = mx.fit_visits(panel, moves=RATES, at=OLDEST)
    mended = years_left(mx.fit_visits(panel.join(ends, on="id"), moves=RATES, at=OLDEST))
    assert mended == pytest.approx(true_years(RATES, 65, 0)[0].sum(), rel=0.025)
    assert years_left(biased) < 0.96 * mended


def test_people_enter_a_domain_at_their_first_row_in_it():
    panel = mx.example("survey").assign(old=lambda rows: rows.age >= 65)
    within = mx.fit_visits(panel, moves=RATES, domain="old")
    alone = mx.fit_visits(panel[panel.old], moves=RATES)
    assert within.attrs["people"] == alone.attrs["people"] == 1586
    np.testing.assert_allclose(within.rate, alone.rate, rtol=1e-4)
    with pytest.warns(mx.InputWarning, match="leave the domain 'old'"):
        mx.fit_visits(panel.assign(old=~panel.old), moves=RATES, domain="old")


def test_people_with_a_first_weight_of_0_are_counted(survey):
    panel = survey[survey.id <= 600].assign(
        w=lambda rows: 1.0 * (rows.duplicated("id") | (rows.id > 150))
    )
    with pytest.warns(mx.InputWarning, match=r"150 of 600 persons.*weight 'w' is 0 at the first"):
        mx.fit_visits(panel, moves=RATES, weights="w")
    fit = mx.fit_visits(panel.assign(has=panel.w > 0), moves=RATES, weights="w", domain="has")
    np.testing.assert_allclose(fit.rate, mx.fit_visits(panel[panel.w > 0], moves=RATES).rate, 1e-4)


def spells(people=3000):
    """Follow people for three years, who die at 0.3 exp(-0.08 d) after d years in the state."""
    random = np.random.default_rng(0)
    already = random.uniform(0, 30, people)
    left = np.exp(-0.08 * already) - random.exponential(size=people) * 0.08 / 0.3
    years = np.minimum(-np.log(np.maximum(left, 1e-9)) / 0.08 - already, 3)
    start = pd.DataFrame(
        {"id": range(people), "age": 70.0, "state": "well", "time_in_state": already}
    )
    return pd.concat(
        [start, start.assign(age=70 + years, state=np.where(years < 3, "dead", "well"))]
    )


def test_the_classes_of_duration_cover_the_spells():
    fit = mx.fit_visits(spells(), "duration", moves=DYING).sel(origin="well", destination="dead")
    slope = fit.sel(term="duration")
    assert abs(slope.coefficient + 0.08) < 2.5 * slope.standard_error < 0.015
    short = spells(9000).query("time_in_state < 5")
    with pytest.warns(mx.AccuracyWarning, match="stop changing after 5 years") as caught:
        mx.fit_visits(short, "duration", moves=DYING, at=OLDEST)
    assert (
        mx.fit_visits(short, "duration", moves=DYING, at=advised(caught, "at")).duration[-1] == 30
    )


def yearly_counts(seed, shock=0.05, years=20):
    rates = constant_rates({("alive", "dead"): 0.02}, range(50, 85))
    year = xr.DataArray(np.arange(2000, 2000 + years), dims="year")
    shocks = np.exp(shock * np.random.default_rng([seed, 1]).standard_normal(years))
    rates = (rates * np.exp(0.05 * (rates.age - 65)) * year.copy(data=shocks)).assign_coords(
        year=year, year_end=year + 1
    )
    return poisson_counts(rates, 2e4, seed)


def test_shocks_that_a_year_shares_get_intervals_that_hold():
    with pytest.warns(mx.AccuracyWarning, match=r"totals by year.*vary") as caught:
        plain = mx.fit_rates(yearly_counts(0), "age + year")
    assert f"Deviance {plain.deviance.max():.1f} on 697 degrees" in str(mx.summary(plain))
    held = []
    for seed in range(30):
        fit = mx.fit_rates(yearly_counts(seed), "age + year", cluster=advised(caught, "cluster"))
        trend = fit.sel(term="year", **DEATH)
        held.append(abs(trend.coefficient) < 2.093 * trend.standard_error)
    assert np.mean(held) >= 0.85
    # The shocks alone give a slope this error.
    assert trend.standard_error == pytest.approx(0.05 / np.sqrt(665), rel=0.5)
    assert mx.draw(fit, 2).draw.attrs["degrees_of_freedom"] == 19
    with pytest.raises(mx.InputError, match="rests on one cluster"):
        mx.fit_rates(yearly_counts(0), "age + C(year)", cluster="year")
    assert mx.fit_rates(yearly_counts(0, shock=0), "age + year").dispersion.max() < 1.2


def test_overdispersed_cells_get_quasi_poisson_errors():
    counts = yearly_counts(1, shock=0)
    counts["events"] = (
        counts.events * np.random.default_rng(0).gamma(100, 0.01, counts.events.shape)
    ).round()
    with pytest.warns(
        mx.AccuracyWarning, match=r"events from 'alive' to 'dead' vary.*overdispersed=True"
    ):
        mx.fit_rates(counts, "age + year")
    fit = mx.fit_rates(counts, "age + year", overdispersed=True)
    long = counts.sel(DEATH).to_dataframe().reset_index()
    peer = smf.glm(
        "events ~ I(age + 0.5) + I(year + 0.5)", long, family=Poisson(), exposure=long.exposure
    ).fit(scale="X2")
    np.testing.assert_allclose(fit.standard_error.sel(DEATH), peer.bse, rtol=1e-5)
    assert fit.dispersion.max() == pytest.approx(peer.scale)
    smaller = mx.fit_rates(counts, "age + year", prior={"year": (0, 0)}, overdispersed=True)
    assert mx.compare_fits(smaller, fit).statistic == pytest.approx(peer.tvalues.iloc[2] ** 2, 1e-4)


@pytest.mark.parametrize(
    ("name", "values", "written"), [("year", [2002, 2017], "2002-2016"), ("age", [55, 80], "55-79")]
)
def test_values_far_apart_are_asked_about(name, values, written):
    counts = yearly_counts(0, shock=0)
    with pytest.warns(mx.InputWarning, match=f"taken for the whole interval.*{written}") as caught:
        wide = mx.fit_rates(counts, "age + year", at={name: values})
    xr.testing.assert_equal(
        mx.fit_rates(counts, "age + year", at=advised(caught, "at")).rate, wide.rate
    )
    single = mx.fit_rates(counts, "age + year", at={name: range(values[0], values[1] + 1)})
    np.testing.assert_allclose(
        single.design.sel({name: values, "term": name, **DEATH}).T.values.ravel()[[0, -1]],
        np.add(values, 0.5),
    )


def test_ages_within_an_open_group_follow_the_curve():
    def gompertz(age):
        return 0.01 * np.exp(0.09 * (age - 60))

    rates = constant_rates({("alive", "dead"): 1}, [*map(str, range(50, 80)), "80+"])
    rates = rates * xr.DataArray([*gompertz(np.arange(50.5, 80)), 0.115], dims="age")
    counts = xr.Dataset({"events": rates * 1e5, "exposure": 1e5})
    fit = mx.fit_rates(counts, at={"age": range(65, 120)})
    np.testing.assert_allclose(fit.rate.sel(DEATH), gompertz(fit.age + 0.5), rtol=1e-6)
    assert mx.fit_rates(counts).rate.sel(DEATH)[-1] == pytest.approx(0.115)


def sample(strata, clusters, size=40):
    random, count = np.random.default_rng(0), strata * clusters * size
    unit = np.arange(count) // size
    state = np.where(
        random.random(count) < random.uniform(0.1, 0.5, strata * clusters)[unit], "ill", "well"
    )
    columns = {
        "stratum": unit // clusters,
        "psu": unit % clusters,
        "w": random.uniform(1, 3, count),
    }
    return pd.DataFrame({"id": range(count), "age": 70, "state": state, **columns})


def test_a_domain_has_the_degrees_of_freedom_of_its_own_clusters():
    people = sample(30, 2).assign(inside=lambda rows: rows.stratum < 3)
    shares = mx.prevalence(people, age=[60, 80], domain="inside", **DESIGN)
    assert shares.attrs["design_degrees_of_freedom"] == 3
    assert mx.draw(shares, 2).draw.attrs["degrees_of_freedom"] == 3


def test_a_calibrated_jackknife_keeps_its_strata():
    people = with_jackknife(sample(12, 3))
    replicates, group = people.filter(like="jk"), people.id % 5
    totals = people.w.groupby(group).transform("sum")
    calibrated = people.assign(
        **replicates.mul(totals, axis=0) / replicates.groupby(group).transform("sum")
    )
    linearised = mx.prevalence(people, age=[60, 80], **DESIGN).standard_error
    np.testing.assert_allclose(
        mx.prevalence(calibrated, age=[60, 80], **JACKKNIFE).standard_error, linearised, rtol=0.02
    )


def test_fays_weights_are_not_taken_for_plain_half_samples():
    people = sample(15, 2)
    signs = hadamard(16)[1:][people.stratum] * (2 * people.psu.to_numpy()[:, None] - 1)
    fay = people.join(pd.DataFrame(1 + 0.8 * signs).mul(people.w, axis=0).add_prefix("rep"))
    design = {"age": [60, 80], "weights": "w", "replicate_weights": "rep*"}
    with pytest.warns(mx.InputWarning, match="errors may be 0.8 times") as caught:
        mx.prevalence(fay, replicate_scale="brr", **design)
    mended = mx.prevalence(fay, replicate_scale=advised(caught, "replicate_scale"), **design)
    np.testing.assert_allclose(
        mended.standard_error,
        mx.prevalence(people, age=[60, 80], **DESIGN).standard_error,
        rtol=0.02,
    )


def test_two_fits_drawn_with_one_seed():
    fits = [
        mx.fit_rates(yearly_counts(seed, shock=0, years=1).isel(year=0), "age") for seed in (1, 2)
    ]

    def level(fit, seed):
        return np.log(mx.draw(fit, 300, seed=seed).sel(age=65, **DEATH)).compute()

    first = level(fits[0], 71)
    level(fits[0], 71)
    with pytest.warns(mx.AccuracyWarning, match="seed 71 too") as caught:
        assert (first - level(fits[1], 71)).std() < 0.1 * first.std()
    gap = first - level(fits[1], advised(caught, "seed"))
    assert gap.std() == pytest.approx(np.sqrt(2) * float(first.std()), rel=0.15)
    del first, gap
    level(fits[1], 71)
