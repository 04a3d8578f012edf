"""predict and standardise, against closed forms, cav and a cohort for each person."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mslt_xr as mx
from tests.support import reference

DESIGN = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}
MOVES = [
    ("healthy", "disabled"),
    ("disabled", "healthy"),
    ("healthy", "dead"),
    ("disabled", "dead"),
]
AGES = [*range(65, 110, 5), "110+"]
FORMULA = "spline(age, 2) + education + smoker + bmi"
EXACT = {"model": "continuous_time"}


@pytest.fixture(scope="module")
def survey():
    return mx.example("education").query("id <= 960")


@pytest.fixture(scope="module")
def fit(survey):
    return mx.fit_visits(survey, FORMULA, moves=MOVES, at={"age": AGES}, **DESIGN)


@pytest.fixture(scope="module")
def few(survey):
    return survey.drop_duplicates("id").query("id % 70 == 0 or id < 30 and state == 'disabled'")


def one_by_one(fit, people, names, **options):
    """Add up a cohort for each person."""
    tables = []
    for person in people.to_dict("records"):
        own = mx.predict(fit, at={name: [person[name]] for name in names}).squeeze(names, drop=True)
        start = {(person["state"], person.get("time_in_state", 0)): person.get("weight", 1)}
        tables.append(mx.cohort(own, radix=start, **EXACT | options))
    return xr.concat(tables, "person")


def lives(**columns):
    """Non-smokers die at a rate of 0.1 and smokers at 0.2."""
    seen = {"id": [1, 1, 2, 2], "age": [70, 80, 70, 75], "state": ["alive", "dead"] * 2}
    return pd.DataFrame(seen | {"smoker": [0, 0, 1, 1]} | columns)


def test_predicting_gives_what_fitting_again_would(survey, fit, tmp_path):
    at = {"age": [*range(70, 110), "110+"], "bmi": [20, 31.5], "education": ["low"]}
    again = mx.fit_visits(survey, FORMULA, moves=MOVES, at=at, **DESIGN)
    mx.save(fit, tmp_path / "fit.nc")
    with mx.load(tmp_path / "fit.nc") as saved:
        for source in (fit, saved, fit.sel(education="high")):
            predicted = mx.predict(source, at=at)
            xr.testing.assert_allclose(predicted.rate.transpose(*again.rate.dims), again.rate)
    drawn = [
        mx.draw(own, 3, seed=1).transpose("draw", *again.rate.dims) for own in (predicted, again)
    ]
    assert_allclose(*drawn, rtol=1e-9)


def test_predicting_counts_by_year_with_an_open_age_and_a_stratum_apart():
    labels = {"sex": ["F", "M"], "year": [2000, 2001, 2002], "age": ["70-74", "75-79", "80+"]}
    events = np.random.default_rng(1).poisson([[100], [200], [500]], (2, 3, 3, 1))[..., None]
    ends = {"origin": ["alive"], "destination": ["dead"]}
    counts = xr.Dataset({"events": xr.DataArray(events, labels | ends), "exposure": 5000.0})
    counts = counts.assign_coords(year_end=("year", [2001.0, 2002, 2003]))
    fit, at = mx.fit_rates(counts, "age + year"), {"year": [2004, 2005]}
    xr.testing.assert_allclose(
        mx.predict(fit, at=at).rate, mx.fit_rates(counts, "age + year", at=at).rate
    )
    with pytest.raises(mx.InputError, match="'sex' was fitted apart"):
        mx.predict(fit, at={"sex": ["F"]})
    people = pd.DataFrame({"sex": ["F", "M", "M"], "state": "alive"})
    table = mx.standardise(fit, people, given={"year": 2001})
    each = mx.continuous_time(fit.sel(year=2001), entry_age=70).e.sum(["origin", "destination"])
    assert_allclose(table.e.sel(age=70), (each.values.ravel() @ [1, 2]) / 3)


def test_what_cannot_be_predicted_is_named(fit):
    with pytest.raises(mx.InputError, match=r"'education'.*not 'middle'"):
        mx.predict(fit, at={"education": ["middle"]})
    with pytest.raises(mx.InputError, match="'region'"):
        mx.predict(fit, at={"region": ["N"]})
    with pytest.raises(mx.InputError, match="earlier release"):
        mx.predict(fit.drop_attrs(deep=False).assign_attrs(fitter="fit_visits"))


@pytest.mark.parametrize(
    "trick", ["open({!r}, 'w').close()", "np.savetxt({!r}, smoker)", "smoker.tofile({!r})"]
)
def test_an_edited_formula_is_not_run(trick, tmp_path):
    fit = mx.fit_visits(lives(), "smoker", moves=[("alive", "dead")])
    code = trick.format(str(tmp_path / "written.txt"))
    learnt = json.loads(fit.attrs["learnt_terms"])
    learnt[0]["formula"], learnt[0]["terms"][1][0] = code, [code]
    fit = fit.assign_attrs(learnt_terms=json.dumps(learnt))
    fit["formula"] = fit["formula"].where(fit["formula"] == "", code)
    mx.save(fit, tmp_path / "fit.nc")
    with mx.load(tmp_path / "fit.nc") as saved:
        for call in (mx.predict, lambda own: mx.standardise(own, lives())):
            with pytest.raises(mx.InputError, match="is not run"):
                call(saved)
    assert not (tmp_path / "written.txt").exists()


def test_a_formula_of_ones_own_is_passed_again():
    formula = "I(np.asarray(smoker).clip(0, 1))"
    fit = mx.fit_visits(lives(), formula, moves=[("alive", "dead")], at={"age": ["70+"]})
    with pytest.raises(mx.InputError, match="formula="):
        mx.standardise(fit, lives())
    assert mx.standardise(fit, lives(), formula=formula).e.item() == pytest.approx(7.5)


def test_later_ages_have_the_mix_of_the_survivors():
    fit = mx.fit_visits(lives(), "smoker", moves=[("alive", "dead")], at={"age": [70, 75, "80+"]})
    left = np.array([3 * np.exp(-1), np.exp(-2)])
    table = mx.standardise(fit, lives(w=[3, 3, 1, 1]), weights="w")
    assert_allclose(table.e.values[[0, -1], 0], [35 / 4, left @ [10, 5] / left.sum()], rtol=1e-6)
    assert_allclose(table.l.values[[0, -1], 0], [4, left.sum()], rtol=1e-6)


def test_the_table_is_the_sum_of_each_persons_cohort(fit, few):
    table = mx.standardise(
        fit, few.drop(columns=["psu", "stratum"]), weights="weight", entry_age=70
    )
    each = one_by_one(fit, few, ["education", "smoker", "bmi"], entry_age=70)
    for name in ("l", "L", "T", "moves", "d"):
        assert_allclose(table[name], each[name].sum("person"), rtol=1e-6, atol=1e-9)
    disabled = each.isel(person=(few.state == "disabled").to_numpy()).sum("person")
    assert_allclose(
        table.e_by_birth.sel(origin="disabled"), disabled["T"] / disabled.l.sum("state"), 1e-6
    )
    now = each.l.sel(state="disabled", drop=True)
    current = (each.e_by_current.sel(origin="disabled") * now).sum("person") / now.sum("person")
    assert_allclose(table.e_by_current.sel(origin="disabled"), current, 1e-6)
    assert mx.life_table(table).loc[70, ("l", "total")] == pytest.approx(few.weight.sum())


def test_groups_and_settings(fit, few):
    few = few[["id", "state", "education", "smoker", "bmi"]]
    table = mx.standardise(fit, few, by="smoker", given={"education": ["low", "high"], "bmi": 25})
    own = mx.standardise(fit, few.query("smoker == 1").assign(education="high", bmi=25))
    xr.testing.assert_allclose(table.sel(smoker=1, education="high", drop=True), own)
    assert "with bmi set for everybody to 25" in mx.expectancy_table(table).attrs["caption"]
    healthy = mx.standardise(fit, few.drop(columns="state"), origin="healthy")
    xr.testing.assert_allclose(healthy, mx.standardise(fit, few.assign(state="healthy")))


def test_people_from_files_of_other_kinds(tmp_path):
    panel = lives(smoker=[False, False, True, True])
    panel.to_csv(tmp_path / "panel.csv", index=False)
    text = "id,start_age,end_age,from,to,smoker\n1,60,65,alive,,False\n2,60,62,alive,dead,True"
    (tmp_path / "histories.csv").write_text(text)
    for source in (panel, tmp_path / "panel.csv"):
        fit = mx.fit_visits(source, "smoker", moves=[("alive", "dead")], at={"age": ["70+"]})
        for people in (panel, tmp_path / "panel.csv", tmp_path / "histories.csv"):
            assert mx.standardise(fit, people).e.item() == pytest.approx(7.5)


@pytest.mark.filterwarnings("ignore:.*traced for longer")
def test_cav():
    cav = pd.read_csv(reference("cav")).drop(columns="age").rename(columns={"years": "age"})
    moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    formulas = {move: "dage + sex" if move[0] == 1 else "1" for move in moves}
    fit = mx.fit_visits(cav, formulas, moves=moves, exact=[4], at={"age": ["0+"]})
    assert mx.standardise(fit, cav).e.sum() == pytest.approx(12.97621, abs=1e-4)
    given = mx.standardise(fit, cav, given={"sex": [0, 1]}).e.sum(["age", "state"])
    assert_allclose(given, [12.79607, 13.92224], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"education": "middle"}, {}, "not 'middle'"),
        ({"bmi": np.nan}, {}, "'bmi' of id 1. is empty"),
        ({"bmi": "heavy"}, {}, "'bmi' is a number"),
        ({"state": "frail"}, {}, "'frail' is none of the fit's"),
        ({}, {"given": {"sex": "F"}}, "'sex'"),
        ({}, {"entry_age": 66}, "entry age"),
        ({}, {"by": "smoker", "given": {"smoker": [0, 1]}}, "dimension of that name"),
    ],
)
def test_what_cannot_be_standardised_is_named(fit, few, change, options, message):
    people = few[["id", "state", "education", "smoker", "bmi"]].assign(id=range(10, 10 + len(few)))
    with pytest.raises(mx.InputError, match=message):
        mx.standardise(fit, people.assign(**change), **options)


def test_a_design_that_is_forgotten_is_asked_for(fit, few):
    with pytest.warns(mx.InputWarning, match="'weight', 'psu', 'stratum'"):
        mx.standardise(fit, few)


def test_draws_of_the_rates_are_those_of_draw():
    fit = mx.fit_visits(lives(), "smoker", moves=[("alive", "dead")], at={"age": ["70+"]})
    drawn = mx.standardise(fit, lives(), given={"smoker": 1}, draws=30, seed=4)
    rates = mx.draw(fit, 30, seed=4).sel(smoker=1, destination="dead")
    assert_allclose(drawn.e.values.ravel(), 1 / rates.values.ravel())


@pytest.mark.parametrize("design", ["persons", "clusters", "replicates"])
def test_draws_of_the_people_have_the_designs_error(design, survey):
    fit = mx.fit_visits(lives(), "smoker", moves=[("alive", "dead")], at={"age": ["70+"]})
    people = survey.drop_duplicates("id").assign(state="alive")
    options = {"weights": "weight"} if design == "persons" else DESIGN
    if design == "replicates":
        factors = 1 + 0.5 * np.random.default_rng(1).choice([-1, 1], (80, 40))[people.id % 80]
        people = people.join(
            pd.DataFrame(factors * people[["weight"]].to_numpy(), people.index).add_prefix("r")
        )
        options = {"weights": "weight", "replicate_weights": "r*", "replicate_scale": 0.1}
    certain = fit.assign(covariance=0 * fit.covariance)
    drawn = mx.standardise(certain, people, draws=1000, seed=1, **options).e
    smoking = mx.prevalence(people.assign(state=people.smoker), age=[0, 100], **options)
    assert drawn.std() == pytest.approx(5 * smoking.standard_error.values[0, 0], rel=0.07)


def test_the_people_and_the_rates_of_one_survey_are_drawn_together():
    # The rates of one cluster are low and it has few smokers, so both errors add up.
    psu = np.arange(400) % 20
    smoker = (np.arange(400) // 20 < np.where(psu < 10, 4, 16)).astype(int)
    years = np.where(psu < 10, 1.2, 0.8) * np.where(smoker, 5, 10)
    first = pd.DataFrame(
        {"id": range(400), "age": 70, "state": "alive", "smoker": smoker, "psu": psu}
    )
    panel = pd.concat([first, first.assign(age=70 + years, state="dead")])
    fit = mx.fit_visits(
        panel, "smoker", moves=[("alive", "dead")], at={"age": ["70+"]}, cluster="psu"
    )
    drawn = mx.standardise(fit, panel, cluster="psu", draws=1000, seed=1).e
    # The standardised expectancy is the mean lifetime, whose error is that of the clusters' means.
    error = pd.Series(years).groupby(psu).mean().sem()
    assert drawn.std() == pytest.approx(error, rel=0.07)


@pytest.fixture(scope="module")
def by_duration(survey):
    formulas = dict.fromkeys(MOVES, "age + smoker") | {MOVES[1]: "smoker + I(duration < 2)"}
    fit = mx.fit_visits(survey, formulas, moves=MOVES, at={"age": [*range(65, 110), "110+"]})
    steep = fit.coefficient.copy()
    steep.loc["disabled", "healthy", ["Intercept", "I(duration < 2)[T.True]"]] = [-3, 2.3]
    return mx.predict(fit.assign(coefficient=steep))


def test_people_have_their_own_time_in_state(by_duration):
    people = pd.DataFrame({"state": "disabled", "smoker": [0, 1, 1], "time_in_state": [0, 1, 7]})
    each = one_by_one(by_duration, people, ["smoker"]).sum("person")
    assert_allclose(mx.standardise(by_duration, people).L, each.L, rtol=1e-6)
    between = people.assign(time_in_state=[0.3, 1.5, 1.9])
    each = one_by_one(by_duration, between, ["smoker"]).sum("person")
    assert_allclose(mx.standardise(by_duration, between)["T"][0], each["T"][0], rtol=2e-3)


def test_unknown_times_in_state_are_those_that_the_rates_imply(by_duration):
    table = mx.standardise(by_duration, pd.DataFrame({"state": ["disabled"], "smoker": 1}))
    whole = mx.predict(by_duration, at={"age": [*range(40, 110), "110+"]}).sel(smoker=1)
    implied = mx.cohort(whole, radix={"healthy": 1}, **EXACT).e_by_current
    assert_allclose(table.e.sel(age=65), implied.sel(age=65, origin="disabled"), rtol=2e-3)


def test_a_fit_of_probabilities():
    random = np.random.default_rng(1)
    chances = mx.to_probabilities(mx.example("illness").sel(age=slice(70, 79)))
    histories = mx.simulate(chances, 1500, origin="healthy", seed=1)
    rows = histories.loc[
        histories.index.repeat((histories.end_age - histories.start_age).round().astype(int))
    ]
    panel = rows.assign(age=rows.start_age + rows.groupby(level=0).cumcount(), state=rows.origin)
    ended = histories.query("destination == 'dead'")
    panel = pd.concat([panel, ended.assign(age=ended.end_age, state="dead")])[
        ["id", "age", "state"]
    ]
    panel = panel.assign(x=random.integers(3, size=panel.id.max() + 1)[panel.id], time_in_state=0)
    fit = mx.fit_panel(
        panel, "origin + x + I(duration < 1)", at={"duration": [0, 1], "age": range(70, 79)}
    )
    people = pd.DataFrame(
        {"state": ["ill", "ill", "healthy"], "x": [0, 1, 2], "time_in_state": [0, 1, 1]}
    )
    each = one_by_one(fit, people, ["x"], model="duration_dependent").sum("person")
    assert_allclose(mx.standardise(fit, people)["T"], each["T"], rtol=1e-9)


@pytest.mark.slow
def test_misclassified_people_start_in_their_true_states(survey):
    errors = {("healthy", "disabled"): 0.05, ("disabled", "healthy"): 0.1}
    panel = survey[["id", "age", "state", "smoker"]]
    fit = mx.fit_visits(panel, "age + smoker", moves=MOVES, misclassified=errors, at={"age": AGES})
    first = mx.true_states(fit, panel).drop_duplicates("id")
    radix = first.groupby("smoker")[["chance_healthy", "chance_disabled"]].sum()
    radix = xr.DataArray(radix.to_numpy(), {"smoker": [0, 1], "state": ["healthy", "disabled"]})
    assert_allclose(
        mx.standardise(fit, panel, by="smoker").L, mx.cohort(fit, radix=radix, **EXACT).L, 1e-6
    )
    assert mx.standardise(fit, panel, draws=3, seed=1).l.sel(age=65, state="disabled").std() > 0
    later = mx.predict(fit, at={"age": [70, 71]})
    assert_allclose(later.true_share.sel(age=70), fit.true_share.sel(age=70))


def test_a_target_is_met_by_the_people_as_they_are(fit, survey):
    level = xr.DataArray([1, 1.3], {"education": ["high", "low"]})
    official = mx.tabulate(
        {("alive", "dead"): lambda age: level * 2e-5 * np.exp(0.1 * age)}, age=[*range(111), np.inf]
    )
    options = {"target": official, "by": ["education", "smoker"], **DESIGN}
    people = survey.assign(bmi=survey.bmi.round(-1))
    table = mx.standardise(fit, people, **options)
    alive = table.l.sum(["smoker", "state"])
    wanted = mx.ordinary_table(official).l.sum("state").sel(age=alive.age)
    assert_allclose(alive / alive[:, 0], wanted / wanted[:, 0], atol=1e-6)
    years = table.e.sel(age=65).sum("state")
    assert (years.sel(smoker=0) > years.sel(smoker=1) + 1).all()
    nobody = mx.standardise(fit, people, given={"smoker": 0}, **options)
    assert_allclose(nobody.e.sel(smoker=0), table.e.sel(smoker=0), 1e-6)
