"""Programs written against a release give the results that it gave, and its files still serve.

These are regression tests: freeze.py took their values from that release. Two results of the first
were wrong, and are not held: rewards and cohorts by time in state from probabilities or
semi_markov, and the mean and median length of stay from rates under the exponential method.
"""

from functools import cache

import pytest

from tests.release import results
from tests.release.programs import RELEASES

#: Fits stop at a tolerance of their own. All else may differ by rounding alone.
WITH_FITS = ["d9baaff/fits", "c2df464/fits", "c2df464/command", "c2df464/files"]

PROGRAMS = {
    f"{release}/{group}": programs()
    for release, groups in RELEASES.items()
    for group, programs in groups.items()
}
frozen = cache(results.read_frozen)


@pytest.mark.parametrize("group", PROGRAMS)
def test_no_program_was_dropped(group):
    assert set(PROGRAMS[group]) == set(frozen(group))


@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group in PROGRAMS for name in PROGRAMS[group]]
)
def test_result_is_kept(group, name):
    actual = results.run(PROGRAMS[group][name])
    results.assert_kept(actual, frozen(group)[name], 1e-5 if group in WITH_FITS else 1e-9)
