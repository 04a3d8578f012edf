"""Ordinary tables against a published one, the engine, and the textbook's loop."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback

import mslt_xr as mx
from tests.support import assert_close, random_rates, reference

ABRIDGED = ["0", "1-4", "5-9", "10-14", "15+"]
WIDTHS = [1, 4, 5, 5]
RATES = [0.05, 0.01, 0.004, 0.02, 0.1]
SEXES = xr.DataArray([1, 1], {"sex": ["F", "M"]})


def mortality(values=RATES, ages=ABRIDGED, name="rate"):
    labels = {"age": ages, "origin": ["alive"], "destination": ["dead"]}
    return xr.DataArray(np.reshape(values, (-1, 1, 1)), labels, name=name)


def by_the_book(ax):
    """Follow Preston, Heuveline and Guillot's steps for `RATES`, and give e(0)."""
    alive, years = 1, 0
    for n, m, a in zip(WIDTHS, RATES, ax, strict=False):
        deaths = alive * n * m / (1 + (n - a) * m)
        alive -= deaths
        years += n * alive + a * deaths
    return years + alive / RATES[-1]


def at_birth(rates, **options):
    return mx.ordinary_table(rates, **options).e.sel(age=0, state="alive")


def test_austria_1992():
    printed = pd.read_csv(reference("austria_1992"))
    ages = [*printed.age[:-1].astype(str), "85+"]
    rates = mortality(printed.deaths / printed.population, ages)
    table = mx.ordinary_table(rates, ax=printed.a.values).squeeze()
    assert table.e[0] == pytest.approx(72.889, abs=5e-4)
    np.testing.assert_allclose(table.l, printed.l, atol=0.5)
    np.testing.assert_allclose(table.L, printed.L, atol=0.5)
    assert at_birth(rates) == pytest.approx(72.817, abs=5e-4)
    by_rule = mx.ordinary_table(rates, infant="coale_demeny", sex="male")
    np.testing.assert_allclose(by_rule.ax[:2], printed.a[:2], atol=5e-4)


@pytest.mark.parametrize("open_ended", [True, False])
@pytest.mark.parametrize(("kind", "scale"), [("rate", 1e-5), ("rate", 3), ("probability", 0.3)])
def test_without_ax_it_is_the_cohort_of_markov(kind, scale, open_ended):
    risks = random_rates(ages=[0, 1, 5, 10], durations=None, live=1, absorbing=2, scale=scale, g=2)
    risks = risks.rename(kind)
    table = mx.ordinary_table(risks, open_ended=open_ended, radix=1)
    cohort = mx.cohort(risks, model="markov", open_ended=open_ended, radix=1)
    for name in "lLTe":
        xr.testing.assert_allclose(table[name], cohort[name], rtol=1e-9, atol=1e-14)
    deaths = cohort.d.isel(origin=0, destination=[1, 2], drop=True)
    xr.testing.assert_allclose(table.d, deaths, rtol=1e-9, atol=1e-14)
    assert table.attrs["age_bounds"] == cohort.attrs["age_bounds"]


@pytest.mark.parametrize(
    ("options", "ax"),
    [
        ({"ax": "midpoint"}, [0.5, 2, 2.5, 2.5]),
        ({"ax": {0: 0.2}}, [0.2, 2, 2.5, 2.5]),
        ({"ax": {"1-4": 1.5, "10-14": 3}}, [0.5, 1.5, 2.5, 3]),
        ({"ax": pd.Series({5: 2.0})}, [0.5, 2, 2, 2.5]),
        ({"ax": [0.1, 1, 2, 3, 99]}, [0.1, 1, 2, 3]),
        ({"infant": "coale_demeny", "sex": "female"}, [0.193, 1.4461, 2.5, 2.5]),
        ({"infant": "coale_demeny", "sex": "both"}, [0.1861, 1.47815, 2.5, 2.5]),
        ({"infant": "andreev_kingkade", "sex": "male"}, [0.1913305, 1.5102, 2.5, 2.5]),
    ],
)
def test_each_way_to_give_ax(options, ax):
    table = mx.ordinary_table(mortality(), **options)
    np.testing.assert_allclose(table.ax, [*ax, 10], rtol=1e-12)
    assert table.e[0].item() == pytest.approx(by_the_book(ax), rel=1e-12)
    np.testing.assert_allclose(table.death_rate.squeeze(), RATES, rtol=1e-12)


