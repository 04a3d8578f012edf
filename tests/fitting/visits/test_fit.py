"""The result of fit_visits, its options, and each way out that its messages name."""

import re

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.fitting.visits import likelihood
from tests.fitting.visits.invented import ageing_rates, invent_survey

MOVES = list(ageing_rates())
RECOVERY = ("disabled", "healthy")
TIMED = {RECOVERY: "age + sex + I(duration >= 2)"}
DEATH = [("well", "dead")]


def fit(panel, formula="age + sex", **options):
    return mx.fit_visits(panel, formula, **{"moves": MOVES, **options})


def deaths(size=200, seed=0):
    """Invent lives at a constant rate of 0.2, followed for four years."""
    random = np.random.default_rng(seed)
    years = random.exponential(5, size)
    people = {"id": np.arange(size), "age": 60.0, "state": "well", "end_age": 64}
    return pd.DataFrame(people | {"death_age": np.where(years < 4, 60 + years, np.nan)})


@pytest.mark.filterwarnings("ignore:The fit chose its own ages")
def test_the_models_draws_and_checks_take_the_fit(survey, plain_fit, tmp_path):
    timed = fit(survey, TIMED)
    assert timed.rate.dims == ("sex", "age", "duration", "origin", "destination")
    assert timed.duration.values.tolist() == [0, 2]
    assert timed.attrs["unknown_starts_from"] == "entry_age=35, origin='healthy'"
    test = mx.compare_fits(plain_fit, timed)
    assert test.df == 1
    assert test.statistic == pytest.approx(
        2 * float(timed.log_likelihood - plain_fit.log_likelihood)
    )

    table = mx.duration_dependent(timed, entry_age=60, variables=["e"])
    mx.save(table, tmp_path / "table.nc")
    xr.testing.assert_allclose(mx.load(tmp_path / "table.nc").e, table.e)
    timed.to_netcdf(tmp_path / "fit.nc")

    cell = {"sex": "female", "age": 70, "duration": 0, "origin": "healthy", "destination": "dead"}
    spread = float(np.log(mx.draw(timed, 500, seed=1).sel(cell)).std())
    own = timed.sel(cell).sel(other_origin="healthy", other_destination="dead")
    variance = own.design.values @ own.covariance.fillna(0).values @ own.design.values
    assert spread == pytest.approx(np.sqrt(variance), rel=0.1)


def test_rates_are_predicted_at_midpoints(survey):
    result = fit(survey, "age + income", at={"age": [60, 65, 70], "income": [20_000]})
    level, slope, income = result.coefficient.sel(origin="healthy", destination="dead").values
    expected = np.exp(level + slope * np.array([62.5, 67.5, 72.5]) + income * 20_000)
    np.testing.assert_allclose(result.rate.sel(origin="healthy", destination="dead")[0], expected)
    assert result.age_end.values.tolist() == [65, 70, 75]


def test_the_scale_of_a_term_does_not_matter(survey):
    raw = fit(survey, "age + I(age**2) + income", at={"income": [1]})
    tidy = "I(age / 10 - 7) + I((age / 10 - 7)**2) + I(income / 1e4)"
    np.testing.assert_allclose(raw.rate, fit(survey, tidy, at={"income": [1]}).rate, rtol=1e-3)


@pytest.mark.parametrize("formula", ["spline(age, 2)", "bs(age, df=2, degree=2)"])
def test_splines_hold_the_straight_line(survey, formula):
    gain = fit(survey, formula).log_likelihood - fit(survey, "age").log_likelihood
    assert 0 <= gain < 8


def test_a_constant_rate_is_deaths_over_exposure_and_so_is_expected():
    panel = deaths()
    count, exposure = panel["death_age"].count(), (panel["death_age"].fillna(64) - 60).sum()
    result = mx.fit_visits(panel, "1", moves=DEATH).sel(origin="well", destination="dead")
    np.testing.assert_allclose(result.rate, count / exposure, rtol=1e-6)
    assert result.standard_error.item() == pytest.approx(count**-0.5, rel=1e-4)
    assert result.observed.sum() == count
    assert result.expected.sum() == pytest.approx(count, rel=1e-5)


