import base64
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import mslt_xr as mx
from mslt_xr.present.figures import of_fit
from tests.present.pages import Page
from tests.support import constant_rates

ALIVE, DEAD, GROUP = "<script>x</script>", "$a^$ & {{ 7*7 }}", '"><img src=//x>'


def read(path):
    """Give the page, and the text of each figure."""
    page = Page(path.read_text(encoding="utf-8"))
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert all(source.startswith("data:image/svg+xml;base64,") for source in sources)
    figures = [ElementTree.fromstring(base64.b64decode(s.partition(",")[2])) for s in sources]
    assert not [part for figure in figures for part in figure.iterfind(".//{*}script")]
    return page, [[text.text for text in figure.iterfind(".//{*}text")] for figure in figures]


def test_the_page_holds_the_whole_analysis_and_nothing_from_outside(tmp_path):
    cells = {
        "sex": ["女", GROUP],
        "age": ["60-64", "65+"],
        "origin": [ALIVE],
        "destination": [DEAD],
    }
    deaths = xr.DataArray(np.reshape([50, 50, 100, 100], (2, 2, 1, 1)), cells)
    counts = xr.Dataset({"events": deaths, "exposure": 1000})
    fit = mx.fit_rates(counts, "sex")
    draws = mx.markov(mx.draw(fit, 20, seed=1), variables=["e"])
    settings = dict(matplotlib.rcParams)
    path = tmp_path / "report.html"
    mx.report(draws, path, estimate=mx.markov(fit), data=counts, fit=fit, title=ALIVE)
    assert dict(matplotlib.rcParams) == settings

    page, figures = read(path)
    assert {"Expectancies", "Figures", "What was read", "The fit", "Checks of fit"} <= set(
        page.texts
    )
    assert [text[:6] for text in page.texts if text[:6] in ("20.0 (", "10.0 (")] == [
        "20.0 (",
        "10.0 (",
    ]
    assert not [text for text in page.texts if "Not drawn" in text]
    assert {ALIVE, GROUP} <= set(page.texts)
    assert any(DEAD in figure for figure in figures)
    assert not page.names & {"script", "link", "iframe", "object", "svg"}
    assert all(attributes["href"][0] == "#" for _, attributes in page.tags if "href" in attributes)
    assert len(figures) == 8


@pytest.mark.parametrize(("at", "figures"), [(None, 2), ({"age": range(50, 90)}, 4)])
def test_a_fit_alone_gives_the_observed_rates(at, figures):
    cells = {"age": [60, 65], "duration": [0, 1], "origin": ["alive"], "destination": ["dead"]}
    deaths = xr.DataArray(np.reshape([10, 30, 20, 60], (2, 2, 1, 1)), cells)
    counts = xr.Dataset({"events": deaths, "exposure": ("duration", [100, 900])})
    _, *planned = of_fit(mx.fit_rates(counts, "age + duration", at=at))
    assert len(planned) == figures
    pooled = [40 / 1000, 80 / 1000], [30 / 200, 90 / 1800]
    for (_, draw), rates in zip(planned, pooled, strict=False):
        fitted, observed = draw(ax=Figure()).lines
        np.testing.assert_allclose([fitted.get_ydata(), observed.get_ydata()], [rates] * 2, 1e-6)


def test_many_strata_give_a_trend_and_say_what_is_left_out(tmp_path):
    strata = {"year": range(2000, 2021), "region": [f"r{n}" for n in range(25)]}
    rates = constant_rates({("alive", "dead"): 0.1}).expand_dims(strata)
    mx.report(mx.markov(rates, variables=["e"], entry_age=0), tmp_path / "r.html")
    page, (trend, _) = read(tmp_path / "r.html")
    assert "Year" in trend
    assert "These are the first 500 rows of 525." in page.texts
    assert any("Only some labels of 'region'" in text for text in page.texts)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("report.pdf", {}, r"\.html"),
        ("report.html", {"age": 99}, "no age 99"),
        ("report.html", {"fit": xr.Dataset()}, "whole Dataset"),
        ("report.html", {"checks": [None]}, "compare_fits"),
    ],
)
def test_a_refusal_leaves_the_old_file(name, options, message, tmp_path):
    (tmp_path / name).write_text("old")
    with pytest.raises(mx.InputError, match=message):
        mx.report(mx.markov(constant_rates({("alive", "dead"): 0.1})), tmp_path / name, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_schedule_is_not_shown_as_expectancies(tmp_path):
    with pytest.raises(mx.InputError, match="This is a schedule"):
        mx.report(mx.example("illness"), tmp_path / "rates.html")
