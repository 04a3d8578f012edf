"""The kernels against the NumPy version. tests/kernels runs this at each vector width too."""

import numpy as np
import pytest

import mslt_xr as mx
from tests.engine import oracle
from tests.support import random_rates

pytestmark = pytest.mark.filterwarnings("ignore::mslt_xr.AccuracyWarning")


@pytest.mark.parametrize("model", oracle.STEPS)
@pytest.mark.parametrize(("strata", "live", "preserve"), [(1, 2, []), (3, 3, [("s0", "s1")])])
def test_the_kernels_agree_with_the_oracle(model, strata, live, preserve):
    rates = random_rates(5, ages=4, durations=3, live=live, region=strata)
    options = {"preserve": preserve} | ({"tolerance": 1e-10} if model == "continuous_time" else {})
    R, preserved = rates.values[-1], np.zeros((live, live), dtype=bool)
    preserved[0, 1] = bool(preserve)

    table = getattr(mx, model)(rates, radix=1, **options).isel(region=-1)
    for name, right in oracle.table(model, R, preserved).items():
        last = 3 if name == "L" else 4
        ours = [table[name].values[entry, last - entry] for entry in range(4)]
        np.testing.assert_allclose(ours, right, rtol=0, atol=1e-10, err_msg=name)

    value = mx.rewards(rates, per_year=2, per_move=3, interest=0.1, model=model, **options)
    rewards, amounts = [2 * np.eye(live, live + 1)] * 4, [3 * np.eye(live + 1)] * 4
    right = oracle.worth(model, R, preserved, rewards, amounts, 0 * rewards[0], np.log(1.1))
    np.testing.assert_allclose(value[-1], right, rtol=0, atol=1e-9)
