"""Invented files that only look doubtful are read quietly, and doubtful ones are not."""

import numpy as np
import pytest

from tests.inputs.samples import counts, deaths, probabilities, rates, years

ROWS = "\n60,0.02,0.05\n61,0.03,0.06"


def by(column, labels):
    rows = [f"{age},{label},well,dead,0.1" for label in labels for age in (60, 61)]
    return "\n".join([f"age,{column},from,to,rate", *rows])


@pytest.mark.parametrize(
    ("headers", "states"),
    [("mD,mW", "MDW"), ("MD,MW", "MDW"), ("ms,mw", "MSW"), ("qD,qW", "QDW"), ("sM,mD", "SMD")],
)
def test_two_letters_are_a_move(headers, states):
    assert rates(f"age,{headers}{ROWS}").destination.values.tolist() == list(states)


@pytest.mark.parametrize("headers", ["qA,qB", "qH,qF", "qM,qW", "qs,qn"])
def test_a_symbol_and_a_letter_may_be_a_group(headers):
    text = f"age,{headers}{ROWS}"
    with pytest.warns(UserWarning, match='read as moves from a state.*across="sex"'):
        moves = probabilities(text)
    assert deaths(probabilities(text, across="sex")) == [[0.02, 0.03], [0.05, 0.06]]
    spelt = ",".join("->".join(header.upper()) for header in headers.split(","))
    assert probabilities(f"age,{spelt}{ROWS}").equals(moves)


@pytest.mark.parametrize(
    ("column", "labels"),
    [("smoking", [0, 1, 2]), ("adl", [0, 1, 2, 3]), ("ex", ["yes", "no"]), ("wave", [1, 2, 3])],
)
def test_codes_of_a_category_are_a_stratum(column, labels):
    assert rates(by(column, labels))[column].values.tolist() == labels


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("Verweildauer", [0, 1, 2]),
        ("durée", [1, 2, 3]),
        ("z", [0, 1, 2]),
        ("seniority", ["1-4", "5-9", "10+"]),
        ("k", [0, 0.5, 2]),
        ("k", range(8)),
    ],
)
def test_what_may_be_a_time_in_the_state_is_warned_of(column, labels):
    with pytest.warns(UserWarning, match="looks like time in the state"):
        rates(by(column, labels))


def test_a_unit_of_time_in_another_language():
    text = by("Dauer_Monate", [0, 3, 6])
    with pytest.warns(UserWarning, match="'duration_months'"):
        rates(text)
    read = rates(text, columns={"Dauer_Monate": "duration_months"})
    assert read.duration.values.tolist() == [0, 0.25, 0.5]


@pytest.mark.parametrize(
    ("headers", "cells", "end"),
    [
        ("age,Breite", [5, 5, ""], np.inf),
        ("age,width", [5, 5, 30], 100),
        ("age_from,age_to", [64, 69, ""], np.inf),
        ("age_from,age_to", [64, 69, 79], 80),
        ("age_lo,age_hi", [65, 70, 999], np.inf),
    ],
)
def test_a_column_that_says_where_the_ages_end(headers, cells, end):
    rows = [f"{60 + 5 * at},{cell},a,dead,0.1" for at, cell in enumerate(cells)]
    read = rates("\n".join([f"{headers},from,to,rate", *rows]))
    assert read.age_end.values.tolist() == [65, 70, end]


@pytest.mark.parametrize(
    ("title", "per"),
    [("Deaths per 10^5 person-years", 100_000), ("auf 1000 Einwohner", 1000), ("na 1000", 1000)],
)
def test_a_scale_in_the_title(title, per):
    assert deaths(rates(f"{title}\nage,from,to,rate\n60,a,dead,20")) == [20 / per]


@pytest.mark.parametrize(
    "text",
    [
        "age,qx\n80,.3\n85+,.99999",
        "age,A->D\n80,.4\n85,1",
        "age,A->cancer,A->other\n80,.1,.2\n85,.3,.7",
        "age,A->x,A->y,A->z\n80,.1,.1,.1\n85+,.333,.333,.333",
        "age,H->U,H->dead,U->dead\n80,.1,.2,.4\n85,0,1,1",
    ],
)
def test_certain_death_in_the_last_age_however_it_is_written(text):
    with pytest.warns(UserWarning, match="says nothing of the years lived there.*open_years="):
        probabilities(text)
    mended = probabilities(text, open_years=6.5)
    assert mended.age_end[-1] == np.inf
    last = mended.isel(age=-1, origin=0).sum().item()
    assert 5 * (1 / last - 1 / 2) == pytest.approx(6.5)


def test_certain_retirement_closes_a_table():
    assert years(probabilities("age,active->retired\n64,0\n65,1")) == pytest.approx(1.5)


@pytest.mark.parametrize("code", ["censored", "lost_to_follow_up", "LTFU"])
def test_censoring_among_counts_is_no_move(code):
    text = f"age,from,exposure,to_dead,to_{code}\n60,a,100,1,20"
    with pytest.warns(UserWarning, match=f"nobody leaves '{code}'.*remove its rows or its column"):
        counts(text)
    assert counts(text, columns={f"to_{code}": None}).events.values.tolist() == [[[0, 1]]]


@pytest.mark.parametrize("code", [99, "unknown"])
def test_a_dropout_code_among_the_moves_between_waves(code):
    text = "age,from,to,n\n60,1,1,60\n60,1,2,20"
    with pytest.warns(UserWarning, match=f"nobody leaves {code!r}.*remove its rows"):
        probabilities(f"{text}\n60,1,{code},20")
    assert deaths(probabilities(text)) == [0.25]


def test_an_unknown_cause_of_death_has_a_rate():
    assert deaths(rates("age,a->cancer,a->unknown" + ROWS)) == [0.05, 0.06]


@pytest.mark.parametrize("form", ["well{}", "well_t{}", "well ({})", "well_age{}"])
def test_labels_that_repeat_the_age_column(form):
    rows = [
        f"{age},{form.format(age)},{into},{chance}"
        for age, dying in [(60, 0.1), (61, 0.2), (62, 0.3)]
        for into, chance in [(form.format(age + 1), round(1 - dying, 1)), ("dead", dying)]
    ]
    read = probabilities("\n".join(["age,from,to,p", *rows]))
    assert read.origin.values.tolist() == ["well"]
    assert years(read) == pytest.approx(0.95 + 0.9 * 0.9 + 0.72 * 0.85)


def test_numbered_states_without_such_a_column_stay_states():
    read = probabilities("from,to,p\nS1,S2,1\nS2,S3,1\nS3,dead,1")
    assert read.origin.values.tolist() == ["S1", "S2", "S3"]


def test_probabilities_of_surviving():
    by_sex = probabilities("age,pF,pM\n60,.99,.98\n61,.98,.97")
    np.testing.assert_allclose(deaths(by_sex), [[0.01, 0.02], [0.02, 0.03]])
    with pytest.warns(UserWarning, match="look like those of surviving.*'destination'"):
        probabilities("age,probability\n80,.95\n81,.94")
    confirmed = probabilities("age,destination,probability\n80,dead,.95\n81,dead,.94")
    assert deaths(confirmed) == [0.95, 0.94]