def test_the_true_model_expects_what_is_observed():
    result = fit(invent_survey(2000, 5, ageing_rates(duration=False)))
    observed, expected = (result[x].sum(["seen_age", "seen_sex"]) for x in ("observed", "expected"))
    assert (abs(observed - expected) < np.sqrt(expected)).all()


def test_default_moves_are_said(survey, plain_fit):
    with pytest.warns(UserWarning, match="seen between consecutive visits") as caught:
        result = mx.fit_visits(survey, "age + sex")
    assert caught[0].filename == __file__
    assert all(repr(move) in str(caught[0].message) for move in MOVES)
    xr.testing.assert_allclose(result.rate, plain_fit.rate)


def test_deaths_dated_at_the_next_wave_are_questioned():
    panel = deaths(400).assign(death_age=lambda rows: np.ceil(rows["death_age"] / 2) * 2)
    second = panel[~(panel["death_age"] <= 62)].assign(age=62.0)
    panel = pd.concat([panel, second])
    with pytest.warns(UserWarning, match=r"pass exact=\[\]\. .* pass exact=\['dead'\]"):
        mx.fit_visits(panel, "1", moves=DEATH)
    mx.fit_visits(panel, "1", moves=DEATH, exact=["dead"])
    rate = mx.fit_visits(panel, "1", moves=DEATH, exact=[]).rate.max()
    assert rate == pytest.approx(
        -np.log(1 - panel["death_age"].groupby(panel["id"]).first().count() / len(panel)) / 2
    )


def test_deaths_traced_further_than_the_living_are_questioned(survey, plain_fit):
    missed = survey.replace({"alive": None})
    with pytest.warns(UserWarning, match=r"missed their last visit.*mortality too high"):
        fit(missed)
    ends = missed.dropna().groupby("id")["age"].max().rename("end_age")
    shorter = fit(missed.join(ends, on="id"))
    dying = {"origin": "healthy", "destination": "dead"}
    assert shorter.rate.sel(dying).sum() > plain_fit.rate.sel(dying).sum()


def test_a_move_that_is_never_needed_has_the_rate_0():
    rates = {move: rate for move, rate in ageing_rates().items() if move != RECOVERY}
    panel = invent_survey(300, 1, rates)
    with pytest.warns(UserWarning, match="from 'disabled' to 'healthy' is estimated as 0"):
        result = fit(panel, "age")
    without = fit(panel, "age", moves=rates)
    np.testing.assert_allclose(result.rate, without.rate, rtol=1e-3)
    errors = result.standard_error.where(without.standard_error.notnull())
    np.testing.assert_allclose(errors, without.standard_error, rtol=1e-2)
    assert np.isinf(result.standard_error.sel(origin="disabled", destination="healthy")).all()
    assert np.isfinite(mx.draw(result, 5, seed=1)).all()


def test_a_group_without_a_move_is_named():
    panel = deaths().assign(spared=lambda rows: rows["death_age"].isna() & (rows["id"] < 30))
    with pytest.warns(UserWarning, match=r"no finite .* 'well' to 'dead' \('spared\[T.True\]'\)"):
        result = mx.fit_visits(panel, "spared", moves=DEATH)
    errors = result.standard_error.sel(origin="well", destination="dead").values
    assert errors == pytest.approx([panel["death_age"].count() ** -0.5, np.inf], rel=1e-2)
    mx.fit_visits(panel, {("well", "dead"): "1"}, moves=DEATH)


