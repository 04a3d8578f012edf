"""Programs written against the first release give the results that it gave.

These are regression tests: freeze.py took their values from that release. Two of its results were
wrong, and are not held: rewards and cohorts by time in state from probabilities or semi_markov,
and the mean and median length of stay from rates under the exponential method.
"""

from functools import cache

import pytest

from tests.release import results
from tests.release.programs import GROUPS

#: Fits stop at a tolerance of their own. All else may differ by rounding alone.
TOLERANCES = {"fits": 1e-5}

PROGRAMS = {group: programs() for group, programs in GROUPS.items()}
frozen = cache(results.read_frozen)


@pytest.mark.parametrize("group", PROGRAMS)
def test_no_program_was_dropped(group):
    assert set(PROGRAMS[group]) == set(frozen(group))


@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group in PROGRAMS for name in PROGRAMS[group]]
)
def test_result_is_kept(group, name):
    actual = results.run(PROGRAMS[group][name])
    results.assert_kept(actual, frozen(group)[name], TOLERANCES.get(group, 1e-9))