def test_the_schedules_own_ax_is_used_unless_the_user_says_otherwise():
    rates = (
        mortality().assign_coords(ax=("age", [0.1, 1.5, np.nan, 3, 10])).isel(age=[4, 2, 0, 1, 3])
    )
    assert at_birth(rates) == pytest.approx(by_the_book([0.1, 1.5, 2.5, 3]))
    assert at_birth(rates, ax={1: 1}) == pytest.approx(by_the_book([0.1, 1, 2.5, 3]))
    assert at_birth(rates, ax="constant") == pytest.approx(at_birth(mortality()).item())


@pytest.mark.parametrize("rule", ["coale_demeny", "andreev_kingkade"])
def test_the_pieces_of_the_infant_rules_join(rule):
    level = xr.DataArray(np.linspace(0.001, 0.15, 600) / RATES[0], dims="level")
    rates = mortality() * xr.where(mortality().age == "0", level, 1) * SEXES
    ax = mx.ordinary_table(rates.rename("rate"), infant=rule).ax.sel(age=[0, 1])
    assert abs(ax.diff("level")).max() < (0.003 if rule == "coale_demeny" else 0.0025)
    assert abs(ax.sel(age=0).diff("level")).max() < (0.003 if rule == "coale_demeny" else 0.001)


def test_sex_comes_from_the_labels():
    expected = [at_birth(mortality(), infant="coale_demeny", sex=sex) for sex in ("female", "male")]
    rates = mortality() * SEXES
    np.testing.assert_allclose(at_birth(rates, infant="coale_demeny"), expected)
    assert at_birth(rates.sel(sex="M"), infant="coale_demeny") == expected[1]
    coded = rates.assign_coords(sex=[2, 1])
    with pytest.raises(mx.InputError, match="as in sex="):
        at_birth(coded, infant="coale_demeny")
    found = at_birth(coded, infant="coale_demeny", sex={1: "male", 2: "female"})
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("options", [{"ax": "constant"}, {"infant": "andreev_kingkade"}])
def test_its_own_probabilities_give_the_table_back(options):
    table = mx.ordinary_table(mortality().assign_coords(sex="F"), **options)
    q = mortality(table.q.values, name="probability").assign_coords(sex="F")
    with pytest.raises(mx.InputError, match="does not say how long"):
        mx.ordinary_table(q, **options)
    assert_close(
        mx.ordinary_table(q.assign_coords(ax=table.ax.where(table.age == 15).variable), **options),
        table,
        1e-11,
    )
    assert mx.ordinary_table(q, ax={15: 10}).e.sel(age=15).item() == 10


def test_deleting_a_cause():
    causes = xr.DataArray([0.25, 0.75], {"destination": ["cancer", "other"]})
    rates = (mortality().squeeze("destination", drop=True) * causes).rename("rate")
    table = mx.ordinary_table(rates)
    assert table.d.sum("age").values == pytest.approx([25_000, 75_000])
    deleted = mx.ordinary_table(rates.drop_sel(destination="cancer"))
    np.testing.assert_allclose(deleted.l / 1e5, (table.l / 1e5) ** 0.75)  # Chiang's formula
    assert_close(mx.ordinary_table(rates.where(rates.destination != "cancer")).e, deleted.e)


def test_strata_of_the_rates_ax_and_radix_combine_lazily():
    rates = mortality() * xr.DataArray([1, 2, 3], {"region": ["a", "b", "c"]})
    ax = xr.DataArray([[0.1], [0.3]], {"sex": ["F", "M"], "age": [0]})
    radix = xr.DataArray([3, 2, 1], {"region": ["c", "b", "a"]})
    with Callback(start=lambda _: pytest.fail("computed")):
        lazy = mx.ordinary_table(rates.chunk(region=2, age=2), ax=ax, radix=radix)
        asked = mx.ordinary_table(rates, ax=ax, radix=radix, chunks={"region": 1})
    assert lazy.q.dims == ("region", "sex", "age", "destination")
    assert asked.e.chunksizes["region"] == (1, 1, 1)
    alone = mx.ordinary_table(2 * mortality(), ax={0: 0.3}, radix=2)
    assert_close(lazy.sel(region="b", sex="M"), alone)
    assert_close(asked, lazy.compute())


