"""Yield curves, many amounts and radixes, and choices of ours that a result must answer for."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad

import mslt_xr as mx
from mslt_xr.engine.batch import Batch
from tests.support import constant_rates, random_rates

EXACT = {"model": "continuous_time"}
DYING = constant_rates({("alive", "dead"): 0.1}, ages=range(60, 70))
CURVE = pd.Series([0.04, -0.01, 0.02], pd.Index([3.0, 0.5, 12], name="maturity"))


def discount(years):
    """Log-linear between the maturities, and on at the last slope."""
    logs = np.array([0, 0.5 * np.log(0.99), 3 * np.log(1.04), 12 * np.log(1.02)])
    beyond = max(years - 12, 0) * (logs[3] - logs[2]) / 9
    return np.exp(-np.interp(years, [0, 0.5, 3, 12], logs) - beyond)


@pytest.mark.parametrize("open_ended", [False, True])
def test_a_curve_discounts_from_each_entry_age(open_ended):
    ages = [60, 63.37]
    value = mx.rewards(
        DYING, per_year=1, interest=CURVE, entry_age=ages, open_ended=open_ended, **EXACT
    )
    for age, ours in zip(ages, value.sum("destination").values.ravel(), strict=True):
        end = 400 if open_ended else 70 - age
        right, _ = quad(lambda t: np.exp(-0.1 * t) * discount(t), 0, end, points=[0.5, 3, 12])
        assert ours == pytest.approx(right, abs=1e-7)


def test_a_curve_with_probabilities_and_in_scenarios():
    chances = constant_rates({("alive", "dead"): 0.1}, range(60, 70), name="probability")
    curves = CURVE.to_xarray() * xr.DataArray([1, 0], {"scenario": ["base", "none"]})
    value = mx.rewards(chances, per_year=1, paid="in advance", interest=curves, entry_age=62)
    right = [sum(0.9**t * discount(t) for t in range(8)), sum(0.9**t for t in range(8))]
    np.testing.assert_allclose(value.sum("destination").values.ravel(), right, rtol=1e-12)
    with pytest.raises(mx.InputError, match="still changes in the open last age"):
        mx.rewards(chances, per_year=1, interest=CURVE, open_ended=True)


def test_negative_interest():
    whole_life = {"per_year": 1, "open_ended": True, "entry_age": 60, **EXACT}
    value = mx.rewards(DYING, interest=-0.02, **whole_life)
    assert value.sum().item() == pytest.approx(1 / (0.1 + np.log(0.98)))
    with pytest.raises(mx.InputError, match="would be infinite"):
        mx.rewards(DYING, interest=-0.2, **whole_life)


def test_rates_by_term_are_no_curve_until_they_are_renamed():
    by_term = xr.DataArray([0.01, 0.04], {"term": [1, 10]})
    with pytest.warns(mx.InputWarning, match=r"not as a yield curve.*'term': 'maturity'"):
        assert mx.rewards(DYING, per_year=1, interest=by_term).sizes["term"] == 2
    value = mx.rewards(
        DYING, per_year=1, paid="in arrears", term=1, interest=by_term.rename({"term": "maturity"})
    )
    np.testing.assert_allclose(value.sum("destination"), np.exp(-0.1) / 1.01)


def test_four_weeks_deferred_on_monthly_cells_in_closed_form():
    """Nobody recovers, so the benefit at t is the onset up to t - d, times surviving since."""
    moves = {("well", "ill"): 0.3, ("ill", "dead"): lambda age, duration: 2 + 0 * duration}
    rates = mx.tabulate(moves, age=np.linspace(40, 45, 61), duration=np.arange(13) / 12)
    wait = 4 / 52
    benefit = xr.DataArray([[0, 1]], {"state": ["ill"], "duration": [0, wait]})
    value = mx.rewards(rates, per_year=benefit, interest=0.03, entry_age=40, **EXACT)

    def paid(t):
        return 0.3 * np.exp(-2 * t) * np.expm1(1.7 * (t - wait)) / 1.7 / 1.03**t

    right = [quad(paid, wait, 5)[0], quad(lambda t: np.exp(-2 * t) / 1.03**t, wait, 5)[0]]
    np.testing.assert_allclose(value.sum("destination")[0], right, rtol=0, atol=1e-8)


@pytest.fixture
def solves(monkeypatch):
    """Count the strata whose steps are built."""
    counts, steps = [], Batch.steps
    monkeypatch.setattr(
        Batch, "steps", lambda own, *a: counts.append(len(own.strata)) or steps(own, *a)
    )
    return counts


@pytest.mark.parametrize("count", [2, 12])
@pytest.mark.parametrize("chunks", [None, {"sex": 1}])
@pytest.mark.parametrize("times", [{}, {"entry_age": 21.3, "time_in_state": 1.1, "term": 3}])
def test_many_amounts_share_one_solve(count, chunks, times, solves):
    rates, random = random_rates(live=2, sex=2), np.random.default_rng(0)
    cost = xr.DataArray(random.random(count), {"price": range(count)})
    drug = xr.DataArray([1.0, 5], {"sex": rates.sex})
    rate = xr.DataArray([0.0, 0.1], {"interest": [0, 1]})

    def value(cost, **options):
        amounts = {"per_year": {"s0": 2, "s1": cost + drug}, "per_move": {("s0", "dead0"): -cost}}
        return mx.rewards(rates, **amounts, interest=rate, **options, **times, **EXACT)

    together = value(cost, chunks=chunks).compute()
    assert sum(solves) == 4
    assert together.dims[:3] == ("sex", "price", "interest")
    alone = xr.concat([value(own) for own in cost], cost.price).transpose(*together.dims)
    xr.testing.assert_allclose(together, alone, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("count", [2, 9])
@pytest.mark.parametrize("options", [{}, {"by_time_in_state": True, "open_ended": True}])
def test_many_radixes_share_one_solve(count, options, solves):
    rates = random_rates(live=2, sex=2)
    ill = xr.DataArray(np.arange(count), {"mix": range(count)})

    def table(ill):
        radix = {("s0", 0): 10, ("s1", 0): ill, ("s1", 1): 2 * ill}
        return mx.cohort(rates, radix=radix, **options, **EXACT)

    together = table(ill)
    assert sum(solves) == 2 * (1 + bool(options))
    alone = xr.concat([table(own) for own in ill], ill.mix).transpose("sex", "mix", ...)
    xr.testing.assert_allclose(together, alone, rtol=1e-11, atol=1e-12)


def test_a_tables_radixes_share_one_solve(solves):
    sizes = xr.DataArray([1.0, 30], {"mix": ["small", "large"]})
    table = mx.continuous_time(DYING, radix=sizes, variables=["P", "l"])
    assert solves == [1]
    np.testing.assert_allclose(table.l.sel(entry_age=60, duration=2)[:, 0, 0], sizes * np.exp(-0.2))


def test_labelled_values_must_agree_and_an_empty_stratum_is_named():
    one, other = (xr.DataArray([1, 0], {"sex": own}) for own in (["F", "M"], ["F", "X"]))
    rates = random_rates(live=2)
    with pytest.raises(mx.InputError, match="values of per_year have different labels"):
        mx.rewards(rates, per_year={"s0": one, "s1": other})
    with pytest.raises(mx.InputError, match=r"The radix \(sex='M'\) has nobody"):
        mx.cohort(rates, radix={"s0": one})


def test_monthly_payments_from_yearly_probabilities():
    q = xr.DataArray([0.4, 0.5, 1], {"age": [97, 98, 99]})
    chances = (constant_rates({("alive", "dead"): 1}, q.age.values) * q).rename("probability")
    months = np.arange(37) / 12
    paid = np.interp(months, [0, 1, 2, 3], [1, 0.6, 0.3, 0]) / 1.04**months / 12
    for timing, right in [("in advance", paid[:-1].sum()), ("in arrears", paid[1:].sum())]:
        value = mx.rewards(
            chances, per_year=1, interest=0.04, paid=timing, payments_per_year=12, entry_age=97
        )
        assert value.sum().item() == pytest.approx(right, rel=1e-12)
        assert "spread evenly" in value.attrs["assumption"]


def test_a_term_past_the_table_warns_and_its_advice_works():
    rates = mx.example("illness")
    with pytest.warns(mx.InputWarning, match="entry ages 75.*NaN.*to 70 or below") as caught:
        mx.rewards(rates, per_year=1, term=10, entry_age=[60, 75], **EXACT)
    advised = caught[0].message.remedy.options
    assert (
        mx.rewards(rates, per_year=1, term=10, entry_age=[60, 75], **advised, **EXACT)
        .notnull()
        .all()
    )


SHORT_SPELLS = constant_rates(
    {("well", "ill"): 0.05, ("ill", "well"): 2, ("well", "dead"): 0.01, ("ill", "dead"): 0.01},
    ages=range(40, 65),
)


def test_the_default_model_answers_for_a_reward():
    benefit = xr.DataArray([[0, 1]], {"state": ["ill"], "duration": [0, 1]})
    contract = {"per_year": benefit, "interest": 0.03, "entry_age": 40}
    with pytest.warns(
        mx.AccuracyWarning, match=r"0.0882.*0.04765, so it is out by 85\.\d%"
    ) as caught:
        released = mx.rewards(SHORT_SPELLS, **contract)
    xr.testing.assert_equal(
        released, mx.rewards(SHORT_SPELLS, **contract, model="duration_dependent")
    )
    mended = mx.rewards(SHORT_SPELLS, **contract, **caught[0].message.remedy.options)
    assert mended.sel(origin="well").sum().item() == pytest.approx(0.04765, abs=1e-5)


def test_the_default_model_answers_for_the_time_in_state_of_lazy_strata():
    rates = (SHORT_SPELLS * xr.DataArray([0.01, 1], {"region": ["calm", "quick"]})).rename("rate")
    table = mx.cohort(rates, radix={"well": 1}, by_time_in_state=True, chunks="auto")
    with pytest.warns(mx.AccuracyWarning, match="default model.*region='quick'"):
        table.compute(scheduler="synchronous")
    exact = mx.cohort(SHORT_SPELLS, radix={"well": 1}, by_time_in_state=True, **EXACT)
    assert exact.mean_time_in_state.sel(age=60, state="ill") == pytest.approx(0.5, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("open_ended", [False, True])
def test_a_fits_own_last_age_is_no_end_of_life(open_ended):
    panel = mx.example("survey").query("age < 80")
    moves = [
        ("healthy", "disabled"),
        ("disabled", "healthy"),
        ("healthy", "dead"),
        ("disabled", "dead"),
    ]
    fit = mx.fit_visits(panel, "age", moves=moves)
    with pytest.warns(mx.AccuracyWarning, match=r"chose its own ages.*Up to \d+% live") as caught:
        mx.continuous_time(fit, open_ended=open_ended)
    mx.rewards(fit, per_year=1, end_age=75)
    at = eval(str(caught[0].message.remedy).partition("at=")[2].partition(", or with")[0])
    assert mx.continuous_time(mx.fit_visits(panel, "age", moves=moves, at=at)).attrs["open_ended"]
