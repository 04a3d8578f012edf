"""The NHANES extract of R's survey package, against that package's own results."""

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from tests.fitting.survey.invented import DESIGN, JACKKNIFE, with_jackknife
from tests.support import reference

METHODS = {
    "linearised": DESIGN,
    "jackknife": JACKKNIFE,
    "psu_without_strata": {"weights": "w", "cluster": "unit"},
    "persons_only": {"weights": "w"},
}


@pytest.fixture(scope="module")
def people():
    people = pd.read_csv(reference("nhanes")).rename(columns={"weight": "w", "high": "state"})
    return with_jackknife(people.assign(unit=10 * people.stratum + people.psu))


def expected(method):
    table = pd.read_csv(reference("nhanes_expected"), index_col="quantity")
    return table[table.method == method]


@pytest.mark.parametrize("method", METHODS)
def test_prevalence(people, method):
    high = mx.prevalence(people, age=[0, np.inf], **METHODS[method]).sel(age=0, state=1)
    assert high.share.item() == pytest.approx(expected(method).value["prevalence"], rel=1e-8)
    assert high.standard_error.item() == pytest.approx(expected(method).se["prevalence"], rel=1e-8)
    assert high.respondents == people.state.count()


@pytest.mark.parametrize("method", METHODS)
def test_logistic_regression(people, method):
    people = people.rename(columns={"age": "group"}).assign(id=range(len(people)))
    waves = pd.concat([people.assign(age=0, state=0), people.assign(age=1)])
    fit = mx.fit_panel(waves, "C(group) + female", **METHODS[method]).sel(destination=1)
    known = expected(method).drop("prevalence")
    np.testing.assert_allclose(fit.coefficient, known.value, rtol=1e-7)
    np.testing.assert_allclose(fit.standard_error, known.se, rtol=2e-5)
    if method in ("linearised", "jackknife"):
        assert fit.attrs["design_degrees_of_freedom"] == 31 - 15


def test_rao_wu_bootstrap(people):
    draws = mx.draw(people, 3000, seed=1, age=[0, np.inf], **DESIGN).sel(state=1)
    assert float(draws.std()) == pytest.approx(0.005465, rel=0.035)


def test_clusters_numbered_within_strata_are_noticed(people):
    with pytest.warns(UserWarning, match="only 3 values.*survey_strata="):
        mx.prevalence(people, age=[0, np.inf], weights="w", cluster="psu")
