"""Each way out that Hernes' curves name is taken, and gives back the invented curves."""

import numpy as np
import pytest

import mslt_xr as mx
from tests.fitting.test_hernes import select_table
from tests.inputs.samples import refused

CURVES = select_table({"married": 1.0, "dead": 0.1})


def assert_gives_the_curves(fit, entry_age=20):
    """The first step's probabilities are A(1), which is k a / (1 + k a)."""
    step = mx.hernes_schedule(fit).sel(entry_age=entry_age, origin="single").isel(duration=0)
    np.testing.assert_allclose(step.sel(destination=["married", "dead"]), [1 / 11, 1 / 101], 1e-6)


@pytest.mark.parametrize(
    ("bad", "advice", "mend"),
    [
        (CURVES.to_series(), r"\.to_xarray\(\)", lambda A: A.to_xarray()),
        (CURVES.rename(duration="t"), "Rename or label one", lambda A: A.rename(t="duration")),
        (
            CURVES.isel(duration=[0, *range(6)]),
            "each once",
            lambda A: A.drop_duplicates("duration"),
        ),
        (CURVES.assign_coords(k=1), "Rename it", lambda A: A.rename(k="cohort")),
    ],
)
def test_the_series_mended_as_advised(bad, advice, mend):
    with refused(advice):
        mx.fit_hernes(bad)
    assert_gives_the_curves(mx.fit_hernes(mend(bad)))


@pytest.mark.parametrize(
    ("change", "advice", "mend"),
    [
        (lambda fit: fit.sel(entry_age=20), "entry_age=", lambda fit: fit.sel(entry_age=[20])),
        (lambda fit: fit.sel(origin="single"), "origin=", lambda fit: fit.sel(origin=["single"])),
        (lambda fit: fit.sel(duration=[2, 4, 6]), "keep every duration", lambda fit: fit),
        (lambda fit: fit.assign_coords(entry_age=["a", "b"]), "Relabel", lambda fit: fit),
    ],
)
def test_the_fit_selected_as_advised(change, advice, mend):
    fit = mx.fit_hernes(CURVES)
    with refused(advice):
        mx.hernes_schedule(change(fit))
    assert_gives_the_curves(mend(fit))


def test_a_dimension_added_as_advised():
    fit = mx.fit_hernes(CURVES.sel(origin="single", drop=True))
    with refused(r"\.expand_dims\(origin=\[\.\.\.\]\)"):
        mx.hernes_schedule(fit)
    assert_gives_the_curves(fit.expand_dims(origin=["single"]))


def test_a_series_with_no_curve():
    short = CURVES.where((CURVES.entry_age == 20) | (CURVES.duration == 1))
    with refused("a formula"):
        mx.hernes_schedule(mx.fit_hernes(short))
    with refused("Leave that entry age out, or fit with.* a formula in entry_age"):
        mx.hernes_schedule(mx.fit_hernes(short), unfitted="observed")
    assert_gives_the_curves(mx.fit_hernes(short.sel(entry_age=[20])))
    three = select_table({"married": 1.0, "dead": 0.1}, ages=(20, 21, 22))
    short = three.where((three.entry_age < 22) | (three.duration == 1))
    fit = mx.fit_hernes(short, method="least_squares", formula="entry_age")
    assert_gives_the_curves(fit, entry_age=22)


def test_a_term_that_repeats_another_is_dropped():
    with refused("Drop one of them"):
        mx.fit_hernes(CURVES, formula="entry_age + C(entry_age)")
    assert_gives_the_curves(mx.fit_hernes(CURVES, formula="entry_age"))
