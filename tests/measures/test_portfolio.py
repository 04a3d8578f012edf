"""A book of policies: against other solvers and `rewards`, and on rows that cannot be valued."""

import io

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.integrate import quad

import mslt_xr as mx
from benchmarks.policies import CONTRACT, CURVE, basis
from mslt_xr.cli.commands import commands
from tests.support import ROOT, constant_rates, published, random_rates

CASES = {
    "flat": ((0,), 0.03),
    "curve": ((0,), CURVE),
    "base": ((0.015,), CURVE),
    "stress": ((0.015, 1.25, 0.8), CURVE),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_twenty_policies_against_two_other_solvers(case):
    (factors, interest), path = CASES[case], ROOT / "tests/data/portfolio_policies.csv"
    book = mx.portfolio(basis(*factors), path, **CONTRACT, interest=interest)
    right = published("portfolio_reserves").query("case == @case")
    reserve = book.value.sel(payment="benefit") - book.value.sel(payment="premium")
    assert book.policy.values.tolist() == right.policy.tolist()
    assert (
        abs(reserve.values - right.reserve) < 0.003 * (right.pv_benefits + right.pv_premiums)
    ).all()
    np.testing.assert_allclose(
        book.value.sum("policy"), right[["pv_benefits", "pv_premiums"]].sum(), rtol=5e-4
    )
    assert reserve.sum() == pytest.approx(right.reserve.sum(), rel=5e-4)
    flows = published("portfolio_cash_flows").query("case == @case").set_index("year")
    for payment in ("benefit", "premium"):
        own = flows[f"{payment}s"]
        np.testing.assert_allclose(
            book.cash_flow.sel(payment=payment, year=own.index.values), own, atol=0.003 * own.max()
        )


def policies(count=6, seed=0, **columns):
    random = np.random.default_rng(seed)
    age = 21 + 4 * random.random(count)
    given = {
        "age": age,
        "state": ["s0", "s1"] * (count // 2),
        "time_in_state": random.random(count),
    }
    given |= {"wait": random.choice([0, 4 / 52, 0.5], count), "amount": 1 + random.random(count)}
    given["end"] = age + (26 - age) * random.random(count) ** 2 + 0.02
    return pd.DataFrame(given | columns).assign(end=lambda own: own["end"].clip(upper=26))


TERMS = {
    "per_year": {"s1": "amount", "s0": 2},
    "per_move": {("s0", "dead0"): 5, ("s1", "dead0"): "amount"},
    "deferred": {"s1": "wait"},
    "end_age": "end",
}
RATES = random_rates(1, live=2, scale=0.6)


@pytest.mark.parametrize(
    ("rates", "error"),
    [
        (RATES, 5e-4),
        (RATES.rename(age="entry_age"), 5e-4),
        (random_rates(2, live=2, scale=4), 3e-3),
    ],
    ids=["by age", "select", "quick moves"],
)
def test_each_policy_against_rewards(rates, error):
    rows, curve = policies(8), xr.DataArray([0.05, -0.01], {"maturity": [1, 3]})
    book = mx.portfolio(rates, rows, **TERMS, interest=curve)
    assert book.payment.values.tolist() == ["amount", "s0", "s0 to dead0"]
    for row, ours in zip(rows.itertuples(), book.value.sum("payment").values, strict=True):
        ill = xr.DataArray([0, row.amount], {"duration": [0, row.wait]}) if row.wait else row.amount
        right = mx.rewards(
            rates,
            per_year={"s1": ill, "s0": 2},
            per_move={("s0", "dead0"): 5, ("s1", "dead0"): row.amount},
            interest=curve,
            end_age=row.end,
            entry_age=row.age,
            time_in_state=row.time_in_state,
            model="continuous_time",
        )
        assert ours == pytest.approx(right.sel(origin=row.state).sum().item(), rel=error)


def test_rates_by_year_and_a_start_within_one():
    def falling(year):
        return 0.2 * np.exp(-0.1 * (year - 2026))

    rates = mx.tabulate({("alive", "dead"): falling}, age=[60, 70], year=range(2026, 2031))
    by_year = np.array([quad(falling, year, year + 1)[0] for year in range(2026, 2030)])
    np.testing.assert_allclose(rates.sel(destination="dead").values.ravel(), by_year, rtol=1e-7)

    book = mx.portfolio(
        rates,
        pd.DataFrame({"age": [61.3]}),
        per_move={("alive", "dead"): 1},
        end_age=64.3,
        start="2026-07-02",
    )
    lengths = np.array([183 / 365, 1, 1, 182 / 365])
    alive = np.exp(-np.cumsum([0, *by_year * lengths]))
    assert book.year.values.tolist() == [2026, 2027, 2028, 2029]
    deaths = -np.diff(alive)
    np.testing.assert_allclose(book.cash_flow[:, 0], deaths, atol=0.003 * deaths.max())
    assert book.value.item() == pytest.approx(1 - alive[-1], rel=1e-7)


def test_the_whole_of_life_in_an_open_age():
    rates, person = (
        constant_rates({("alive", "dead"): 0.3}, ["60", "61+"]),
        pd.DataFrame({"age": [70.2]}),
    )
    assert mx.portfolio(rates, person, per_year={"alive": 1}).value.item() == pytest.approx(1 / 0.3)
    with pytest.warns(mx.AccuracyWarning, match="counted up to age 130"):
        mx.portfolio((rates / 10).rename("rate"), person, per_year={"alive": 1})


def test_strata_scenarios_and_dask_all_give_the_same(tmp_path):
    rates, rows = random_rates(3, live=2, draw=3, sex=2), policies(sex=["sex1", "sex0", "sex0"] * 2)
    options = {**TERMS, "interest": [0, 0.1], "start": 2026.5}
    book = mx.portfolio(rates, rows, **options)
    assert book.value.dims == ("interest", "draw", "policy", "payment")
    alone = mx.portfolio(rates.sel(draw="draw2", sex="sex1"), rows.iloc[[3]], **TERMS, interest=0.1)
    np.testing.assert_allclose(
        book.value.sel(interest=0.1, draw="draw2", policy=3), alone.value[0], rtol=1e-12
    )
    undiscounted = book.sel(interest=0)
    xr.testing.assert_allclose(undiscounted.value.sum("policy"), undiscounted.cash_flow.sum("year"))

    for given in [(rates.chunk({"draw": 2}), rows), (rates, dd.from_pandas(rows, npartitions=3))]:
        lazy = mx.portfolio(*given, **options)
        assert lazy.chunks
        mx.save(lazy, tmp_path / "book.nc")
        with mx.load(tmp_path / "book.nc") as saved:
            xr.testing.assert_allclose(saved, book, rtol=1e-10)


FILE = """policy,sex,age,state,time_in_state,benefit,deferred_weeks,end_age
=A1,F,21.5,s0,0,100,4,25
B,M,22.5,s1,1,200,13,24
"""
BY_SEX = random_rates(3, live=2, sex=2).assign_coords(sex=["F", "M"])
ON_FILE = {"per_year": {"s1": "benefit"}, "deferred": "deferred_weeks", "end_age": "end_age"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (",s1,", ",ill,", "'ill' in the column 'state' is no live state"),
        (",s1,", ",dead0,", "no live state"),
        (",M,", ",X,", "'X' in the column 'sex' is no sex of the rates"),
        (",M,", ",,", "the empty cell in the column 'sex'"),
        ("22.5", "", "the empty cell in the column 'age'"),
        ("22.5", "19", "outside the rates' ages, from 20 to 26"),
        (",200,", ",,", "the empty cell in the column 'benefit'"),
        (",1,", ",30,", "is more than the age"),
        (",13,", ",-13,", "is negative"),
        (",24", ",27", "from age 22.5 to 27, and that is past the rates' last age"),
        (",24", ",22.5", "no time left to run"),
        ("B,", "=A1,", "is there twice"),
    ],
)
def test_a_row_that_cannot_be_valued_is_named(old, new, words):
    with pytest.raises(mx.InputError, match=f"line 3.*{words}"):
        mx.portfolio(BY_SEX, io.StringIO(FILE.replace(old, new)), **ON_FILE)


def test_other_doubts():
    def value(rates=BY_SEX, text=FILE, **options):
        return mx.portfolio(rates, io.StringIO(text), **ON_FILE | options)

    by_year = BY_SEX.expand_dims(year=[2026, 2027])
    with pytest.raises(mx.InputError, match=r"vary by year.*start="):
        value(by_year)
    with pytest.raises(mx.InputError, match=r"line 2.*after the rates' last year"):
        value(by_year, start=2026)
    with pytest.raises(mx.InputError, match="no rates from 2020 to 2026"):
        value(by_year, start=2020)
    with pytest.raises(mx.InputError, match=r"line 3.*'M'.*no sex of the rates"):
        value(BY_SEX.sel(sex="F"))
    with pytest.raises(mx.InputError, match="in which state payments are deferred"):
        value(per_year={"s0": 1, "s1": 1})
    with pytest.warns(mx.InputWarning, match="up to 13 are taken as years"):
        value(text=FILE.replace("_weeks", ""), deferred="deferred")
    with pytest.warns(mx.InputWarning, match="'end_age' is not used"):
        value(end_age=None)
    with pytest.warns(mx.InputWarning, match="'gender' has labels of the rates' 'sex'") as caught:
        value(text=FILE.replace("sex", "gender"))
    mended = value(text=FILE.replace("sex", "gender"), **caught[0].message.remedy.options)
    xr.testing.assert_identical(mended, value())
    with pytest.raises(mx.InputError, match=r"at age 23 and duration 1 \(sex='F'\)"):
        value(BY_SEX.where((BY_SEX.age != 23) | (BY_SEX.duration != 1)))
    rows = dd.from_pandas(pd.read_csv(io.StringIO(FILE.replace(",s1,", ",ill,"))), npartitions=2)
    with pytest.raises(mx.InputError, match=r"partition 1 of the DataFrame, row 1: 'ill'"):
        mx.portfolio(BY_SEX, rows, **ON_FILE)


def test_the_command_writes_reserves_and_cash_flows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mx.save(BY_SEX, "rates.nc")
    (tmp_path / "book.csv").write_text(FILE)
    (tmp_path / "curve.csv").write_text("maturity,interest (%)\n1,2\n5,3\n")
    words = "value rates.nc --policies book.csv -o out.xlsx --benefit s1 benefit --premium s0 7"
    words += " --lump-sum s0 dead0 50 --deferred s1 deferred_weeks --end-age end_age"
    done = CliRunner().invoke(commands, f"{words} --curve curve.csv --start 2026".split())
    assert done.exit_code == 0, done.output

    terms = {"per_year": {"s1": "benefit", "s0": -7}, "per_move": {("s0", "dead0"): 50}}
    curve = xr.DataArray([0.02, 0.03], {"maturity": [1, 5]})
    right = mx.portfolio(
        BY_SEX,
        "book.csv",
        **terms,
        deferred={"s1": "deferred_weeks"},
        end_age="end_age",
        interest=curve,
        start=2026,
    )
    sheets = pd.read_excel("out.xlsx", sheet_name=None, index_col=0)
    np.testing.assert_allclose(sheets["values"]["reserve"], right.value.sum("payment"))
    np.testing.assert_allclose(sheets["cash flows"]["net outgo"], right.cash_flow.sum("payment"))
    assert openpyxl.load_workbook("out.xlsx")["values"]["A2"].data_type == "s"


def two_claims(**columns):
    rows = {"age": [60.4, 62.2], "state": "ill", "time_in_state": [1, 0.25], "benefit": 1000}
    return pd.DataFrame(rows | columns)


def valued(book, rates=None, **options):
    options = {"per_year": {"ill": "benefit"}, "end_age": 65} | options
    return mx.portfolio(mx.example("illness") if rates is None else rates, book, **options)


def test_units_are_read_in_headers_without_spaces():
    book = two_claims(ClaimMonths=[12, 3], WaitWeeks=2).drop(columns="time_in_state")
    book = book.rename(columns={"age": "Age (years)"})
    found = valued(book, deferred="WaitWeeks", columns={"ClaimMonths": "time_in_state"})
    xr.testing.assert_allclose(found, valued(two_claims(), deferred=2 / 52))


def test_doubtful_units_are_questioned():
    with pytest.warns(mx.InputWarning, match="speaks of months"):
        valued(two_claims(monthly_benefit=100), per_year={"ill": "monthly_benefit"})
    with pytest.warns(mx.InputWarning, match="13 years"):
        valued(two_claims(), deferred=13)
    assert not valued(two_claims(deferred_years=13), deferred="deferred_years").value.any()


def test_a_start_is_not_misread():
    assert valued(two_claims(), start="2026.5").attrs["start"] == 2026.5
    with pytest.raises(mx.InputError, match="2026-06-30"):
        valued(two_claims(), start=20260630)


def test_arrays_of_amounts_are_refused():
    book = two_claims()
    with pytest.raises(mx.InputError, match="names no states"):
        valued(book, per_year=book.benefit)
    with pytest.raises(mx.InputError, match="column's name"):
        valued(book, per_year={"ill": book.benefit})


def test_names_do_not_depend_on_partitions():
    book = valued(dd.from_pandas(two_claims(policy=["A1", "7"]), 2))
    assert book.policy.values.tolist() == ["A1", "7"]
    with pytest.raises(mx.InputError, match="twice"):
        valued(dd.from_pandas(two_claims(policy_id=5), 2))


def test_percentiles_are_not_added_up(tmp_path):
    rates = mx.example("illness") * xr.DataArray(np.linspace(0.8, 1.2, 50), dims="draw")
    mx.export(mx.interval(valued(two_claims(), rates)), tmp_path / "book.xlsx")
    sheets = openpyxl.load_workbook(tmp_path / "book.xlsx").sheetnames
    assert sheets == ["cash flows", "values", "caption"]


def test_parts_of_a_result_are_summarised():
    book = valued(two_claims())
    total, first_year = (f"{own:.0f}" for own in (book.value.sum(), book.cash_flow[0, 0]))
    for part in (book.sel(payment="benefit"), book.sum("payment"), book.sel(year=0)):
        assert total in str(mx.summary(part))
    assert total in str(mx.summary(book.sum("policy")))
    assert first_year in str(mx.summary(book[["cash_flow"]]))


def test_maturities_in_months_and_calendar_years(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mx.save(mx.example("illness"), "rates.nc")
    two_claims().to_csv("book.csv", index=False)
    (tmp_path / "curve.csv").write_text("term_months,spot\n12,0.02\n36,0.03\n")
    words = "value rates.nc --policies book.csv --benefit ill benefit --end-age 65 -o out.nc"
    done = CliRunner().invoke(commands, f"{words} --curve curve.csv".split())
    assert done.exit_code == 0, done.output
    curve = xr.DataArray([0.02, 0.03], {"maturity": [1, 3]})
    right = valued(two_claims(), interest=curve)
    np.testing.assert_allclose(mx.load("out.nc").value[:, :1], right.value)
    with pytest.raises(mx.InputError, match="calendar year"):
        valued(two_claims(), interest=curve.assign_coords(maturity=[2027, 2029]))
