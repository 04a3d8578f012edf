"""Against R's survfit, and against a slow product that is differentiated numerically."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import reference

COLUMNS = ["id", "start_age", "end_age", "origin", "destination"]
STATES = ["a", "b", "dead"]
AGES = [1, 2.5, 4, 6]


def invented(people=60, seed=0):
    """Histories with late entry, recovery, censoring and many ties."""
    random, rows = np.random.default_rng(seed), []
    for person in range(people):
        age, state = random.choice([0, 0, 0, 0.5, 2]), random.choice(["a", "b"])
        while state in ("a", "b"):
            end = age + random.integers(1, 7) / 2
            after = ["b" if state == "a" else "a", "dead", None][
                random.choice(3, p=[0.7, 0.2, 0.1])
            ]
            rows.append((person, age, end, state, after))
            age, state = end, after
    frame = pd.DataFrame(rows, columns=COLUMNS)
    return frame.assign(w=1.0 + frame.id % 3, village=frame.id % 8, region=frame.id % 2)


HISTORIES = invented().astype({"origin": object, "destination": object})


def slow(weight, start=0, origin=None):
    """Give the shares and years at AGES, for a weight of each person."""
    weight = weight[HISTORIES.id]
    begins, ends = HISTORIES.start_age.values, HISTORIES.end_age.values
    source, target = (HISTORIES[name].values[:, None] == np.array(STATES) for name in COLUMNS[3:])
    share = (weight * (begins <= start) * (ends > start)) @ source
    share = share / share.sum() if origin is None else np.eye(3)[STATES.index(origin)]
    years, results = np.zeros(3), {start: [share, np.zeros(3)]}
    for time in np.arange(start + 0.5, 6.5, 0.5):
        years = years + share / 2
        at_risk = (weight * (begins < time) * (ends >= time)) @ source
        moved = (source.T * weight * (ends == time)) @ target / at_risk.clip(1e-9)[:, None]
        share = share + share @ moved - share * moved.sum(axis=1)
        results[time] = [share, years]
    return np.array([results[age] for age in AGES]).swapaxes(0, 1)


def effects(weight, **options):
    nudges = 1e-6 * np.diag(weight)
    return (
        np.array([slow(weight + h, **options) - slow(weight - h, **options) for h in nudges]) / 2e-6
    )


@pytest.mark.parametrize(("start", "origin"), [(0, None), (1, "b")])
def test_matches_the_slow_product_and_its_jackknife(start, origin):
    shuffled = HISTORIES.sample(frac=1, random_state=0)
    result = mx.aalen_johansen(shuffled, age=AGES, entry_age=start, origin=origin)
    np.testing.assert_allclose(
        [result.P, result.years], slow(np.ones(60), start, origin), atol=1e-12
    )
    errors = np.linalg.norm(effects(np.ones(60), start=start, origin=origin), axis=0)
    np.testing.assert_allclose(
        [result.P_standard_error, result.years_standard_error], errors, atol=1e-8
    )
    assert ((result.P_lower <= result.P) & (result.P_upper >= result.P)).all()


def test_a_design_sums_the_effects_within_clusters_and_strata():
    design = {"weights": "w", "cluster": "village", "survey_strata": "region"}
    result = mx.aalen_johansen(HISTORIES, age=AGES, **design)
    weight = 1.0 + np.arange(60) % 3
    np.testing.assert_allclose([result.P, result.years], slow(weight), atol=1e-12)
    by_person = effects(weight)
    totals = np.array([by_person[village::8].sum(axis=0) for village in range(8)])
    variance = sum(4 * totals[region::2].var(axis=0, ddof=1) for region in range(2))
    np.testing.assert_allclose(
        [result.P_standard_error, result.years_standard_error], np.sqrt(variance), atol=1e-8
    )


def test_reproduces_survfit_on_mgus2():
    histories = mx.read_histories(reference("mgus2_episodes"), entry_age=0, unit="months")
    result = mx.aalen_johansen(histories, age=[5, 10, 20], by="sex")
    for row in pd.read_csv(reference("mgus2_expected")).itertuples():
        ours = result.sel(sex=row.sex, age=row.month / 12, state=row.state)
        name, unit = ("P", 1) if row.quantity == "probability" else ("years", 12)
        assert unit * ours[name] == pytest.approx(row.value, rel=1e-7)
        assert unit * ours[f"{name}_standard_error"] == pytest.approx(row.se_jackknife, rel=1e-7)


def test_cuts_and_moves_at_one_instant_change_nothing():
    middle = HISTORIES.start_age + 0.5 * (HISTORIES.end_age - HISTORIES.start_age > 0.5) + 0.0
    cut = pd.concat(
        [HISTORIES.assign(end_age=middle, destination=None), HISTORIES.assign(start_age=middle)]
    )
    dies = (cut.origin == "a") & (cut.destination == "dead")
    detour = cut[dies].assign(start_age=cut.end_age[dies], origin="b")
    cut = pd.concat([detour, cut.assign(destination=cut.destination.mask(dies, "b"))])
    xr.testing.assert_allclose(*(mx.aalen_johansen(x, age=AGES) for x in (cut, HISTORIES)))


def test_a_stratum_is_estimated_as_if_alone_at_any_ages():
    apart = mx.aalen_johansen(HISTORIES, age=[2, 3], by="region").sel(region=1, drop=True)
    alone = mx.aalen_johansen(
        HISTORIES[HISTORIES.region == 1].query("start_age < 4"), age=[1, 2, 3]
    )
    xr.testing.assert_allclose(apart, alone.sel(age=[2, 3]))


def test_nothing_is_claimed_outside_the_ages_observed():
    histories = pd.DataFrame([(1, 50, 52, "a", "dead"), (2, 50, 56, "a", None)], columns=COLUMNS)
    alive = mx.aalen_johansen(histories, age=[49, 56, 57]).sel(state="a")
    np.testing.assert_array_equal(alive.P, [np.nan, 0.5, np.nan])
    assert mx.aalen_johansen(histories[:1], age=[51, 60]).years.values.tolist() == [[1, 0], [2, 8]]
    assert mx.aalen_johansen(histories).age.values.tolist() == [50, 52, 56]


def test_a_thin_start_is_warned_of_and_the_advice_mends_it():
    rows = [(0, 20, 21.5, "a", "dead"), *((i, 22, 30 + i, "a", "dead") for i in range(1, 41))]
    histories = pd.DataFrame(rows, columns=COLUMNS)
    with pytest.warns(UserWarning, match="entry_age=22"):
        assert mx.aalen_johansen(histories, age=[50]).P.values.tolist() == [[0, 1]]
    assert mx.aalen_johansen(histories, age=[50], entry_age=22).P[0, 0] == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="Nobody is observed in 'a'"):
        mx.aalen_johansen(histories[1:], age=[15, 50], entry_age=10, origin="a")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age": [3, 2]}, "rising and finite"),
        ({"age": [600]}, "list ages in that range"),
        ({"age": [1, 3], "entry_age": 2}, "before the entry age"),
        ({"origin": "dead"}, "Unknown live state"),
        ({"entry_age": 500}, "Nobody is observed at age 500"),
        ({"by": "state"}, "name is taken"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.aalen_johansen(HISTORIES, **options)