def test_the_advised_formula_keeps_the_other_moves_terms():
    people = deaths(600).assign(odd=lambda rows: rows["id"] % 2)
    cause = np.where(people["id"] % 4 == 0, "cancer", "other")
    last = np.where(people["death_age"].isna(), "well", cause)
    ends = people.assign(age=people["death_age"].fillna(64), state=last)
    panel = pd.concat([people, ends])[["id", "age", "state", "odd"]]
    causes = [("well", "cancer"), ("well", "other")]
    with pytest.warns(UserWarning, match="no finite estimate") as caught:
        first = mx.fit_visits(panel, "odd", moves=causes)
    advised = caught[0].message.remedy.options["formula"]
    assert advised == {("well", "cancer"): "1", ("well", "other"): "odd"}
    again = mx.fit_visits(panel, advised, moves=causes)
    np.testing.assert_allclose(*(f.rate.sel(destination="other") for f in (first, again)), 1e-4)
    for name in ("prior", "shared"):
        option = {name: caught[0].message.remedy.options[name]}
        kept = mx.fit_visits(panel, "odd", moves=causes, **option).sel(origin="well", term="odd")
        assert kept.standard_error.sel(destination="cancer") < 1


def test_rates_that_only_add_up_are_refused():
    causes = [("well", "cancer"), ("well", "other")]
    with pytest.raises(mx.InputError, match="not identify the rate from 'well' to") as error:
        mx.fit_visits(deaths(3000), "1", moves=causes, sets={"dead": ["cancer", "other"]})
    assert "'cancer'" in str(error.value)
    assert "'other'" in str(error.value)


def test_a_state_that_is_left_too_fast_to_see_is_refused():
    panel = pd.DataFrame({"id": np.repeat(range(50), 2), "age": [1, 2] * 50, "state": [*"ab"] * 50})
    with pytest.raises(mx.InputError, match="not identify the rate from 'a' to 'b'"):
        mx.fit_visits(panel, "1", moves=[("a", "b")], exact=[])


def test_the_start_of_the_lead_in_can_be_stated(survey):
    default, stated = fit(survey, TIMED), fit(survey, TIMED, entry_age=20, origin="healthy")
    assert stated.attrs["unknown_starts_from"] == "entry_age=20, origin='healthy'"
    assert (abs(default.coefficient - stated.coefficient) / stated.standard_error).max() < 0.05


def test_times_on_study_with_duration_are_questioned():
    panel = deaths().assign(age=0.0, death_age=lambda rows: rows["death_age"] - 60, end_age=4)
    with pytest.warns(UserWarning, match="pass entry_age=0"):
        mx.fit_visits(panel, "I(duration < 2)", moves=DEATH)
    by_age = mx.fit_visits(panel, "I(age < 2)", moves=DEATH)
    for again in (
        mx.fit_visits(panel, "I(duration < 2)", moves=DEATH, entry_age=0),
        mx.fit_visits(panel.assign(time_in_state=0), "I(duration < 2)", moves=DEATH),
    ):
        np.testing.assert_allclose(again.coefficient, by_age.coefficient, atol=1e-5)


