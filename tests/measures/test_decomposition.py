import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import assert_close, constant_rates, random_rates, reference

CASES = [
    ("semi_markov", "rate", {}),
    ("semi_markov", "rate", {"method": "linear", "step": 0.5, "open_ended": True}),
    ("semi_markov", "rate", {"method": "independent", "time_in_state": 1}),
    ("markov", "rate", {"open_ended": True}),
    ("markov", "rate", {"method": "linear"}),
    ("markov", "probability", {"open_ended": True}),
    ("duration_dependent", "rate", {"preserve": [("s0", "s1")], "open_ended": True}),
    ("duration_dependent", "rate", {"method": "linear", "preserve": [("s1", "s0")]}),
    ("duration_dependent", "rate", {"first_spell": "category", "step": 0.5}),
    ("duration_dependent", "probability", {"preserve": [("s0", "s1")]}),
]


def schedule(seed, model, kind):
    rates = random_rates(seed, 4, None if model == "markov" else 3, live=2)
    return (rates + 0.01 * (rates > 0)).rename(kind)


@pytest.mark.parametrize(("model", "kind", "options"), CASES)
def test_sensitivities_match_finite_differences(model, kind, options):
    rates = schedule(1, model, kind)
    slope = mx.sensitivity(
        rates, origin={"s0": 3, "s1": 1}, state="s1", model=model, entry_age=21, **options
    )
    nudges = np.eye(rates.size).reshape(-1, *rates.shape) * (rates.values > 0)
    nudges = 1e-6 * xr.DataArray(nudges, dims=("cell", *rates.dims))
    up, down = (
        getattr(mx, model)((rates + nudge).rename(kind), variables=["e"], **options).e.sel(
            entry_age=21, destination="s1"
        )
        for nudge in (nudges, -nudges)
    )
    expected = (up - down).values @ [0.75, 0.25] / 2e-6
    np.testing.assert_allclose(slope.values.ravel(), expected, atol=1e-7)


def test_a_move_that_never_happens_has_a_sensitivity():
    rates = constant_rates({("alive", "dead"): 0.0}, [0])
    assert mx.sensitivity(rates, origin="alive").sel(destination="dead").item() == pytest.approx(
        -0.5
    )


@pytest.mark.parametrize(("model", "kind", "options"), CASES)
def test_contributions_add_up_change_sign_and_vanish(model, kind, options):
    first, second = schedule(2, model, kind), schedule(3, model, kind)
    second[1] = first[1]
    starts = {"s0": 0.9, "s1": 0.1}, {"s0": 0.4, "s1": 0.6}
    parts, swapped = (
        mx.decompose(
            *pair, origin=start[0], other_origin=start[1], state="s0", model=model, **options
        )
        for pair, start in [
            ((first, second), starts),
            ((second, first.isel(origin=[1, 0])), starts[::-1]),
        ]
    )
    e, e_other = (
        getattr(mx, model)(rates, **options).e.sel(entry_age=20, destination="s0").values
        @ [*start.values()]
        for rates, start in zip((first, second), starts, strict=True)
    )
    assert parts.gap == pytest.approx(e - e_other, abs=1e-12)
    assert parts.contribution.sum() + parts.composition.sum() == pytest.approx(
        e - e_other, abs=1e-8
    )
    assert_close(swapped[["contribution", "composition"]], -parts[["contribution", "composition"]])
    assert not parts.contribution.sel(age=21).any()


def test_a_closed_form_across_a_thousandfold_difference():
    low = constant_rates({("alive", "cancer"): 0.01, ("alive", "other"): 0.02}, ["0+"])
    high = constant_rates({("alive", "cancer"): 10.01, ("alive", "other"): 30.02}, ["0+"])
    parts = mx.decompose(low, high, origin="alive")
    gap = 1 / 0.03 - 1 / 40.03
    np.testing.assert_allclose(parts.contribution[0, 0], [0, gap / 4, 3 * gap / 4], atol=1e-7)


@pytest.mark.filterwarnings("ignore:The default model")
def test_strata_are_compared_with_one_reference():
    rates = random_rates(4, region=3)
    parts = mx.decompose(rates, rates.sel(region="region1"), origin="s0")
    e = mx.duration_dependent(rates).e.sel(entry_age=20, origin="s0").sum("destination")
    assert_close(parts.contribution.sum(rates.dims[1:]), e - e[1].item(), 1e-8)


def test_schedules_that_differ_in_their_labels_are_refused():
    rates = random_rates()
    with pytest.raises(mx.InputError, match="Only one of the two schedules has the age 25"):
        mx.decompose(rates, rates[:-1], origin="s0")
    with pytest.raises(mx.InputError, match="two of one kind"):
        mx.decompose(rates, rates.rename("probability"), origin="s0")


def test_women_against_men_in_lievres_table():
    probabilities = mx.read_probabilities(reference("lievre_probabilities"))
    women, men = probabilities.sel(sex="f"), probabilities.sel(sex="m")
    parts = mx.decompose(women, men, origin="H", state="H")
    assert parts.gap == pytest.approx(26.6772 - 25.2673, abs=1e-4)
    assert parts.contribution.sum() == pytest.approx(parts.gap.item(), abs=1e-8)
    assert_close(mx.decompose(men, women, origin="H", state="H").contribution, -parts.contribution)
    assert "sex" not in parts.coords


def test_unlike_durations_never_change_a_schedules_step():
    by_age = random_rates(1, [0, 5, 10], None, scale=0.1)
    by_duration = by_age.expand_dims(duration=[0, 1])
    for kind in ("rate", "probability"):
        with pytest.raises(mx.InputError, match="different steps"):
            mx.decompose(by_age.rename(kind), by_duration.rename(kind), origin="s0")
    assert mx.decompose(by_age, by_duration, origin="s0", step=1).gap == 0


def test_an_open_age_that_nobody_reaches_has_no_sensitivity():
    """The years are 1 / rate, whose slope is -1 / rate**2."""
    rates = constant_rates({("alive", "dead"): 2000.0}, ["0", "1+"])
    slope = mx.sensitivity(rates, origin="alive").sel(destination="dead")
    np.testing.assert_allclose(slope.values.ravel(), [-1 / 2000**2, 0], rtol=1e-9)


@pytest.mark.parametrize("step", [1, 0.5, 0.25])
@pytest.mark.parametrize(
    "options",
    [{"model": "continuous_time"}, {"model": "duration_dependent", "open_clock": "running"}],
)
def test_empty_classes_of_an_open_age_do_not_disturb_the_others(options, step):
    """Those who last four years live 1 / rate more, whose slope is -1 / rate**2."""
    rates = random_rates(3, ages=1, durations=5, live=1, scale=0.3, region=40)
    slope = mx.sensitivity(rates, origin="s0", open_ended=True, step=step, **options)
    exits = rates.values[:, 0, :, 0, 1]
    expected = -np.exp(-exits[:, :4].sum(axis=1)) / exits[:, 4] ** 2
    np.testing.assert_allclose(slope.values[:, 0, 4, 0, 1], expected, rtol=1e-9)
