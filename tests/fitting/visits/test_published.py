"""The figures of R's msm and nhm, and of a Runge-Kutta solver, on other people's data."""

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from tests.support import reference

CAV = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
ELECT = [(1, 2), (1, 3), (2, 3)]


def figures(model):
    table = pd.read_csv(reference("visits_expected"))
    return table[table["model"] == model].set_index("quantity")["independent"].dropna()


def assert_reproduces(fit, expected, terms):
    assert -2 * float(fit.log_likelihood) == pytest.approx(expected["minus2loglik"], abs=1e-3)
    compared = 0
    for name, term in terms.items():
        for move in expected.index.str.extract(rf"^{name}_(\d\d)$")[0].dropna():
            ours = fit.sel(origin=int(move[0]), destination=int(move[1]), term=term)
            assert ours.coefficient == pytest.approx(expected[f"{name}_{move}"], abs=1e-3)
            assert ours.standard_error == pytest.approx(expected[f"se_{name}_{move}"], abs=1e-3)
            compared += 1
    assert compared == fit.attrs["parameters"]


def test_cav_with_constant_rates():
    fit = mx.fit_visits(reference("cav"), "1", moves=CAV, at={"age": ["0+"]})
    expected = figures("cav_constant")
    assert_reproduces(fit, expected, {"log_q": "Intercept"})
    years = mx.markov(fit).e.sel(entry_age=0, origin=1, destination=[1, 2, 3])
    np.testing.assert_allclose(years, expected.filter(like="years_from1"), atol=1e-4)


@pytest.mark.parametrize(
    ("model", "age"), [("cav_smooth_age", "age"), ("cav_age_at_visit", "then")]
)
def test_cav_with_age(model, age):
    cav = pd.read_csv(reference("cav")).assign(then=lambda frame: frame["age"])
    term = f"I(({age} - 50) / 10)"
    formula = dict.fromkeys(CAV, "1") | {(1, 2): term, (1, 4): term}
    fit = mx.fit_visits(cav, formula, moves=CAV, at={age: [50]})
    assert_reproduces(fit, figures(model), {"log_q": "Intercept", "decade": term})


def test_elect_with_running_age():
    fit = mx.fit_visits(reference("elect"), "age + x", moves=ELECT, at={"age": np.arange(600) / 12})
    expected = figures("elect_smooth_age")
    assert_reproduces(fit, expected, {"log_q": "Intercept", "age": "age", "x": "x"})
    e = mx.markov(fit, entry_age=0, variables=["e"]).e.sel(entry_age=0, x=0)
    for name in ("e11", "e12", "e22"):
        years = e.sel(origin=int(name[1]), destination=int(name[2]))
        assert years == pytest.approx(expected[name], abs=1e-3)


def test_elect_with_age_frozen_at_each_visit():
    elect = pd.read_csv(reference("elect")).assign(then=lambda frame: frame["age"])
    fit = mx.fit_visits(elect, "then + x", moves=ELECT, at={"then": [0]})
    terms = {"log_q": "Intercept", "age": "then", "x": "x"}
    assert_reproduces(fit, figures("elect_age_at_visit"), terms)
