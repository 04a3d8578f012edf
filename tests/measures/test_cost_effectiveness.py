"""Dominance, ICERs and acceptability, and the Sick-Sicker model of Alarid-Escudero and others."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import mslt_xr as mx
from tests.support import reference


def by_strategy(values):
    dims = ["strategy", "draw"][: np.ndim(values)]
    return xr.DataArray(values, {"strategy": list("abcdefgh")[: len(values)]}, dims)


@pytest.mark.parametrize("model", ["age", "tunnels"])
def test_sick_sicker(model):
    given = pd.read_csv(reference("sicksicker_parameters"), index_col=0)["value"]
    table = pd.read_csv(reference("sicksicker_mortality"), index_col=0)["death_rate"].loc[25:99]
    right = pd.read_csv(reference("sicksicker_results")).query(
        "model == @model and method == 'continuous'"
    )
    strategies = {"strategy": ["SoC", "A", "B", "AB"]}
    on_a, on_b = xr.DataArray([0, 1, 0, 1], strategies), xr.DataArray([0, 0, 1, 1], strategies)
    live, hazard = ["healthy", "sick", "sicker"], np.diff((0.08 * np.arange(76)) ** 1.1)
    progression = (
        xr.DataArray(hazard, {"duration": range(75)}) if model == "tunnels" else given.progression
    )

    def move(origin, destination):
        cells = {"origin": live, "destination": [*live, "dead"]}
        marks = xr.DataArray(0, cells, list(cells))
        return (marks.origin == origin) & (marks.destination == destination)

    ratios = 1, given.death_ratio_sick, given.death_ratio_sicker
    rates = table.to_xarray() * sum(
        own * move(state, "dead") for state, own in zip(live, ratios, strict=True)
    )
    rates = rates + given.onset * move("healthy", "sick") + given.recovery * move("sick", "healthy")
    rates = rates + progression * given.progression_ratio_b**on_b * move("sick", "sicker")

    cost, effect = xr.DataArray(np.eye(2), {"outcome": ["cost", "effect"]}, ["which", "outcome"])
    drugs, ill = (
        given.cost_a * on_a + given.cost_b * on_b,
        xr.where(on_a, given.utility_sick_a, given.utility_sick),
    )
    per_year = {
        "healthy": given.cost_healthy * cost + given.utility_healthy * effect,
        "sick": (given.cost_sick + drugs) * cost + ill * effect,
        "sicker": (given.cost_sicker + drugs) * cost + given.utility_sicker * effect,
    }
    per_move = {(state, "dead"): given.cost_death * cost for state in live}
    per_move["healthy", "sick"] = given.cost_onset * cost - given.disutility_onset * effect
    value = mx.rewards(
        rates.rename("rate"),
        per_year=per_year,
        per_move=per_move,
        interest=0.03,
        entry_age=25,
        model="continuous_time",
    )
    totals = value.sum("destination").sel(
        entry_age=25, origin="healthy", strategy=right.strategy.values
    )
    compared = mx.cost_effectiveness(totals.sel(outcome="cost"), totals.sel(outcome="effect"))
    np.testing.assert_allclose(compared.cost, right.cost, rtol=1e-6)
    np.testing.assert_allclose(compared.effect, right.qaly, rtol=1e-6)
    np.testing.assert_allclose(compared.icer, right.icer, rtol=1e-5)
    assert compared.dominance.values.tolist() == right.status.tolist()


@pytest.mark.parametrize("seed", range(20))
def test_the_frontier_is_what_some_willingness_to_pay_chooses(seed):
    cost, effect = np.random.default_rng(seed).random((2, 7))
    compared = mx.cost_effectiveness(by_strategy(cost), by_strategy(effect))
    prices = np.r_[0, np.geomspace(1e-4, 1e4, 20_000)]
    chosen = (prices[:, None] * effect - cost).argmax(axis=1)
    is_beaten = ((cost < cost[:, None]) & (effect > effect[:, None])).any(axis=1)
    right = np.where(is_beaten, "dominated", "extendedly dominated")
    right[chosen] = "frontier"
    assert compared.dominance.values.tolist() == right.tolist()
    for strategy in np.unique(chosen[chosen != chosen[0]]):
        assert compared.icer[strategy] == pytest.approx(prices[chosen == strategy][0], rel=2e-3)


def test_ties_and_acceptability():
    cost = by_strategy([[0, 0, 0, 0], [10, 20, 30, 40], [10, 20, 30, 40], [0, 0, 0, 0]])
    effect = by_strategy([1, 2, 2, 0.5])
    compared = mx.cost_effectiveness(
        cost, effect.sel(strategy=list("dcba")), willingness_to_pay=[15, 35]
    )
    assert compared.dominance.values.tolist() == ["frontier"] * 3 + ["dominated"]
    np.testing.assert_array_equal(compared.icer, [np.nan, 25, 25, np.nan])
    np.testing.assert_allclose(compared.net_benefit.sel(willingness_to_pay=35), [35, 45, 45, 17.5])
    np.testing.assert_allclose(
        compared.acceptability.sel(willingness_to_pay=15), [0.75, 0.125, 0.125, 0]
    )
    lazy = mx.cost_effectiveness(cost.chunk(2), effect, willingness_to_pay=[15, 35])
    assert lazy.icer.chunks
    xr.testing.assert_identical(lazy.compute(), compared)

    assert str(mx.summary(compared)).splitlines()[3].split() == [
        "b",
        "25",
        "2.0",
        "frontier",
        "25",
        "1",
        "25",
    ]
    means = [
        points.get_offsets()[0].tolist()
        for points in mx.plot.plane(compared, ax=Figure()).collections[1::2]
    ]
    assert means == [[0, 0], [1, 25], [1, 25], [-0.5, 0]]
    assert mx.plot.acceptability(compared, ax=Figure()).lines[0].get_ydata().tolist() == [
        0.75,
        0.25,
    ]


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (by_strategy([1, np.nan]), "cost of 'b' has a missing value"),
        (by_strategy([1, 2, 3]), "Only one of cost and effect has the strategy 'c'"),
        (by_strategy([1, 2]).rename(strategy="arm"), "labelled dimension 'strategy'"),
        (by_strategy([1, 2]).expand_dims(destination=2), "still split by 'destination'"),
    ],
)
def test_bad_input(cost, words):
    with pytest.raises(mx.InputError, match=words):
        mx.cost_effectiveness(cost, by_strategy([1, 2]))


def test_parts_and_limits_of_a_comparison():
    cost = xr.DataArray([0, 900], {"strategy": ["usual", "drug"]})
    cost = cost * xr.DataArray(np.linspace(0.5, 1.5, 51), dims="draw")
    compared = mx.cost_effectiveness(cost, 3.0 * (cost > 0), willingness_to_pay=500)
    assert "300" in str(mx.summary(compared.sel(strategy="drug")))
    assert str(mx.summary(mx.interval(compared))).count("300") == 1  # the ICER has no limits
    with pytest.raises(mx.InputError, match="several prices"):
        mx.plot.acceptability(compared)
    with pytest.raises(mx.InputError, match="differ in length"):
        mx.cost_effectiveness(cost, cost.isel(draw=slice(5)))
