"""Actuarial values from formulas. tests/data/README.md gives the sources."""

import re

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import published

EXACT = {"model": "continuous_time"}


def values_of(model):
    rows = published("textbook_values").query("model == @model")
    return dict(zip(rows.quantity, rows.computed, strict=True))


def monthly(first, last):
    return np.linspace(first, last, 12 * (last - first) + 1)


def waiting_period_value(onset, cells_a_year):
    def death(age):
        return 0.0005 + 10 ** (0.038 * age - 4.48)

    moves = {
        ("active", "disabled"): onset,
        ("active", "dead"): death,
        ("disabled", "active"): lambda age, duration: np.exp(2.11 - 0.039 * age - 1.44 * duration),
        ("disabled", "dead"): lambda age, duration: death(age) + np.exp(-2.79 - 0.23 * duration),
    }
    ages = np.linspace(45, 70, 25 * cells_a_year + 1)
    rates = mx.tabulate(moves, age=ages, duration=ages[:-1] - 45)
    benefit = xr.DataArray([[0, 1]], {"state": ["disabled"], "duration": [0, 0.25]})
    value = mx.rewards(rates, per_year=benefit, interest=np.expm1(0.01), entry_age=45, **EXACT)
    years = mx.continuous_time(rates, entry_age=45, variables="e").e
    return value[0, 0, 1].item(), years[0, 0, 1].item()


def test_the_waiting_period_annuity():
    onset = published("waiting_period_onset")
    value, _ = waiting_period_value(
        lambda age: age.copy(data=np.interp(age, onset.age, onset.onset_rate)), 12
    )
    assert value == pytest.approx(1.629581, rel=1e-4)
    assert value == pytest.approx(1.6294, abs=5e-4)


def test_the_waiting_period_annuity_without_the_group_effect():
    value, years = waiting_period_value(
        lambda x: np.exp(-9.55 + 0.24 * x - 0.0046 * x**2 + 0.000036 * x**3), 12
    )
    assert value == pytest.approx(1.39566306, rel=1e-4)
    assert years == pytest.approx(1.75787111, rel=1e-4)


def three_states(onset, recovery, death, first, last):
    moves = {(0, 1): onset, (1, 0): recovery, (0, 2): death, (1, 2): death}
    return mx.tabulate(moves, age=monthly(first, last))


def actuarial(rates, quantity, interest):
    kind, origin, state, age, term = re.fullmatch(
        r"(\D+)(\d)(\d)\((\d+),(\d+)\)", quantity
    ).groups()
    where = {"entry_age": int(age), "origin": int(origin), "destination": int(state)}
    if kind == "p":
        return mx.continuous_time(rates, entry_age=int(age)).P.sel(duration=int(term), **where)
    paying = {"per_year" if kind == "abar" else "per_move": 1}
    options = {"interest": interest, "term": int(term), "entry_age": int(age)}
    return mx.rewards(rates, **paying, **options, **EXACT).sel(where)


@pytest.mark.parametrize(("model", "share"), [("dhw_permanent", 0), ("dhw_recovery", 0.1)])
def test_the_sickness_models_of_dickson_hardy_and_waters(model, share):
    def onset(age):
        return 4e-4 + 3.4674e-6 * np.exp(0.138155 * age)

    def death(age):
        return 5e-4 + 7.5858e-5 * np.exp(0.087498 * age)

    rates = three_states(onset, lambda age: share * onset(age), death, 60, 72)
    for quantity, expected in values_of(model).items():
        assert actuarial(rates, quantity, 0.05).item() == pytest.approx(expected, rel=1e-4)


def test_the_danish_basis_g82():
    rates = three_states(
        lambda age: 0.0004 + 3.4674e-6 * 10 ** (0.06 * age),
        0.005,
        lambda age: 0.0005 + 7.5858e-5 * 10 ** (0.038 * age),
        30,
        65,
    )
    expected = values_of("g82")
    contract = {"interest": 0.045, "end_age": 60, "entry_age": 30, **EXACT}
    benefits = mx.rewards(rates, per_year={1: 0.5}, per_move={(0, 2): 1, (1, 2): 1}, **contract)
    premiums = mx.rewards(rates, per_year={0: 1}, **contract)
    premium = benefits[0, 0].sum() / premiums[0, 0].sum()
    assert premium.item() == pytest.approx(expected.pop("premium"), rel=1e-4)
    for quantity, value in expected.items():
        assert actuarial(rates, quantity, 0.045).item() == pytest.approx(value, rel=1e-4)


def test_the_select_table_of_dickson_hardy_and_waters():
    def death(age, duration):
        return (0.00022 + 2.7e-6 * 1.124**age) * 0.9 ** np.maximum(2 - duration, 0)

    rates = mx.tabulate({("alive", "dead"): death}, age=monthly(20, 130), duration=monthly(0, 2))
    expected = values_of("select")
    ages = [20, 21, 22, 23, 30, 40, 50, 60, 70, 80]
    alive = {"origin": "alive", "destination": "alive"}
    ultimate = mx.continuous_time(rates, entry_age=20, time_in_state=2, step=1).l.sel(alive)[0]
    select = mx.continuous_time(rates, entry_age=ages, step=1).sel(alive)
    due = mx.rewards(rates, per_year=1, paid="in advance", interest=0.05, entry_age=ages, **EXACT)
    for quantity, value in expected.items():
        kind, age, later = re.fullmatch(r"(\w+)\[(\d+)\](\+1)?", quantity).groups()
        own = select.sel(entry_age=int(age))
        ours = {
            "l": ultimate.sel(duration=int(age) - 18) / own.P[2] * own.P[int(bool(later))],
            "adue": due.sel(entry_age=int(age), **alive),
            "e": own.e,
        }[kind]
        assert ours.item() == pytest.approx(value, rel=1e-4), quantity