def test_draws_of_counts_give_an_interval():
    text = "age,origin,destination,events,exposure\n80+,alive,dead,400,2000"
    counts = mx.read_counts(io.StringIO(text))
    table = mx.ordinary_table(mx.draw(counts, 999, seed=1))
    bounds = mx.interval(table, estimate=mx.ordinary_table(counts)).e.values.ravel()
    assert bounds == pytest.approx([5, 2000 / (400 + 39.2), 2000 / (400 - 39.2)], rel=0.015)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        (mortality([0.1, -1, 0.1, 0.1, 0.1]), {}, r"rate at age 1 \(sex='F', .* is -1"),
        (mortality([0.1, 0.1, np.nan, 0.1, 0.1]), {}, "at age 5 .* is missing"),
        (mortality([np.nan] * 5), {}, "is missing"),
        (mortality([0.1, 0.1, 0.1, 0.1, 0]), {}, "Nobody dies in the open interval at age 15"),
        (mortality([0.1, 0.1, 0.1, 0.5, 1]), {"ax": "midpoint"}, 'age 10 .*q = 1.11.*"constant"'),
        (mortality([0.1, 2, 0.1, 0.1, 0.1], name="probability"), {}, "sum to 2"),
        (mortality(), {"ax": {0: 2}}, "at age 0 is 2"),
        (mortality(), {"ax": 0.5}, "one value cannot suit"),
        (mortality(), {"ax": [0.5, 2]}, "have 5 ages"),
        (mortality(), {"ax": {3: 0.5}}, "age 3, where no interval"),
        (mortality(), {"ax": "middle"}, "choose from 'midpoint'"),
        (mortality(), {"sex": "male"}, "only chooses the infant rule"),
        (mortality([0.1, 0.1], ["0-4", "5+"]), {"infant": "coale_demeny"}, "from 0 to 5"),
        (random_rates(durations=None), {}, "implied_prevalence"),
    ],
)
def test_bad_input(rates, options, message, lazy):
    rates = (rates * SEXES).rename(rates.name)
    with pytest.raises(mx.InputError, match=message):
        mx.ordinary_table(rates.chunk(sex=1) if lazy else rates, **options).compute()


def test_ax_as_shares_of_the_interval_warns():
    rates = mx.as_schedule(mortality().assign_coords(ax=("age", [0.1, 0.4, 0.5, 0.6, 0.5])))
    with pytest.warns(UserWarning, match="looks like a share"):
        mx.ordinary_table(rates)
    in_years = at_birth(rates, ax=rates.ax * (rates.age_end - rates.age))
    assert in_years == pytest.approx(by_the_book([0.1, 1.6, 2.5, 3]))


def test_yearly_probabilities_in_wide_ages_need_converting():
    yearly = mx.as_schedule(mortality([0.1, 0.2], ["60-64", "65-69"], "probability"), step=1)
    with pytest.raises(mx.InputError, match="to_rates"):
        mx.ordinary_table(yearly)
    assert mx.ordinary_table(mx.to_rates(yearly)).l[1].item() == pytest.approx(1e5 * 0.9**5)


def test_printing_saving_and_rebuilding(tmp_path):
    rates = (mortality() * SEXES).assign_coords(sex=[2, 1])
    options = {"infant": "coale_demeny", "sex": {1: "male", 2: "female"}, "ax": {5: 2.2}}
    table = mx.ordinary_table(rates, radix=1000, **options)
    printed = mx.life_table(table.sel(sex=2))
    assert printed["e", "total"][0] == pytest.approx(by_the_book([0.193, 1.4461, 2.2, 2.5]))
    mx.save(table, tmp_path / "table.nc")
    assert_close(mx.rebuild(tmp_path / "table.nc"), table)
    changed = mx.rebuild(tmp_path / "table.nc", ax="midpoint")
    assert changed.e.sel(sex=2, age=0) == pytest.approx(by_the_book([0.193, 1.4461, 2.5, 2.5]))


def test_the_readers_bring_a_files_ax():
    text = "Age mx qx ax\n0 0.1 0.09259 0.2\n1+ 0.5 1 2\n"
    expected = 1 - 0.8 * 0.1 / 1.08 + 2 * (1 - 0.1 / 1.08)
    for read in (mx.read_rates, mx.read_probabilities):
        assert at_birth(read(io.StringIO(text))) == pytest.approx(expected, abs=1e-5)
    austria = mx.read_counts(reference("austria_1992"))
    assert at_birth(austria) == pytest.approx(72.889, abs=5e-4)


def test_an_infant_rule_with_no_sex_as_advised():
    with pytest.raises(mx.InputError, match='Pass sex="female"'):
        mx.ordinary_table(mortality(), infant="coale_demeny")
    table = mx.ordinary_table(mortality(), infant="coale_demeny", sex="female")
    infant_rate = mortality().sum(["origin", "destination"]).values.ravel()[0]
    assert table.ax.values[0] == pytest.approx(0.053 + 2.8 * infant_rate)
