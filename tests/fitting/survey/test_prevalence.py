import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import hadamard

import mslt_xr as mx
from mslt_xr.fitting import prevalence as module
from tests.fitting.survey.invented import (
    DESIGN,
    JACKKNIFE,
    covariance_of_total,
    with_design,
    with_jackknife,
)

AGES = [60, 70, np.inf]


def invented_sample(people=600):
    random = np.random.default_rng(1)
    columns = {
        "id": np.arange(people),
        "age": random.integers(55, 85, people),
        "state": random.choice(["well", "ill", "frail", None], people, p=[0.5, 0.3, 0.1, 0.1]),
        "sex": random.choice(["F", "M"], people),
    }
    return with_design(pd.DataFrame(columns))


SAMPLE = invented_sample()
REPLICATED = with_jackknife(SAMPLE)


def by_hand(sample, inside, state):
    weight = sample.w * (inside & sample.state.notna())
    share = np.average(sample.state == state, weights=weight)
    residuals = weight * ((sample.state == state) - share) / weight.sum()
    return share, covariance_of_total(sample, residuals).item() ** 0.5


def test_without_a_design_errors_are_binomial():
    states = ["well", "ill", "ill", "well", "well", None, "dead", "ill"]
    sample = pd.DataFrame({"age": [60, 61, 64.9, 62, 65, 61, 61, 80], "state": states})
    result = mx.prevalence(sample, age=[60, 65, 70, 80])
    assert set(result.dims) == {"age", "state"}
    assert result.state.values.tolist() == ["ill", "well"]
    assert result.age_end.values.tolist() == [65, 70, 80]
    assert result.respondents.values.tolist() == [4, 1, 0]
    np.testing.assert_array_equal(result.share.sel(state="ill"), [0.5, 0, np.nan])
    np.testing.assert_array_equal(result.standard_error.sel(state="ill"), [0.25, 0, np.nan])
    np.testing.assert_array_equal(mx.draw(result, 2).sel(state="ill")[:, 1:], [[0, np.nan]] * 2)


def test_every_cell_is_a_domain_of_the_whole_design():
    result = mx.prevalence(SAMPLE.sample(frac=1, random_state=1), age=AGES, by="sex", **DESIGN)
    for sex, age, state in result.share.to_series().index:
        inside = (SAMPLE.sex == sex) & SAMPLE.age.between(age, 69 if age == 60 else 99)
        cell = result.sel(sex=sex, age=age, state=state)
        found = cell.share.item(), cell.standard_error.item()
        assert found == pytest.approx(by_hand(SAMPLE, inside, state))
    assert result.attrs["design_degrees_of_freedom"] == 15 - 6


def test_a_stratum_with_one_cluster_is_named_and_each_way_out_works():
    inside = (SAMPLE.stratum != 2) | (SAMPLE.psu == 0)
    part, options = SAMPLE[inside], {"age": [0, 100], **DESIGN}
    with pytest.raises(mx.InputError, match=r"one cluster \('psu'\) where 'stratum' is 2.*domain="):
        mx.prevalence(part, **options)
    merged = part.assign(
        psu=part.psu.mask(part.stratum == 2, 9), stratum=part.stratum.replace(2, 3)
    )
    certain = part.assign(psu=part.psu.mask(part.stratum == 2, part.id))
    for sample, used, more in [
        (SAMPLE.assign(keep=inside), inside, {"domain": "keep"}),
        (merged, True, {}),
        (certain, True, {}),
    ]:
        ill = mx.prevalence(sample, **options, **more).sel(state="ill")
        found = ill.share.item(), ill.standard_error.item()
        assert found == pytest.approx(by_hand(sample, used, "ill"))


def test_a_person_seen_twice_is_no_more_than_one():
    once = mx.prevalence(SAMPLE, age=AGES, cluster="id")
    twice = mx.prevalence(pd.concat([SAMPLE, SAMPLE]), age=AGES)
    xr.testing.assert_allclose(twice.standard_error, once.standard_error)


def test_a_file_gives_the_same_and_names_its_lines(tmp_path):
    path = tmp_path / "sample.csv"
    typed = SAMPLE.drop(columns="id").rename(columns={"age": "Age ", "state": "Status", "w": "W"})
    typed.to_csv(path, sep=";", decimal=",", index=False)
    found, known = (mx.prevalence(x, age=AGES, by="sex", **DESIGN) for x in (path, SAMPLE))
    xr.testing.assert_allclose(found, known)
    typed.assign(**{"Age ": 65, "Status": "ill"}, W=[1, -1] * 300).to_csv(path, index=False)
    with pytest.raises(mx.InputError, match="'w' of line 3 is -1"):
        mx.prevalence(path, age=AGES, **DESIGN)


def test_codes_for_death_and_for_no_answer():
    codes = SAMPLE.state.map({"well": 1, "ill": 2, "frail": 3}).fillna(99)
    with pytest.warns(UserWarning, match="censored=99"):
        mx.prevalence(SAMPLE.assign(state=codes), age=AGES)
    coded = mx.prevalence(SAMPLE.assign(state=codes), age=AGES, censored=99, absorbing=3)
    named = mx.prevalence(SAMPLE.replace("frail", "dead"), age=AGES)
    np.testing.assert_allclose(coded.share, named.share.sel(state=["well", "ill"]))


def test_errors_stay_right_where_the_influence_is_too_large_to_keep(monkeypatch):
    whole = mx.prevalence(SAMPLE, age=AGES, **DESIGN)
    monkeypatch.setattr(module, "MAX_INFLUENCE", 10)
    with pytest.warns(UserWarning, match="too large to keep"):
        lean = mx.prevalence(SAMPLE, age=AGES, **DESIGN)
    assert "influence" not in lean
    xr.testing.assert_allclose(lean.standard_error, whole.standard_error)


