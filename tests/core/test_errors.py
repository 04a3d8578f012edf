"""An error or a warning holds its place, cause and remedy as data."""

import pickle

import pytest

import mslt_xr as mx
from mslt_xr.core.errors import warn, warn_of_accuracy
from mslt_xr.core.remedies import Code, Option, Remedy


def test_an_error_keeps_its_parts_on_the_way_from_a_worker():
    sent = mx.InputError(
        "the rate is empty.", "Pass {missing}, or use {fit_rates()}.", place="a.csv", missing="zero"
    )
    error = pickle.loads(pickle.dumps(sent))
    assert str(error) == 'a.csv: the rate is empty. Pass missing="zero", or use fit_rates.'
    assert (error.place, error.cause) == ("a.csv", "the rate is empty.")
    assert error.remedy.options == {"missing": "zero"}


def test_the_users_own_text_stays_text():
    error = mx.InputError("No {sheet}.", "Drop {}, or pass {columns}.", "{a}", columns={"{b}": ...})
    assert str(error) == "No {sheet}. Drop {a}, or pass columns={'{b}': ...}."


def test_remedies_nest():
    inner = Remedy("{} or {step}", Option("step", Code("1/12")))
    assert str(Remedy("Pass {}.", inner)) == "Pass step=1/12 or step=."


@pytest.mark.parametrize(
    ("give", "kind"), [(warn, mx.InputWarning), (warn_of_accuracy, mx.AccuracyWarning)]
)
def test_warnings_have_their_classes_and_point_to_the_caller(give, kind):
    with pytest.warns(kind, match=r"^Odd\. Pass step=1\.$") as caught:
        give("Odd.", "Pass {step}.", step=1)
    assert issubclass(kind, UserWarning)
    assert caught[0].filename == __file__
