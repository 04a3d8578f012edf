"""The account of a schedule, and of the file that it came from."""

import dask
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.inputs.account import sections
from tests.inputs.samples import case, counts, rates, with_column


def account(data):
    return " ".join(str(mx.summary(data)).split())


def test_what_was_understood():
    facts, columns = sections(rates(with_column("note", "x"))).values()
    assert facts["Live states"] == "'well', 'ill'"
    assert facts["Absorbing states"] == "'dead'"
    assert facts["Ages"].endswith("the last, from 65, is open")
    assert facts["Strata"] == "region: 'NA', 'Île'"
    assert (columns["region"], columns["rate"], columns["note"]) == (
        "stratum",
        "values",
        "not used",
    )


@pytest.mark.parametrize(
    ("read", "name", "phrase"),
    [
        (mx.read_rates, "title_says_per_thousand.csv", "per 1000"),
        (mx.read_rates, "duration_in_weeks.csv", "duration in weeks"),
        (mx.read_rates, "duration_in_weeks.csv", "closed at 45"),
        (mx.read_rates, "constant_rates_no_age.csv", "all, in one open interval"),
        (mx.read_probabilities, "death_probabilities_by_sex.csv", "values, by sex"),
        (mx.read_probabilities, "select_table_across.csv", "each over 1 year"),
        (mx.read_probabilities, "ordinary_life_table.txt", "probability of 1 is lowered"),
    ],
)
def test_the_account_tells_each_decision(read, name, phrase):
    assert phrase in account(read(case(name)))


def test_counts():
    text = "age,A,B,pyA,junk\n0,1,2,10,x"
    names = {"A": "a->b", "B": "a->c", "pyA": "exposure:a", "junk": None}
    facts, columns = sections(counts(text, columns=names)).values()
    assert facts["Kind"].startswith("counts")
    assert columns == {
        "age": "age",
        "A": "moves from 'a' to 'b'",
        "B": "moves from 'a' to 'c'",
        "pyA": "exposure in 'a'",
        "junk": "ignored",
    }


def test_the_columns_are_not_told_once_the_schedule_has_changed(tmp_path):
    read, edited = rates(), rates()
    edited[0, 0, 0, 1] = 0.5
    read.to_netcdf(tmp_path / "rates.nc")
    changed = [edited, read * 2, read.isel(region=[0]), read.assign_coords(region=["a", "b"])]
    for schedule in [*changed, mx.read_rates(tmp_path / "rates.nc")]:
        assert list(sections(schedule)) == ["Schedule"]
    assert len(sections(read.copy())) == 2


def test_a_lazy_schedule_is_not_computed():
    def forbid(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=forbid):
        assert account(rates(chunks={"region": 1})) == account(rates())


def test_a_schedule_made_by_hand_with_labels_that_stay_text():
    labels = {"age": ["60-64", "65+"], "origin": ["a"], "destination": ["b"]}
    schedule = xr.DataArray([[[0.1]], [[0.2]]], coords=labels).expand_dims({"s\x1b[2J": ["x"]})
    text = account(schedule)
    assert "rates per person-year" in text
    assert "\x1b" not in text
