import pytest

import mslt_xr as mx
from tests.fitting.visits.invented import ageing_rates, invent_survey


@pytest.fixture(scope="session")
def survey():
    """Give a small invented survey. Tests copy it before they change it."""
    return invent_survey(480, 4, clustered=True)


@pytest.fixture(scope="session")
def plain_fit(survey):
    return mx.fit_visits(survey, "age + sex", moves=ageing_rates())
