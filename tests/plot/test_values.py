"""What is drawn is what the data hold."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mslt_xr as mx
from tests.support import constant_rates, random_rates

ABRIDGED = ["0", "1-4", "5-9", "10+"]


@pytest.fixture(scope="module")
def table():
    return mx.markov(constant_rates({("alive", "dead"): 0.1}, ABRIDGED)).sel(origin="alive")


def top(collection):
    points = collection.get_paths()[0].vertices
    return np.array([[x, points[points[:, 0] == x, 1].max()] for x in np.unique(points[:, 0])]).T


def test_occupancy_and_curves_step_over_the_cells_between_unequal_ages(table):
    expected = [[1, 5, 10], np.exp([0, -0.4, -0.9])]
    alive, dead = mx.plot.occupancy(table.sel(entry_age=1)).collections
    assert_allclose(top(alive), expected)
    assert_allclose(top(dead)[1], 1)
    assert_allclose(mx.plot.curves(table).lines[1].get_data(), expected)
    (line,) = mx.plot.curves(table.sel(entry_age=1), "A", along="duration").lines
    assert_allclose(line.get_data(), [[0, 4, 9], 1 - expected[1]])


def test_a_cohort_is_stacked_in_persons_over_all_times_in_state():
    cohort = mx.cohort(constant_rates({("alive", "dead"): 0.1}), radix=50, by_time_in_state=True)
    ax = mx.plot.occupancy(cohort)
    assert_allclose(top(ax.collections[0])[1], 50 * np.exp(-0.1 * np.arange(11)))
    assert ax.get_ylabel() == "Survivors in the state (persons)"


def test_intervals_come_from_draws_or_from_statistics(table):
    draws = table.e * xr.DataArray(np.arange(1, 200) / 100, dims="draw")
    for data in draws, mx.interval(draws).isel(statistic=[2, 0, 1]):
        ax = mx.plot.expectancy(data)
        assert_allclose(ax.lines[0].get_ydata(), 10)
        assert_allclose(top(ax.collections[0])[1], 19.5)
        ax = mx.plot.expectancy(data.sel(entry_age=5))
        assert_allclose([bar.get_width() for bar in ax.patches], [10])
        assert_allclose(ax.lines[0].get_xdata(), [0.5, 19.5])


def rectangles(ax):
    (surface,) = ax.collections
    corners = [tuple(path.vertices[[0, 2]].ravel()) for path in surface.get_paths()]
    return dict(zip(corners, surface.get_array(), strict=True))


def test_a_schedules_cells_have_their_true_widths():
    rates = random_rates(ages=ABRIDGED, durations=[0, 2, 3]).sel(origin="s0", destination="s1")
    ax = mx.plot.lexis(rates.T.isel(age=[2, 0, 3, 1]))
    assert rectangles(ax)[1, 0, 5, 2] == rates.sel(age="1-4", duration=0)
    assert rectangles(ax)[10, 3, 15, 4] == rates.sel(age="10+", duration=3)
    assert [ax.get_xticklabels()[-1].get_text(), ax.get_yticklabels()[-1].get_text()] == [
        "10+",
        "3+",
    ]
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 15), (0, 4))


def test_a_tables_surface_is_centred_on_its_points(table):
    alive = table.sel(destination="alive")
    assert rectangles(mx.plot.lexis(alive))[0.5, 2, 3, 6.5] == pytest.approx(np.exp(-0.4))
    scale = mx.plot.lexis(alive.P - 0.9).collections[0].norm
    assert_allclose([scale.vmin, scale.vmax], np.array([-1, 1]) * (0.9 - np.exp(-1)))


def test_hernes_points_are_the_data_and_its_line_the_curve():
    A = mx.semi_markov(mx.example("belgium_1970")).A.sel(origin="widowed", destination="married")
    fit = mx.fit_hernes(A.sel(entry_age=[25, 44]))
    ax = mx.plot.hernes(fit)
    assert_allclose(ax.lines[0].get_data(), [np.arange(26, 46), A.sel(entry_age=25)[1:21]])
    assert_allclose(ax.lines[1].get_ydata(), fit.fitted.sel(entry_age=25)[1:21])
    assert ax.texts[0].get_text() == "1 series without a curve"


@pytest.mark.parametrize("live", [2, 5])
def test_the_bars_of_a_decomposition_add_up_to_the_gap(live):
    rates, other = (random_rates(seed, ages=3, live=live) for seed in (0, 1))
    parts = mx.decompose(rates, other, origin="s0", other_origin="s1", model="semi_markov")
    *bars, gap = (bar.get_width() for bar in mx.plot.decomposition(parts).patches)
    assert len(bars) == min(live * live, 12) + 1
    assert_allclose([sum(bars), gap], parts.gap)
    for along, rest in [("age", "duration"), ("duration", "age")]:
        sums = mx.plot.decomposition(parts, along=along).lines[0].get_ydata()
        assert_allclose(sums, parts.contribution.sum([rest, "origin", "destination"]))


def test_a_decomposition_sums_each_draw_before_it_takes_the_interval():
    rates = constant_rates({("alive", "dead"): 0.1}, range(2))
    factors = xr.DataArray([[1, 3], [3, 1], [2, 2]], dims=["draw", "age"])
    parts = mx.decompose(rates, rates * factors, origin="alive")
    ends = mx.plot.decomposition(parts).lines[0].get_xdata()
    assert_allclose(ends, [parts.gap.min(), parts.gap.max()])
    with pytest.raises(mx.InputError, match="cannot be added"):
        mx.plot.decomposition(mx.interval(parts))


def test_the_diagram_has_an_arrow_for_each_direct_move():
    rates = constant_rates({("a", "b"): 0.1, ("b", "c"): 0.1, ("c", "b"): 0.1, ("c", "dead"): 0.1})
    for data in rates, mx.markov(rates), mx.cohort(rates, radix=1):
        ax = mx.plot.diagram(data)
        states = {tuple(text.xy): text.get_text() for text in ax.texts}
        arrows = {tuple(states[tuple(end)] for end in arrow._posA_posB) for arrow in ax.patches}
        assert arrows == {("a", "b"), ("b", "c"), ("c", "b"), ("c", "dead")}
        assert [line.get_marker() for line in ax.lines] == list("ooos")
