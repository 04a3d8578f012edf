"""Groups, trends and stacks draw the right numbers, under the right words."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex, to_rgb
from numpy.testing import assert_allclose

import mslt_xr as mx
from mslt_xr.plot.files import write_figures
from tests.plot.layout import assert_legible
from tests.support import constant_rates, random_rates

MOVES = {("well", "ill"): 0.05, ("well", "dead"): 0.05, ("ill", "dead"): 0.2}
SPEED = np.linspace(1, 2, 21)


@pytest.fixture(scope="module")
def table():
    """From well, 10 years are lived well and 2.5 ill, over the speed of all the rates."""
    speed = xr.DataArray(np.outer([1, 2], SPEED), {"sex": ["f", "m"], "year": range(2000, 2021)})
    rates = constant_rates(MOVES, ["60-64", "65+"]) * speed
    return mx.markov(rates.rename("rate")).sel(origin="well")


def legend_of(ax):
    return [text.get_text() for text in ax.figure.legends[0].get_texts()]


def test_a_trend_is_one_line_for_each_state_and_group(table):
    backwards = table.sel(entry_age=65).isel(year=slice(None, None, -1))
    ax = mx.plot.expectancy(backwards, along="year", group="sex", labels={"f": "Women"})
    assert_allclose(ax.lines[0].get_xdata(), range(2000, 2021))
    assert_allclose(
        [line.get_ydata() for line in ax.lines], np.outer([10, 5, 2.5, 1.25], 1 / SPEED)
    )
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--"] * 2
    assert legend_of(ax) == ["well", "ill", "Women", "Sex: m"]
    assert (ax.get_title(), ax.get_xlabel()) == ("Starting as well, at age 65", "Year")


def test_a_trend_over_dates_or_many_names_can_be_read(table):
    one = table.sel(entry_age=65, sex="f")
    for years in pd.date_range("2000", periods=21, freq="YS"), [f"{n}-{n + 4}" for n in range(21)]:
        assert_legible(mx.plot.expectancy(one.assign_coords(year=years), along="year").figure)


def test_the_command_draws_a_trend_as_one_figure(table, tmp_path):
    paths = write_figures(table[["e"]], tmp_path, "svg")
    assert [path.stem for path in paths] == ["expectancy", "trend"]


def test_one_state_leaves_colour_to_the_groups(table):
    draws = table.sel(year=2000, destination="ill").e * xr.DataArray([0.9, 1, 1.1], dims="draw")
    ax = mx.plot.expectancy(draws, group="sex")
    assert_allclose([line.get_ydata()[0] for line in ax.lines], [2.5, 1.25])
    shades = {line.get_color() for line in ax.lines}
    assert len(shades - set(mx.plot.colors(table).values())) == 2
    assert legend_of(ax) == ["Sex: f", "Sex: m", "95% interval"]
    assert "state: ill" in ax.get_title()


def test_curves_keep_their_entry_age_through_the_interval(table):
    draws = table.P.sel(year=2000, entry_age=60, destination="well").expand_dims(draw=3)
    ax = mx.plot.curves(draws, group="sex")
    assert_allclose(ax.lines[1].get_data(), [[60, 65], [1, np.exp(-1)]])


def test_stacked_bars_take_the_totals_interval_within_each_draw():
    well = np.arange(1, 200) / 20 + 5
    draws = xr.DataArray([well, 20 - well / 2], {"state": ["well", "ill"]}, ["state", "draw"])
    point = xr.DataArray([11, 14], {"state": ["well", "ill"]})
    ax = mx.plot.expectancy(draws, estimate=point, stacked=True)
    assert [(bar.get_x(), bar.get_width()) for bar in ax.patches] == [(0, 11), (11, 14)]
    assert_allclose(ax.lines[0].get_xdata(), [20 + 5.25 / 2, 20 + 14.75 / 2])
    assert legend_of(ax)[-1] == "95% interval of the total"
    assert not mx.plot.expectancy(mx.interval(draws), stacked=True).lines
    assert legend_of(mx.plot.expectancy(mx.interval(draws, level=0.8))) == ["80% interval"]


def test_bars_of_groups_stand_in_their_rows(table):
    ax = mx.plot.expectancy(table.sel(year=2000, entry_age=60), group="sex")
    bars = sorted(ax.patches, key=lambda bar: bar.get_y())
    assert_allclose([bar.get_width() for bar in bars], [10, 2.5, 5, 1.25])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Sex: f", "Sex: m"]


def test_the_user_sets_every_word(table):
    words = {"title": "T $1$", "xlabel": "X", "labels": {"well": "gesund", "m": "Männer"}}
    one = table.sel(year=2000, entry_age=60)
    axes = mx.plot.occupancy(one, by="sex", ylabel="", **words)
    assert axes[0].figure.get_suptitle() == "T $1$"
    assert [ax.get_title() for ax in axes] == ["Sex: f", "Männer"]
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("X", "")
    assert legend_of(axes[0]) == ["dead", "ill", "gesund"]


@pytest.mark.filterwarnings("ignore:The default model")
def test_absorbing_states_are_grey_however_the_table_was_cut():
    rates = random_rates(live=2, absorbing=2)
    table, colors = mx.semi_markov(rates), mx.plot.colors(rates)
    assert [len(set(to_rgb(shade))) == 1 for shade in colors.values()] == [False, False, True, True]
    assert len(set(colors.values())) == 4
    for data in table.sel(origin="s1"), table.sel(origin=["s0"]), mx.cohort(rates, radix=1):
        assert mx.plot.colors(data) == colors
    layers = mx.plot.occupancy(table.sel(origin="s0", entry_age=20)).collections
    assert [to_hex(layer.get_facecolor()).upper() for layer in layers] == list(colors.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"by=.*group="),
        ({"group": "year", "by": "sex"}, '21 groups.*by="destination"'),
        ({"group": "sex", "by": "sex"}, "already tells each 'sex' apart"),
        ({"along": "yaer"}, "Did you mean 'year'"),
        ({"group": "sex", "by": "year", "stacked": True}, 'Use by="sex"'),
    ],
)
def test_refusals_leave_no_figure(options, message, table):
    with pytest.raises(mx.InputError, match=message):
        mx.plot.expectancy(table, **options)
    assert not plt.get_fignums()


def test_many_groups_fit_once_each_state_has_a_panel(table):
    axes = mx.plot.expectancy(table.sel(sex="f"), group="year", by="destination")
    assert [(ax.get_title(), len(ax.lines)) for ax in axes] == [("well", 21), ("ill", 21)]
    assert_legible(axes[0].figure)


def test_an_array_from_a_table_keeps_its_colours():
    table = mx.semi_markov(random_rates(live=2))
    assert mx.plot.colors(table.P.sel(origin="s1", destination="dead0")) == mx.plot.colors(table)
