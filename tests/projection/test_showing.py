"""A projection's figures, summary, report and command."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure

import mslt_xr as mx
from mslt_xr.cli.commands import commands
from tests.projection.oracles import invented


@pytest.fixture(scope="module")
def future():
    rates, people, fertility, _ = invented(0, ages=8)
    rates = rates * xr.DataArray([0.9, 1, 1.1], {"draw": range(3)})
    return mx.project(rates, people, fertility=fertility, start=2020, end=2024)


def test_a_pyramid_has_the_people_as_its_areas(future):
    bars = mx.plot.pyramid(future.sel(year=2024), ax=Figure()).patches
    areas = np.array([bar.get_width() * bar.get_height() for bar in bars])
    people = future.population.sel(year=2024).mean("draw").sum(["age", "state"])
    assert areas[areas > 0].sum() == pytest.approx(people.sel(sex="F").item())
    assert -areas[areas < 0].sum() == pytest.approx(people.sel(sex="M").item())


@pytest.mark.parametrize("variable", ["population", "deaths"])
def test_totals_have_bands(future, variable):
    ax = mx.plot.totals(future, variable, estimate=future.sel(draw=1, drop=True), ax=Figure())
    expected = future[variable].sel(draw=1, state="well").sum(["sex", "age"], skipna=False)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    assert len(ax.collections) == 2


def test_the_summary_adds_up_within_each_draw(future):
    totals = future.population.sel(year=2024).sum(["sex", "age", "state"])
    middle, lower, upper = mx.interval(totals).values
    assert f"{middle:,.0f} ({lower:,.0f} to {upper:,.0f})" in str(mx.summary(future))


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "counts.csv").write_text("age,deaths,exposure\n0-49,200,10000\n50+,200,10000")
    (tmp_path / "people.csv").write_text("age,population\n0-49,600\n50+,400")
    (tmp_path / "births.csv").write_text("age,asfr\n0+,0.03")

    def run(line):
        result = CliRunner().invoke(commands, line.split())
        assert result.exit_code == 0, result.output
        return result.output

    options = "--population people.csv --fertility births.csv --start 2025 --end 2035"
    expected = f"{1000 * np.exp(0.1):,.0f} ("
    assert expected in run(f"project counts.csv {options} --draws 5 --seed 1 -o future.nc")
    assert expected in run("show future.nc")
    assert "pyramid.png" in run("plot future.nc -o figures")
    run("export future.nc -o future.csv")
    assert "2035,50" in (tmp_path / "future.csv").read_text(encoding="utf-8")
    run("report future.nc -o report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert expected in page
    assert page.count("<img") == 2
