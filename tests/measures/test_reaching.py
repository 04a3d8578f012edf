import numpy as np
import pytest

import mslt_xr as mx
from tests.support import assert_close, constant_rates, random_rates

MOVES = {("a", "b"): 0.2, ("a", "dead"): 0.1, ("b", "a"): 0.3, ("b", "c"): 0.1, ("c", "dead"): 0.5}


@pytest.mark.parametrize("ages", [["40+"], ["40", "41-44", "45+"]])
def test_closed_forms_over_a_whole_life(ages):
    reached = mx.ever_reaching(constant_rates(MOVES, ages)).sel(entry_age=40, origin="a")
    back = 2 / 3 * 3 / 4
    np.testing.assert_allclose(reached.directly, [0, 2 / 3, 0, 1 / 3], atol=1e-13)
    np.testing.assert_allclose(reached.ever, [back, 2 / 3, 2 / 3 / 4 / (1 - back), 1])
    lap = 1 / 0.3 + 1 / 0.4
    np.testing.assert_allclose(reached.mean_age[:3] - 40, [lap, 1 / 0.3, lap / (1 - back)])


def test_moves_are_dated_mid_step_from_probabilities():
    probabilities = constant_rates({("a", "b"): 0.5}, [10, 11], "probability")
    reached = mx.ever_reaching(probabilities).sel(entry_age=10, origin="a")
    np.testing.assert_allclose(reached.ever, [0, 0.75])
    np.testing.assert_allclose(reached.mean_age, [np.nan, (0.5 * 10.5 + 0.25 * 11.5) / 0.75])


@pytest.mark.parametrize("model", ["semi_markov", "duration_dependent"])
@pytest.mark.parametrize("method", ["linear", "exponential"])
def test_ever_is_p_in_a_table_where_the_state_absorbs(model, method):
    rates = random_rates(1)
    reached = mx.ever_reaching(rates, model=model, method=method).sel(entry_age=20)
    build = getattr(mx, model)
    P = build(rates.drop_sel(origin="s1"), method=method).P.sel(entry_age=20, duration=6)
    assert_close(reached.ever.sel(origin=["s0", "s2"], destination="s1"), P.sel(destination="s1"))
    assert_close(reached.directly, build(rates, method=method).A.sel(entry_age=20, duration=6))


@pytest.mark.parametrize("model", ["continuous_time", "duration_dependent"])
def test_a_move_that_keeps_the_clock_is_a_first_entry_too(model):
    rates, kept = random_rates(2), [("s0", "s2"), ("s2", "s0")]
    reached = mx.ever_reaching(rates, model=model, preserve=[("s0", "s1"), *kept])
    P = getattr(mx, model)(rates.drop_sel(origin="s1"), preserve=kept).P.sel(duration=6)
    cell = {"entry_age": 20, "origin": ["s0", "s2"], "destination": "s1"}
    assert_close(reached.ever.sel(cell), P.sel(cell), atol=1e-7)
