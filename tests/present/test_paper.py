"""Contrasts, the sample, Word, periods and the kinds of a gap. The data are invented."""

import docx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import mslt_xr as mx

PANEL = pd.DataFrame(
    [
        (1, 70, "well", "F", 1, 20.0),
        (1, 72, "ill", None, 1, None),
        (1, 75, "dead", None, 1, None),
        (2, 60, "ill", "F", 3, 30.0),
        (2, 62, "well", None, 3, None),
        (2, 66, "alive", None, 3, None),
        (3, 80, "well", "M", 2, None),
        (3, 81, "well", None, 2, None),
    ],
    columns=["id", "age", "state", "sex", "w", "bmi"],
)


def drawn_years():
    """Give draws in which the states' errors cancel, and their estimate."""
    labels = {"group": ["a", "b", "c"], "state": ["well", "ill"]}
    estimate = xr.DataArray([[10, 2], [11, 3], [8, 2.5]], labels, name="e").astype(float)
    noise = xr.DataArray(
        np.random.default_rng(1).normal(size=(2, 999, 3)), dims=["kind", "draw", "group"]
    )
    drawn = estimate + 0.3 * noise[0] * xr.DataArray([1, -1], dims="state") + 0.2 * noise[1]
    return drawn.rename("e"), estimate


def test_a_contrast_is_taken_within_each_draw():
    drawn, estimate = drawn_years()
    result = mx.contrast(drawn, "group", reference="b", estimate=estimate)
    gaps = np.sort((drawn.sel(group="c") - drawn.sel(group="b")).sum("state").values)
    assert_allclose(result.difference.sel(group="c", state="Total"), [-3.5, gaps[24], gaps[974]])
    ill = (drawn.sel(group="c") - drawn.sel(group="b")).sel(state="ill").values
    assert_allclose(
        result.p_value.sel(group="c", state="ill"), 2 * stats.norm.sf(0.5 / ill.std(ddof=1))
    )
    few = drawn.assign_coords(draw=("draw", range(999), {"degrees_of_freedom": 20}))
    wider = mx.contrast(few, "group", reference="b", estimate=estimate).p_value
    assert_allclose(wider.sel(group="c", state="ill"), 2 * stats.t.sf(0.5 / ill.std(ddof=1), 20))
    ratios = mx.contrast(drawn, "group", estimate=estimate, ratio=True).ratio
    assert ratios.sel(group="b", state="Total", statistic="estimate") == pytest.approx(14 / 12)
    with pytest.raises(mx.InputError, match="reference among"):
        mx.contrast(drawn, "group", reference="d")
    with pytest.raises(mx.InputError, match="two or more draws"):
        mx.contrast(estimate, "group")


def test_a_contrast_as_a_table_and_a_figure(tmp_path):
    drawn, estimate = drawn_years()
    mx.save(mx.contrast(drawn, "group", estimate=estimate), tmp_path / "gaps.nc")
    with mx.load(tmp_path / "gaps.nc") as saved:
        result = saved.load()
    frame = mx.expectancy_table(result, labels={"a": "A"})
    assert list(frame.index) == [
        "A",
        "b",
        "c",
        "b \u2212 A",
        "c \u2212 A",
        "p-value (b)",
        "p-value (c)",
    ]
    assert frame.loc["b \u2212 A", "Total"].startswith("2.0 (")
    assert frame.loc["p-value (b)", "Total"] == "<0.001"
    panel = mx.plot.contrast(result, ax=Figure())
    points = [line.get_xdata()[0] for line in panel.lines if line.get_marker() == "o"]
    assert_allclose(points, [1, -2, 1, 0.5, 2, -1.5])


def test_a_contrast_of_shares_is_not_called_years():
    drawn, _ = drawn_years()
    frame = mx.expectancy_table(mx.contrast((drawn / drawn.sum("state")).rename("e"), "group"))
    assert list(frame) == ["well", "ill"]
    assert frame.attrs["caption"].startswith("Share of the years")
    assert frame.loc["a", "well"].startswith("0.83")


def test_the_table_of_the_sample():
    frame = mx.describe(PANEL, by="sex", weights="w")
    assert frame["F"].to_dict() == {
        ("Persons", ""): "2",
        ("Visits", ""): "4",
        ("Years of follow-up", ""): "11",
        ("Changes seen", "well to ill"): "1",
        ("Changes seen", "ill to well"): "1",
        ("Changes seen", "ill to dead"): "1",
        ("Deaths", ""): "1",
        ("Age at entry", ""): "62.5 (6.1)",
        ("State at entry", "well"): "1 (25.0%)",
        ("State at entry", "ill"): "1 (75.0%)",
        ("Bmi", "20"): "1 (25.0%)",
        ("Bmi", "30"): "1 (75.0%)",
        ("Bmi", "missing"): "0",
    }
    assert frame["All"].tolist()[:3] == ["3", "6", "12"]
    histories = mx.simulate(mx.example("illness"), 50, origin="healthy", seed=1)
    counted = mx.describe(histories)["All"].to_dict()
    assert counted["Deaths", ""] == str((histories.destination == "dead").sum())


