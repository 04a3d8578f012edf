"""The likelihood against slow, independent calculations, and its gradient against differences."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import mslt_xr as mx
from mslt_xr.fitting.visits import fit as fitting
from mslt_xr.fitting.visits.likelihood import VisitsLikelihood
from tests.fitting.visits.invented import ageing_rates

COLUMNS = ["id", "age", "state", "x"]
MOVES = [("a", "b"), ("a", "dead"), ("b", "a"), ("b", "c"), ("b", "dead"), ("c", "dead")]
PANEL = pd.DataFrame(
    [
        *[(1, 60.2, "a", 0), (1, 62.9, "b", 1), (1, 63.1, "alive", 1), (1, 67.4, "dead", 0)],
        *[(2, 64.0, "b", 2), (2, 65.5, None, 0), (2, 69.0, "ill", 0), (2, 70.3, "c", 0)],
        *[(3, 71.7, "a", 1), (3, 71.75, "c", None), (3, 80.0, "c", 1), (3, 80.0, "dead", 1)],
        *[(4, 58.0, "b", 0), (4, 59.0, "a", 0), (4, 66.6, "alive", 0)],
    ],
    columns=COLUMNS,
)
SETS = {"ill": ["b", "c"]}


@pytest.fixture
def likelihood_of(monkeypatch):
    """Give the likelihood that fit_visits would maximise."""

    class Prepared(Exception):
        pass

    def stop(likelihood, *_):
        raise Prepared(likelihood.process, likelihood.sample, likelihood.rows, likelihood.weight)

    def prepare(*given, halvings=0, **options):
        monkeypatch.setattr(fitting, "estimate_rates", stop)
        with pytest.raises(Prepared) as prepared:
            mx.fit_visits(*given, **options)
        process, sample, rows, weight = prepared.value.args
        return VisitsLikelihood(process, sample, rows, np.bincount(rows, weight), halvings)

    return prepare


def by_person(likelihood, coefficients):
    return likelihood.contributions(np.ravel(coefficients).astype(float))[0]


def by_differential_equations(rows, rate, exact):
    """Filter one person's visits, solving Kolmogorov's forward equation between them."""
    states = ["a", "b", "c", "dead"]
    members = {"alive": states[:3], **SETS}

    def generator(age, x):
        matrix = np.zeros((4, 4))
        for at, (origin, destination) in enumerate(MOVES):
            matrix[states.index(origin), states.index(destination)] = rate(at, age, x)
        return matrix - np.diag(matrix.sum(axis=1))

    rows = list(rows.assign(x=rows["x"].ffill()).itertuples())
    chances = np.isin(states, rows[0].state).astype(float)
    for start, end in pairwise(rows):
        chances = integrate.solve_ivp(
            lambda age, p, x=start.x: p @ generator(age, x),
            (start.age, end.age),
            chances,
            "DOP853",
            rtol=1e-11,
            atol=1e-15,
        ).y[:, -1]
        if end.state == "dead" and exact:
            chances = chances @ generator(end.age, start.x)
        if pd.notna(end.state):
            chances = chances * np.isin(states, members.get(end.state, [end.state]))
    return np.log(chances.sum())


@pytest.mark.parametrize("exact", [["dead"], []])
def test_it_solves_the_forward_equation(likelihood_of, exact):
    panel = PANEL if exact else PANEL.drop(index=10)
    formula = "I(age >= 65.5) + I(age - 65) + x + x:I(age - 65)"
    likelihood = likelihood_of(panel, formula, moves=MOVES, sets=SETS, exact=exact)
    assert likelihood.process.rates[0].terms.names[1:3] == ["I(age >= 65.5)[T.True]", "I(age - 65)"]
    beta = np.random.default_rng(0).normal([-2, 0, 0.04, 0, 0], [0.5, 0.3, 0.03, 0.3, 0.02], (6, 5))

    def rate(move, age, x):
        return np.exp(beta[move] @ [1, age >= 65.5, age - 65, x, x * (age - 65)])

    expected = [by_differential_equations(rows, rate, exact) for _, rows in panel.groupby("id")]
    np.testing.assert_allclose(by_person(likelihood, beta), expected, atol=1e-4)


def test_fast_moves_are_as_accurate_as_slow_ones(likelihood_of):
    panel = pd.DataFrame([(1, 1, "a", 0), (1, 3.5, "b", 0), (1, 4, "a", 0)], columns=COLUMNS)
    likelihood = likelihood_of(panel, "1", moves=[("a", "b"), ("b", "a")])
    rates = np.array([[-0.3, 0.3], [110, -110]])
    expected = np.log(linalg.expm(2.5 * rates)[0, 1] * linalg.expm(0.5 * rates)[1, 0])
    assert by_person(likelihood, np.log([0.3, 110])) == pytest.approx(expected, abs=1e-7)


def test_durations_agree_with_integrals_over_the_age_at_onset(likelihood_of):
    """Onset is 0.1, and the ill die at 0.6 for two years and at 0.15 after."""
    rows = [(1, 50.3, "well", None), (1, 53.1, "ill", None), (1, 54.2, "dead", None)]
    rows += [(2, 55.6, "ill", None), (2, 57.2, "ill", None), (2, 57.4, "dead", None)]
    rows += [(3, 52.0, "ill", 0.7), (3, 53.4, "dead", None)]
    panel = pd.DataFrame(rows, columns=["id", "age", "state", "time_in_state"])
    formula = {("well", "ill"): "1", ("ill", "dead"): "I(duration >= 2)"}

    def staying(years):
        return np.exp(-0.6 * min(years, 2) - 0.15 * max(years - 2, 0))

    def dying(years):
        return staying(years) * (0.6 if years < 2 else 0.15)

    def over_onset(well_at, ill_by, then, age):
        def density(onset):
            return 0.1 * np.exp(-0.1 * (onset - well_at)) * then(age - onset)

        return integrate.quad(density, well_at, ill_by, points=[age - 2])[0]

    first = over_onset(50.3, 53.1, dying, 54.2)
    second = over_onset(45, 55.6, dying, 57.4) / over_onset(45, 55.6, staying, 55.6)
    expected = np.log([first, second, dying(2.1) / staying(0.7)])
    errors = []
    for halvings in (0, 4):
        likelihood = likelihood_of(panel, formula, moves=formula, entry_age=45, halvings=halvings)
        errors.append(np.abs(by_person(likelihood, np.log([0.1, 0.6, 0.25])) - expected))
    assert errors[0].max() < 0.06
    assert errors[1].max() < 3e-4
    assert errors[0][2] < 1e-8  # A known start leaves nothing to approximate.


def test_no_effect_of_duration_is_the_model_without_it(likelihood_of):
    options = {"moves": MOVES, "sets": SETS}
    beta = np.random.default_rng(1).normal([-5, 0.05, 0], [0.5, 0.01, 0], (6, 3))
    plain = by_person(likelihood_of(PANEL, "age", **options), beta[:, :2])
    timed = by_person(likelihood_of(PANEL, "age + np.log(duration)", **options), beta)
    np.testing.assert_allclose(timed, plain, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        ("x * I(age / 60)", None),
        ("I(age / 60) + x * I(duration < 1)", None),
        ("I((age - duration) / 60) + I(x * np.log(duration))", ["c", "dead"]),
        ({("b", "a"): "duration", ("b", "c"): "1"}, ["c", "dead"]),
    ],
)
def test_the_gradient_is_exact(likelihood_of, formula, exact):
    panel = PANEL.assign(time_in_state=np.where(PANEL["id"] == 4, 0.3, np.nan))
    likelihood = likelihood_of(panel, formula, moves=MOVES, sets=SETS, exact=exact)
    beta = np.random.default_rng(2).normal(0, 0.02 if isinstance(formula, dict) else 0.3, 99)
    beta = beta[: len(likelihood.start)] - 0.02
    differences = [
        (by_person(likelihood, beta + step) - by_person(likelihood, beta - step)) / 2e-6
        for step in np.eye(len(beta)) * 1e-6
    ]
    scores = likelihood.contributions(beta)[1]
    np.testing.assert_allclose(scores.T, differences, atol=2e-6, rtol=1e-5)


def test_exact_entries_give_the_poisson_regression():
    lives = mx.simulate(mx.example("illness"), 600, origin="healthy", entry_age=50, seed=1)
    counts = mx.count_histories(lives, age=[50, 200], duration=[0, 1, 3])
    moves = [("healthy", "ill"), ("healthy", "dead"), ("ill", "healthy"), ("ill", "dead")]
    formula = dict.fromkeys(moves, "np.log(duration)") | {moves[0]: "1", moves[1]: "1"}
    ends = lives["destination"].astype(object).fillna(lives["origin"].astype(object))
    firsts = lives.drop_duplicates("id").assign(age=50.0, state="healthy")
    panel = pd.concat([firsts, lives.assign(age=lives["end_age"], state=ends)])
    fit = mx.fit_visits(
        panel[["id", "age", "state"]],
        formula,
        moves=moves,
        exact=["healthy", "ill", "dead"],
        at={"duration": [0, 1, 3]},
    )
    poisson = mx.fit_rates(counts, formula)
    for name in ("coefficient", "standard_error"):
        np.testing.assert_allclose(fit[name], poisson[name].reindex_like(fit[name]), atol=1e-4)
    assert fit.log_likelihood == pytest.approx(float(poisson.log_likelihood), abs=1e-3)


def test_steps_shorten_for_a_rate_that_changes_fast():
    """A Gompertz slope of 3 a year, whose likelihood has a closed form."""
    random = np.random.default_rng(0)
    death = np.log(1 + 3 * random.exponential(size=300) / 0.02) / 3
    panel = pd.DataFrame(
        {"id": np.arange(300), "age": 1.0, "state": "well", "death_age": 1 + death}
    )
    fit = mx.fit_visits(panel, "I(age - 1)", moves=[("well", "dead")])
    level, slope = fit.coefficient.sel(origin="well", destination="dead").values
    exposure = np.exp(level) * np.expm1(slope * death) / slope
    assert exposure.sum() == pytest.approx(300, abs=0.2)
    assert fit.log_likelihood == pytest.approx(np.sum(level + slope * death - exposure), abs=0.2)


def test_a_state_that_is_only_seen_in_a_set_can_be_fitted(likelihood_of):
    panel = PANEL.replace({"c": "ill"})
    assert likelihood_of(panel, "1", moves=MOVES, sets=SETS).process.states.live == 3


def test_the_survey_recovers_the_rates_that_made_it():
    formula = {("disabled", "healthy"): "I(age - 70) + I(duration >= 2)"}
    fit = mx.fit_visits(mx.example("survey"), formula, moves=ageing_rates(), weights="weight")
    recovery = fit.sel(origin="disabled", destination="healthy")
    truth = {
        "Intercept": np.log(0.5),
        "I(age - 70)": -0.02,
        "I(duration >= 2)[T.True]": np.log(0.2),
    }
    for term, value in truth.items():
        own = recovery.sel(term=term)
        assert abs(own.coefficient - value) < 2.5 * own.standard_error < 0.8