PAIRS = SAMPLE.assign(psu=SAMPLE.id // 6 % 2, w=1.0, age=65, state=SAMPLE.state.fillna("well"))
SIGNS = hadamard(8)[1:7][PAIRS.stratum] * (2 * PAIRS.psu.to_numpy()[:, None] - 1)


@pytest.mark.parametrize(
    ("factors", "scale"),
    [
        (1 + SIGNS, "brr"),
        (1 + SIGNS, "bootstrap"),
        (1 + 0.7 * SIGNS, 1 / (8 * 0.7**2)),
        (1 + 1.1 * SIGNS, 1 / (8 * 1.1**2)),
        (1 + 0.5 * SIGNS, "successive_difference"),
        (1 + np.eye(6)[PAIRS.stratum] * SIGNS[:, :1], "jackknife"),
        (1 + np.eye(6)[PAIRS.stratum] * SIGNS[:, :1], [1] * 6),
    ],
)
def test_balanced_replicates_give_the_linearised_error_of_a_mean(factors, scale):
    sample = PAIRS.join(pd.DataFrame(factors).add_prefix("r"))
    options = {"weights": "w", "replicate_weights": list(sample.columns[7:])}
    result = mx.prevalence(sample, age=[60, 70], **options, replicate_scale=scale)
    assert result.standard_error.sel(state="ill") == pytest.approx(by_hand(PAIRS, True, "ill")[1])
    assert result.attrs["design_degrees_of_freedom"] in (5, 6)


def test_a_missing_or_wrong_scale_is_noticed_and_the_hint_is_right():
    sample = PAIRS.join(pd.DataFrame(1 + 0.5 * SIGNS).add_prefix("r"))
    options = {"age": [60, 70], "weights": "w", "replicate_weights": "R?"}
    with pytest.raises(mx.InputError, match=r"replicate_scale=.*suggest replicate_scale=0\.5\."):
        mx.prevalence(sample, **options)
    with pytest.warns(UserWarning, match=r"may be 0\.5 times their true size"):
        mx.prevalence(sample, **options, replicate_scale="brr")
    hinted = mx.prevalence(sample, **options, replicate_scale=0.5)
    assert hinted.standard_error.sel(state="ill") == pytest.approx(by_hand(PAIRS, True, "ill")[1])


def test_a_cell_that_a_replicate_empties_keeps_an_error():
    sample = with_jackknife(SAMPLE.assign(island=(SAMPLE.stratum == 0) & (SAMPLE.psu == 0)))
    assert mx.prevalence(sample, age=AGES, by="island", **JACKKNIFE).standard_error.notnull().all()


@pytest.mark.parametrize("design", [{}, DESIGN])
def test_draws_have_the_shares_mean_and_error(design):
    result = mx.prevalence(SAMPLE, age=[60, 65, 70], **design)
    draws = mx.draw(result, 2000, seed=1).compute()
    np.testing.assert_allclose(draws.sum("state"), 1)
    assert (abs(draws.mean("draw") - result.share) < 0.08 * result.standard_error).all()
    np.testing.assert_allclose(draws.std("draw"), result.standard_error, rtol=0.06)
    with pytest.raises(mx.InputError, match="Select states after drawing"):
        mx.draw(result.sel(state=["ill", "well"]), 2)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"age": [0, 10]}, "Nobody is aged from 0 to under 10"),
        ({}, {"by": "state"}, "taken"),
        ({}, {"weights": "wt"}, "no column 'wt'"),
        ({}, {"weights": [1, 2]}, "name of a column"),
        ({}, {"domain": "sex"}, "true or 1"),
        ({}, {"absorbing": "gone"}, "Unknown absorbing state"),
        ({}, {"replicate_scale": 1}, "goes with replicate weights"),
        ({}, {**JACKKNIFE, "cluster": "psu"}, "not both"),
        ({}, {**JACKKNIFE, "replicate_weights": "rep*"}, "two or more different columns"),
        ({}, {**JACKKNIFE, "replicate_scale": "jacknife"}, "Did you mean 'jackknife'"),
        ({}, {**JACKKNIFE, "replicate_scale": [1, 1]}, "each of the 15 replicates"),
        ({}, {**JACKKNIFE, "weights": None}, "must be on their scale"),
        ({"w": 0}, DESIGN, "is 0 in every usable row"),
        ({"w": "heavy"}, DESIGN, r"'w' of id \d+ is 'heavy'"),
        ({"psu": None}, DESIGN, r"'psu' of id \d+ is empty"),
        ({"psu": 1}, {"cluster": "psu"}, "All rows have the same 'psu'"),
        ({"sex": None}, {"by": "sex"}, r"'sex' of id \d+ is empty"),
        ({"age": -9}, {}, "is not an age"),
        ({"state": "dead"}, {}, "has a live state"),
    ],
)
def test_bad_samples_are_named(changes, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.prevalence(REPLICATED.assign(**changes), **{"age": AGES, **options})


def test_one_wave_of_a_wide_file_with_dates():
    wide = pd.DataFrame({"id": range(4), "birth_date": ["01/02/1940"] * 3 + ["01/02/1930"]})
    wide = wide.assign(date1="01/03/2005", state1=["ill", "well", "well", "ill"], state2="ill")
    options = {"age": [60, 70, 80], "columns": {"date1": "date", "state1": "state"}}
    shares = mx.prevalence(wide, date_format="%d/%m/%Y", **options).share
    assert shares.sel(state="ill").values.tolist() == pytest.approx([1 / 3, 1])
    with pytest.raises(mx.InputError, match="give no age"):
        mx.prevalence(wide.assign(date1="01/03/1935"), date_format="%d/%m/%Y", **options)