def test_a_prevalence_takes_a_covariate_from_an_earlier_row():
    shares = mx.prevalence(PANEL[::-1], age=[60, 90], by="sex", censored="alive").share
    assert shares.sel(sex="F", state="ill").item() == 0.5


def test_word_holds_the_cells_and_labels_stay_text(tmp_path):
    label = "<w:b/> & {PAGE}\x07"
    frame = mx.describe(PANEL, by="sex", labels={"F": label})
    mx.export(frame, tmp_path / "sample.docx", caption="Table 1")
    document = docx.Document(tmp_path / "sample.docx")
    head, *body = ([cell.text for cell in row.cells] for row in document.tables[0].rows)
    assert document.paragraphs[0].text == "Table 1"
    assert head[2:] == ["<w:b/> & {PAGE}\\x07", "M", "All"]
    assert [row[2:] for row in body] == frame.values.tolist()


def test_a_wide_table_comes_in_parts(tmp_path):
    frame = mx.life_table(mx.cohort(mx.example("palloni"), radix=1000))
    mx.export(frame, tmp_path / "table.docx")
    tables = docx.Document(tmp_path / "table.docx").tables
    assert len(tables) > 1
    assert sum(len(table.columns) - 1 for table in tables) == frame.shape[1]


def test_periods_are_written_whole_and_drawn_at_their_middle(tmp_path):
    years = xr.DataArray(
        [1, 0.9], {"year": [2010, 2015], "year_end": ("year", [2015, 2020])}, "year"
    )
    table = mx.markov(mx.example("palloni") * years).sel(origin="married")
    frame = mx.expectancy_table(table)
    assert frame.loc[2015].shape[0] == 1
    mx.export(frame, tmp_path / "years.csv")
    for text in (
        frame.to_string(),
        str(mx.summary(table)),
        (tmp_path / "years.csv").read_text("utf-8"),
    ):
        assert "2015\u20132019" in text
    panel = mx.plot.expectancy(table.sel(entry_age=0), along="year", ax=Figure())
    assert list(panel.lines[0].get_xdata()) == [2012.5, 2017.5]
    assert panel.get_xticklabels()[1].get_text() == "2015\u20132019"
    title = mx.plot.expectancy(table.sel(year=2015), ax=Figure()).get_title()
    assert "2015\u20132019" in title
    assert "2020" not in title


@pytest.mark.parametrize("order", [1, -1])
def test_incidence_recovery_and_mortality_are_apart_in_any_order_of_states(order):
    rates = mx.example("illness").sel(duration=0).isel(origin=slice(None, None, order))
    other = mx.scale_risks(
        rates, {("healthy", "ill"): 1.5, ("ill", "healthy"): 2, ("ill", "dead"): 1.1}
    )
    parts = mx.decompose(rates, other, origin="healthy")
    moves = parts.contribution.sum("age")
    wanted = [moves.loc["healthy", "ill"], moves.loc["ill", "healthy"], moves.loc["ill", "dead"]]
    row = mx.expectancy_table(parts, decimals=None).iloc[0]
    assert_allclose(row[["Incidence", "Recovery", "Mortality"]], wanted)
    bars = mx.plot.decomposition(parts, along="kind", ax=Figure()).patches
    assert_allclose([bar.get_width() for bar in bars], [*wanted, parts.gap])


def test_official_rates_are_drawn_beside_the_deaths():
    official = mx.tabulate({("alive", "dead"): 0.02}, age=range(0, 120, 10))
    panels = mx.plot.rates(mx.example("illness").sel(duration=0), official=official, ax=Figure())
    assert [len(panel.lines) for panel in panels] == [1, 2, 1, 2]
    assert_allclose(panels[1].lines[1].get_xydata().T, [[55, 65, 75], [0.02] * 3])


@pytest.mark.slow
def test_a_report_of_a_bare_array(tmp_path):
    drawn, estimate = drawn_years()
    mx.report(drawn, tmp_path / "page.html", estimate=estimate)
    assert "14.0 (" in (tmp_path / "page.html").read_text("utf-8")
