"""Rates from probabilities, against matrix exponentials of known rates."""

import dask
import numpy as np
import pytest
from scipy.linalg import expm

import mslt_xr as mx
from tests.core.schedules import read
from tests.support import assert_close, constant_rates, random_rates


def exponentials(rates, widths):
    live, states = rates.shape[-2:]
    generators = np.zeros((*rates.shape[:-2], states, states))
    generators[..., :live, :] = rates
    generators -= np.eye(states) * generators.sum(axis=-1, keepdims=True)
    matrices = expm(generators * np.reshape(widths, (-1, 1, 1)))
    return rates.copy(data=np.abs(matrices[..., :live, :])).rename("probability")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("absorbing", [0, 2])
def test_the_rates_are_recovered(absorbing, lazy):
    rates = random_rates(1, ["0", "1-4", "5-9", "10+"], None, 3, absorbing, 0.15, sex=2, region=3)
    probabilities = exponentials(rates, [1, 4, 5, 5])
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        found = mx.to_rates(probabilities.chunk(sex=1, age=2, origin=1) if lazy else probabilities)
    assert (found.name, bool(found.chunks)) == ("rate", lazy)
    assert found.age_end.values.tolist() == [1, 5, 10, np.inf]
    assert_close(found, rates.assign_coords(age=[0, 1, 5, 10]))


def test_equal_rates_in_a_row_have_too_few_eigenvectors():
    rates = constant_rates({("a", "b"): 0.3, ("b", "c"): 0.3, ("c", "dead"): 0.3}, [0])
    found = mx.to_rates(exponentials(rates, 1))
    assert_close(found, rates)
    assert ((found == 0) == (rates == 0)).all()


def test_a_stated_step_is_used():
    rates = random_rates(2, [60, 65], None)
    found = mx.to_rates(mx.as_schedule(exponentials(rates, 1), step=1))
    assert_close(found, rates)
    assert_close(mx.markov(found), mx.markov(rates))


def test_printed_probabilities_are_allowed_their_rounding():
    rates = constant_rates({("a", "b"): 0.31, ("b", "dead"): 0.2}, [0])
    printed = np.floor(exponentials(rates, 1) * 1e4) / 1e4
    printed.loc[:, "a", "dead"] -= 5e-5
    with pytest.warns(UserWarning, match="from 'a' to 'dead'.*set to 0"):
        assert_close(mx.to_rates(printed), rates, 2e-4)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("moves", "message"),
    [
        (
            {("a", "b"): 0.3, ("b", "dead"): 0.2},
            r"rate from 'a' to 'dead' at age 0 \(sex='F'\).* -0",
        ),
        ({("a", "b"): 0.7, ("b", "a"): 0.6}, r"age 0 \(sex='F'\).*no real logarithm"),
        ({("a", "b"): 0.5, ("b", "a"): 0.5}, "no real logarithm"),
        ({("a", "dead"): 1}, "from 'a' at age 0.* sum to 1"),
    ],
)
def test_why_no_rates_fit(moves, message, lazy):
    probabilities = constant_rates(moves, [0], "probability").expand_dims(sex=["F"])
    with pytest.raises(mx.InputError, match=f"No rates fit.*{message}.*markov"):
        mx.to_rates(probabilities.chunk() if lazy else probabilities).compute()
    P = mx.markov(probabilities).P.sel(duration=1)
    for (origin, destination), chance in moves.items():
        assert P.sel(origin=origin, destination=destination) == pytest.approx(chance)


def test_a_closing_age_can_be_left_out():
    closing = constant_rates({("a", "dead"): 0.5}, range(3), "probability")
    closing[-1, 0, 1] = 1
    with pytest.raises(mx.InputError, match=r"isel\(age=slice\(-1\)\)"):
        mx.to_rates(closing)
    np.testing.assert_allclose(mx.to_rates(closing.isel(age=slice(-1)))[:, 0, 1], np.log(2))


def test_what_cannot_be_converted():
    with pytest.raises(mx.InputError, match="No rates fit probabilities by duration"):
        mx.to_rates(read(durations=[0, 1]))
    with pytest.raises(mx.InputError, match='kind="probabilities"'):
        mx.to_rates(read("rate"))
