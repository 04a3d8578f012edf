"""A fit's terms in the user's words, as text, numbers and files."""

import numpy as np
import openpyxl
import pytest
import xarray as xr
from matplotlib.figure import Figure

import mslt_xr as mx
from tests.present.pages import Page

CELLS = {"sex": [0, 1], "age": [60, 70], "origin": ["a"], "destination": ["d"]}
DEATHS = xr.DataArray(np.reshape([10, 30, 30, 50], (2, 2, 1, 1)), CELLS)
COUNTS = xr.Dataset({"events": DEATHS, "exposure": 1000})
WORDS = {"a": "<b>Alive", "sex": "Gender", ("sex", 0): "women", ("sex", 1): "men"}


@pytest.fixture(scope="module")
def fit():
    return mx.fit_rates(COUNTS, "sex")


def test_labels_reach_the_terms_and_stay_text(fit):
    summary = mx.summary(fit, labels=WORDS)
    page = Page(summary._repr_html_())
    assert {"<b>Alive to d: sex", "Gender men, against women", "1.368 to 2.923"} <= set(page.texts)
    assert "b" not in page.names
    row = summary.to_dataframe().iloc[1]
    assert (row.origin, row.term, row.ratio) == ("<b>Alive", "sex", pytest.approx(2))
    assert "sex 1, against 0" in str(mx.summary(fit))


def test_labels_reach_the_checks(fit):
    test = mx.compare_fits(fit, mx.fit_rates(COUNTS, "sex + age"))
    added = mx.summary(test, labels=WORDS).to_dataframe()
    assert added.ratio.to_dict() == {"<b>Alive to d: each year of age": pytest.approx(2**0.1)}
    (name,) = mx.plot.check(test, labels=WORDS, ax=Figure()).get_yticklabels()
    assert name.get_text().startswith("<b>Alive")
    counted = mx.summary(mx.observed_expected(fit, by="sex"), labels=WORDS).to_dataframe()
    assert counted.observed.to_dict() == {
        ("women", "<b>Alive", "d"): 40,
        ("men", "<b>Alive", "d"): 80,
    }
    with pytest.raises(mx.InputError, match="expectancy_table"):
        mx.summary(mx.markov(fit)).to_dataframe()


def test_a_fit_is_exported_as_its_ratios(fit, tmp_path):
    mx.export(fit, tmp_path / "terms.xlsx")
    header, _, row = openpyxl.load_workbook(tmp_path / "terms.xlsx").active.values
    assert header == ("origin", "destination", "term", "rate ratio", "lower", "upper", "p")
    reach = np.exp(1.959964 * np.sqrt(1 / 40 + 1 / 80))
    assert row[3:6] == pytest.approx([2, 2 / reach, 2 * reach], rel=1e-6)


def test_a_term_with_no_finite_estimate_shows_no_number(fit):
    unbounded = fit.assign(standard_error=fit.standard_error.where(fit.term != "sex", np.inf))
    summary = mx.summary(unbounded)
    assert str(summary).count("no finite estimate") == 1
    assert summary.to_dataframe().loc[1, ["ratio", "lower", "upper", "p_value"]].isna().all()
    ax = mx.plot.check(unbounded, ax=Figure())
    assert [text.get_text() for text in ax.texts] == ["no finite estimate"]