def test_a_design_gives_the_errors_of_a_ratio():
    """The log of weighted deaths over weighted exposure, linearised by hand."""
    panel = deaths(240).assign(psu=lambda rows: rows["id"] % 12)
    panel = panel.assign(stratum=panel["psu"] // 3, weight=100 + panel["id"] % 7 * 50)
    design = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
    result = mx.fit_visits(panel, "1", moves=DEATH, **design).sel(origin="well", destination="dead")
    died = panel["weight"] * panel["death_age"].notna()
    lived = panel["weight"] * (panel["death_age"].fillna(64) - 60)
    totals = (died / died.sum() - lived / lived.sum()).groupby(panel["psu"]).sum()
    variance = 3 * totals.groupby(totals.index // 3).var().sum()
    assert result.coefficient.item() == pytest.approx(np.log(died.sum() / lived.sum()), abs=1e-6)
    assert result.standard_error.item() == pytest.approx(np.sqrt(variance), rel=1e-4)
    assert result.attrs["design_degrees_of_freedom"] == 8

    kept = {f"rep{psu}": panel["psu"] != psu for psu in range(12)}
    replicates = {name: panel["weight"] * keep * 12 / 11 for name, keep in kept.items()}
    options = {"weights": "weight", "replicate_weights": "rep*", "replicate_scale": 11 / 12}
    jackknife = mx.fit_visits(panel.assign(**replicates), "1", moves=DEATH, **options)
    again = np.log([died[keep].sum() / lived[keep].sum() for keep in kept.values()])
    variance = 11 / 12 * np.sum((again - result.coefficient.item()) ** 2)
    assert jackknife.standard_error.max() == pytest.approx(np.sqrt(variance), rel=1e-4)


def test_a_domain_and_a_weight_of_0_leave_people_out(survey):
    women = survey["sex"] == "female"
    alone = fit(survey[women], "age")
    for options in ({"domain": "chosen"}, {"weights": "chosen"}):
        result = fit(survey.assign(chosen=women.astype(int)), "age", **options)
        np.testing.assert_allclose(result.coefficient, alone.coefficient, atol=1e-4)


def test_a_weight_that_changes_is_questioned(survey):
    changing = survey.assign(weight=survey["weight"] + survey.groupby("id").cumcount())
    with pytest.warns(UserWarning, match="A person has one weight, and the first is used"):
        result = fit(changing, weights="weight")
    xr.testing.assert_allclose(result.rate, fit(survey, weights="weight").rate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": MOVES[:2] + MOVES[3:]}, "is 'disabled' at .* and 'healthy' at .* not allow"),
        ({"moves": MOVES[:2]}, "after 'disabled' at .* which nobody leaves"),
        ({"moves": MOVES[1:2]}, "has the state 'disabled', but no move has it"),
        ({"moves": [*MOVES, ("healthy", "disabld")]}, "Did you mean 'disabled'"),
        ({"moves": ("healthy", "dead")}, "must list pairs"),
        ({"exact": "died"}, "Unknown state with exact entries"),
        ({"sets": ["alive"]}, "Map each label"),
        ({"sets": {"disabled": ["healthy"]}}, "not be a state itself"),
        ({"formula": {("dead", "healthy"): "1"}}, "Unknown move with a formula"),
        ({"formula": "age + I(2 * age)"}, re.escape("'I(2 * age)' cannot be estimated for")),
        ({"formula": "origin * age"}, "cannot name 'origin'"),
        ({"formula": "age + smoker"}, "It can name .*'income'"),
        ({"formula": "0"}, "has no terms"),
        ({"at": {"sex": ["other"]}}, "Unknown sex to predict at"),
        ({"at": {"duration": [0, 1]}}, "Unknown variable of the formula"),
        ({"formula": TIMED, "at": {"duration": [1, 2]}}, "must rise from 0"),
        ({"formula": TIMED, "at": {"duration": [0, 5]}}, "changes at a duration of 2"),
        ({"formula": TIMED, "at": {"duration": [0, 0.1234, 2]}}, "no common step"),
        ({"formula": TIMED, "entry_age": 70}, "between 0 and the youngest age"),
        ({"formula": TIMED, "origin": "dead"}, "Unknown live state"),
        ({"entry_age": 50}, "for a formula with 'duration'"),
    ],
)
def test_bad_options_are_refused(survey, options, message):
    with pytest.raises(mx.InputError, match=message):
        fit(survey, **options)


def test_bad_columns_are_refused(survey):
    with pytest.raises(mx.InputError, match="'sex' of id 1 is empty at the first visit"):
        fit(survey.assign(sex=survey["sex"].mask(survey.index == 0)))
    with pytest.raises(mx.InputError, match="time_in_state of id 1 is -1"):
        fit(survey.assign(time_in_state=-1), TIMED)
    with pytest.raises(mx.InputError, match=re.escape("columns={'duration': 'time_in_state'}")):
        fit(survey.assign(duration=3), TIMED)
    known = fit(survey.assign(duration=3), TIMED, columns={"duration": "time_in_state"})
    assert "spells_with_unknown_start" not in known.attrs


def test_the_result_does_not_depend_on_the_threads(survey, monkeypatch):
    monkeypatch.setattr(likelihood, "PIECES_A_THREAD", 100)
    fits = []
    for threads in (1, 3):
        with dask.config.set(num_workers=threads):
            fits.append(fit(survey, "age + sex"))
    xr.testing.assert_identical(*fits)
