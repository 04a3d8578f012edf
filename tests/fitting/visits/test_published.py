"""The figures of R's msm and nhm, and of a Runge-Kutta solver, on other people's data."""

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from tests.support import reference

CAV = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
ELECT = [(1, 2), (1, 3), (2, 3)]

#: Deaths in cav are known for years after the last angiography, and the published fits take that.
pytestmark = pytest.mark.filterwarnings("ignore:.*deaths seem to be traced for longer")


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


def cav_in_years(formula, moves=CAV, **options):
    cav = pd.read_csv(reference("cav")).drop(columns="age").rename(columns={"years": "age"})
    return cav, mx.fit_visits(cav, formula, moves=moves, at={"age": ["0+"]}, **options)


def by_move(values, moves):
    return [values.sel(origin=origin, destination=to).item() for origin, to in moves]


def test_cav_with_misread_states():
    moves, errors = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)], [(1, 2), (2, 1), (2, 3), (3, 2)]
    cav, fit = cav_in_years("1", moves, misclassified=errors, certain="first")
    assert -2 * float(fit.log_likelihood) == pytest.approx(3933.737901, abs=1e-3)
    rates = [0.089627, 0.041360, 0.258694, 0.033260, 0.307626]
    np.testing.assert_allclose(by_move(fit.rate, moves), rates, atol=1e-4)
    read = fit.drop_dims(["origin", "destination"]).rename(state="origin", seen_as="destination")
    chances = [0.026906, 0.174910, 0.063173, 0.115099]
    np.testing.assert_allclose(by_move(read.misclassification, errors), chances, atol=1e-4)
    found = by_move(read.misclassification_standard_error, errors[:2])
    assert found[0] == pytest.approx(0.007235, rel=0.01)
    # msm prints 0.056 for the second. One standard error from the maximum costs 1 in -2 log L.
    losses = []
    for way in (-1, 1):
        fixed = dict.fromkeys(errors, "1") | {(2, 1): chances[1] + way * found[1]}
        held = cav_in_years("1", moves, misclassified=fixed, certain="first")[1]
        losses.append(2 * float(fit.log_likelihood - held.log_likelihood))
    assert np.mean(losses) == pytest.approx(1, abs=0.05)
    years = mx.markov(fit).e.sel(entry_age=0, origin=1, destination=[1, 2, 3])
    np.testing.assert_allclose(years, [7.63434, 2.34367, 1.97088], atol=2e-3)

    expected = pd.read_csv(reference("cav_true_states"))
    true = mx.true_states(fit, cav).head(len(expected)).filter(regex="chance_[123]")
    np.testing.assert_allclose(true, expected[["p1", "p2", "p3"]], atol=1e-4)


def test_cav_with_shared_effects():
    groups = [[(1, 2), (2, 3)], [(2, 1), (3, 2)], [(1, 4), (2, 4), (3, 4)]]
    _, fit = cav_in_years("sex", shared={"sex": groups})
    assert -2 * float(fit.log_likelihood) == pytest.approx(3959.355517, abs=1e-3)
    sex, moves = fit.sel(term="sex"), [group[-1] for group in groups]
    ratios, errors = [0.631411, 1.357907, 1.354875], [0.225811, 0.439567, 0.207724]
    np.testing.assert_allclose(np.exp(by_move(sex.coefficient, moves)), ratios, rtol=1e-3)
    np.testing.assert_allclose(by_move(sex.standard_error, moves), errors, rtol=1e-3)
    test = mx.compare_fits(cav_in_years("1")[1], fit)
    assert (test.df, test.statistic) == (3, pytest.approx(3968.7979 - 3959.355517, abs=1e-3))


def test_cav_with_a_prior():
    _, fit = cav_in_years("sex", prior={"sex": (0, 1)})
    assert -2 * float(fit.log_likelihood) == pytest.approx(3955.613164, abs=1e-3)
    ratios = [0.58447, 1.08788, 1.24600, 1.00732, 0.72369, 1.06109, 2.09532]
    np.testing.assert_allclose(np.exp(by_move(fit.coefficient.sel(term="sex"), CAV)), ratios, 1e-3)
