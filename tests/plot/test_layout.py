import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import mslt_xr as mx
from tests.plot.gallery import AWKWARD, gallery, invented
from tests.plot.layout import assert_legible, texts


@pytest.mark.parametrize(("states", "strata"), [(2, {"region": 2}), (9, {})])
def test_no_text_is_clipped_or_overlaps(states, strata):
    settings = dict(matplotlib.rcParams)
    for name, draw in gallery(states, True, **strata).items():
        figure = Figure()
        draw(ax=figure, by=list(strata))
        assert_legible(figure, name)
    assert dict(matplotlib.rcParams) == settings
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", ["occupancy", "bars", "diagram"])
def test_labels_are_drawn_as_typed(name):
    figure = Figure()
    gallery(4, True)[name](ax=figure)
    drawn = {text.get_text(): text for text in texts(figure)}
    for label in AWKWARD[:2]:
        assert not drawn[label].get_parse_math()


def test_panels_are_taken_and_returned():
    table = mx.semi_markov(invented(3, False, region=3)).sel(entry_age=20)
    axes = mx.plot.occupancy(table, by=["origin", "region"])
    assert axes.shape == (2, 3)
    assert axes[1, 2].get_title() == "region2, starting as s1"
    figure, given = plt.subplots(1, 3, figsize=(5, 2))
    assert (mx.plot.occupancy(table.sel(origin="s0"), by="region", ax=given) == given).all()
    assert figure.get_size_inches().tolist() == [5, 2]
    assert mx.plot.diagram(table, ax=given[0]) is given[0]
    with pytest.raises(mx.InputError, match="must hold 2"):
        mx.plot.occupancy(table.isel(region=0), by="origin", ax=given)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda t: mx.plot.occupancy(t), r"\.sel\(\{'entry_age': 20, 'origin': 's0'\}\)"),
        (lambda t: mx.plot.curves(t), "no place for 'origin'.*by=.origin"),
        (lambda t: mx.plot.curves(t, "Q"), "Unknown variable"),
        (lambda t: mx.plot.curves(t, by="origin", along="duration"), "12 entry ages"),
        (lambda t: mx.plot.curves(t.sel(duration=1)), "dimension 'duration'"),
        (lambda t: mx.plot.expectancy(t, by="orign"), "Did you mean 'origin'"),
        (lambda t: mx.plot.expectancy(t.to_dataframe()), "not a DataFrame"),
        (lambda t: mx.plot.expectancy(t.expand_dims(x=20), by=["x", "origin"]), "makes 40"),
        (lambda t: mx.plot.lexis(t, by="origin"), "no place for 'destination'"),
        (lambda t: mx.plot.diagram(t[["P"]]), "which moves are direct"),
        (lambda t: mx.plot.hernes(t), "fit_hernes"),
        (lambda t: mx.plot.decomposition(t), "decompose"),
    ],
)
def test_a_refusal_says_what_to_do_and_leaves_no_figure(draw, message):
    with pytest.raises(mx.InputError, match=message):
        draw(mx.semi_markov(invented(3, False)))
    assert not plt.get_fignums()


def test_a_state_keeps_its_colour_after_a_selection():
    table = mx.semi_markov(invented(9, False))
    colors = mx.plot.colors(table)
    assert len(set(colors.values())) == 9
    some = {"origin": "s0", "destination": ["s5", "s2"], "entry_age": [20]}
    for ax, step in [
        (mx.plot.curves(table.sel(some)), 1),
        (mx.plot.curves(table.P.sel(some), colors=colors), 1),
        (mx.plot.hernes(mx.fit_hernes(table.A).sel(some)), 2),
    ]:
        assert [line.get_color() for line in ax.lines[::step]] == [colors["s5"], colors["s2"]]
    assert len(np.unique(list(mx.plot.colors(invented(14, False)).values()))) == 14


def test_matplotlib_is_needed_only_to_draw():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import mslt_xr as mx, mslt_xr.plot.files;"
        "mx.plot.diagram(mx.example('illness'))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[plot]"' in result.stderr.splitlines()[-1]
