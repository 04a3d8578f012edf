"""Each invented file gives the right value, or a message whose remedy does."""

import io
import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

import mslt_xr as mx
from tests.inputs.samples import case, counts, deaths, probabilities, rates, refused

P, R, C = mx.read_probabilities, mx.read_rates, mx.read_counts


def e(schedule):
    return mx.ordinary_table(schedule).e.isel(age=0, state=0).values.tolist()


def mended(read, source, match, **options):
    """Read a file that draws a message, and again as that advises. Warnings are errors here."""

    def attempt(**more):
        return read(io.StringIO(source) if isinstance(source, str) else source, **options, **more)

    with pytest.raises((mx.InputError, mx.InputWarning), match=match) as raised:
        attempt()
    first = next(part for part in raised.value.remedy.parts if hasattr(part, "value"))
    return attempt(**{first.name: first.value})


def gompertz(header, row, ages=range(40, 90)):
    """Write a table whose rate is 0.002 at 40 and grows by 9% a year."""
    lines, alive = [header], 1e5
    for age in ages:
        rate = 0.002 * 1.09 ** (age - 40)
        lines.append(row(age, rate, -math.expm1(-rate), alive))
        alive *= math.exp(-rate)
    return "\n".join(lines)


BY_TWO_RATES = -math.expm1(-0.4) / 0.02 + math.exp(-0.4) / 0.12


@pytest.mark.parametrize("total", ["All causes", "Total deaths", "all-cause", "Total", "all"])
def test_a_total_beside_its_causes(total):
    text = case("all_causes_beside_causes.csv").read_text().replace("All causes", total)
    assert e(mended(C, text, "twice", columns={"cause": "destination"})) == approx(BY_TWO_RATES)


@pytest.mark.parametrize(
    "header", ["age,from,to_cancer,to_other,deaths", "age,q_death,q_lapse,q_tau"]
)
def test_a_column_that_is_the_sum_of_others(header):
    state = "a," * ("from" in header)
    text = f"{header}\n60,{state}.01,.02,.03\n61,{state}.02,.05,.07"
    assert mended(P, text, "is the sum of").sum(["origin", "destination"]).values == approx(
        [0.03, 0.07]
    )


def test_a_subtotal_with_no_telling_name():
    rows = ["60,.03,.01,.02,.1", "61,.07,.02,.05,.1", "62,.09,.05,.04,.2"]
    text = "\n".join(["age,a->cancer,a->lung,a->bowel,a->heart", *rows])
    assert mended(R, text, "'cancer' is the sum of 'lung', 'bowel'").sum() == approx(0.59)


@pytest.mark.parametrize(
    ("title", "header"),
    [
        ("", "probability per month"),
        ("", "Monthly probability"),
        ("Probability per month\n", "probability"),
        ("Monthly transition probabilities\n", "probability"),
    ],
)
def test_probabilities_per_month(title, header):
    text = case("probability_per_month.csv").read_text().replace("probability per month", header)
    table = mx.markov(probabilities(title + text))
    assert table.P.sel(entry_age=40, duration=2, destination="sick").item() == approx(0.95**24)


def test_yearly_probabilities_for_wide_ages():
    text = "Annual probabilities of dying\nage,qx\n60-64,.01\n65-69,.02"
    assert mended(P, text, "period of 1 years").step_width == 1
    assert "step_width" not in probabilities(text, per=1).coords


def test_one_year_q_at_every_fifth_age():
    path = case("one_year_q_every_fifth_age.csv")
    with pytest.raises(mx.InputWarning, match=r"'1qx' and 'lx' disagree.*{'1qx': None}"):
        P(path)
    with pytest.warns(mx.InputWarning, match="survive to the last age, 95"):
        by_survivors = P(path, columns={"1qx": None})
    assert 1e5 * np.prod(1 - np.array(deaths(by_survivors))) == approx(8691)


@pytest.mark.parametrize("read", [P, R])
def test_the_last_row_says_that_life_goes_on(read):
    schedule = mended(read, case("last_row_says_life_goes_on.csv"), "life goes on")
    assert e(schedule) == approx(5.71, abs=0.005)


def test_survivors_left_in_the_last_row():
    schedule = mended(P, case("survivors_left_in_last_row.csv"), "20.00% survive")
    assert e(schedule) == approx(2.5)
    assert mx.ordinary_table(schedule).d.sum() == approx(100_000)


def test_the_unit_of_exposure_in_the_title():
    assert deaths(mx.to_rates(C(case("exposure_unit_in_title.csv")))) == approx([0.6, 0.5])


def test_population_in_thousands():
    path = case("population_in_thousands.csv")
    assert e(C(path)) == approx(79.44, abs=0.005)
    untitled = path.read_text().partition("\n")[2]
    assert e(mended(C, untitled, "per person-year or more")) == approx(79.44, abs=0.005)


@pytest.mark.parametrize(
    ("header", "years"),
    [("Population (000s)", 12_000), ("person-months", 1), ("exposure (days)", 12 / 365)],
)
def test_the_unit_of_exposure_in_its_header(header, years):
    assert counts(f"age,deaths,{header}\n0,0,12").exposure.item() == approx(years)


def test_a_scale_as_a_power_of_ten():
    assert deaths(P(case("scale_as_power_of_ten.csv"))) == approx([0.00052, 0.00055, 0.00057])
    unmarked = case("scale_as_power_of_ten.csv").read_text().replace("10^3 ", "")
    with pytest.warns(mx.InputWarning, match="far outside any known human table.*per=1000"):
        probabilities(unmarked)


def test_an_absent_stratum_is_left_out():
    schedule = mended(R, path := case("year_absent_for_one_region.csv"), "are absent")
    assert e(schedule) == approx([20.73] * 3, abs=0.005)
    assert e(schedule.sel(region="south", year=2000)) == approx(20.73, abs=0.005)
    with pytest.warns(mx.InputWarning, match='nobody ever dies.*missing="ragged"'):
        R(path, missing="zero")


def test_tables_that_end_at_different_ages():
    schedule = mended(P, path := case("tables_end_at_different_ages.csv"), "end earlier")
    assert e(schedule) == approx([19.94, 9.75 + 8.55 + 5.7 + 2.09 + 0.1919])
    with pytest.warns(mx.InputWarning, match="nobody ever dies"):
        P(path, missing="zero")


def test_a_table_that_ends_with_certain_death_needs_no_more_ages():
    assert e(probabilities("age,1950,2000\n0,.5,.2\n1,1,.5\n2,,1")) == approx([1, 1.7])


def test_a_shorter_table_of_rates_keeps_its_last():
    text = "age,1950,2000\n0,.5,.2\n1,.8,.5\n2+,,.7"
    assert deaths(rates(text, missing="ragged")) == [[0.5, 0.8, 0.8], [0.2, 0.5, 0.7]]


def test_survivors_under_another_header():
    assert e(P(case("survivors_under_another_header.csv"), columns={"TH2000": "lx"})) == approx(1.3)


@pytest.mark.parametrize("named", [False, True])
def test_a_service_table(named):
    causes = ["death", "withdrawal", "retirement"]
    columns = {cause: f"to_{cause}" for cause in causes} if named else None
    schedule = P(case("service_table_exits_by_cause.csv"), columns=columns)
    assert schedule.sel(age=62, destination=causes).values[0] == approx([0.01, 0.09, 0.1])


@pytest.mark.parametrize("header", [None, "x,q[x],q[x]+1,qx+2,x+2"])
def test_select_and_ultimate(header):
    first, _, rows = case("select_and_ultimate.csv").read_text().partition("\n")
    with pytest.warns(mx.InputWarning, match="ultimate values end at age 54"):
        schedule = probabilities(f"{header or first}\n{rows}")
    assert deaths(schedule)[:2] == [[0.1, 0.2, 0.3, 0.35, 0.4], [0.12, 0.22, 0.35, 0.4, 0.4]]
    alive = mx.semi_markov(schedule).P.sel(entry_age=50, duration=4, destination="alive")
    assert alive.item() == approx(0.9 * 0.8 * 0.7 * 0.65)


def test_durations_that_count_from_one():
    across = mended(P, "issue age,1,2\n50,.1,.2", "start at 0")
    long = "issue age,{},qx\n50,1,.1\n50,2,.2"
    assert across.identical(mended(P, long.format("duration"), "start at 0"))
    assert across.identical(probabilities(long.format("policy year")))
    assert across.duration.values.tolist() == [0, 1]


def test_an_export_with_a_description():
    path = case("table_export_with_description.csv")
    assert e(P(path)) == approx(2.372)
    with pytest.warns(mx.InputWarning, match="Scaling Factor"):
        probabilities(path.read_text().replace("Factor:,0", "Factor:,3"))


def test_commutation_columns():
    assert e(P(case("commutation_columns.csv"))) == approx(1.4)
    with refused("Read it with read_probabilities"):
        R(case("commutation_columns.csv"))


def test_tables_side_by_side():
    schedule = P(path := case("sexes_side_by_side.csv"))
    assert schedule.sex.values.tolist() == ["Males", "Females"]
    assert e(schedule) == approx([1.4, 1.62])
    frame = pd.read_csv(path, header=1)
    assert e(P(frame)) == approx([1.4, 1.62])


def test_a_header_of_two_rows():
    by_sex = probabilities("age,Men,,Women,\n,qx,px,qx,px\n0,.2,.8,.1,.9")
    assert deaths(by_sex) == [[0.2], [0.1]]
    text = ",qx,,mx,\nage,Men,Women,Men,Women\n0,.2,.1,.22,.11"
    assert mended(P, text, "two rows").identical(by_sex)


def test_one_state_with_an_unknown_stratum():
    assert e(P(case("one_state_table_with_geo.csv"))) == approx([1.76, 1.669], abs=5e-4)


def test_strict_open_xml():
    assert e(R(case("strict_open_xml.xlsx"))) == approx(BY_TWO_RATES)


def test_any_column_can_take_any_role():
    text = "Junk\nA,B,C,D,E\n0,20,30,4,5\n6,21,31,6,7\nmean,1,1,1,1"
    roles = {
        "A": "age in months",
        "B": "rate per 1000, sex=F, year=1990",
        "C": "rate per 1000, sex=M, year=1990",
        "D": "mx in %, sex=F, year=2000",
        "E": "mx in %, sex=M, year=2000",
    }
    schedule = rates(text, columns=roles, header=2, rows=(3, 4))
    assert schedule.age.values.tolist() == [0, 0.5]
    expected = [[[0.02, 0.021], [0.04, 0.06]], [[0.03, 0.031], [0.05, 0.07]]]
    np.testing.assert_allclose(deaths(schedule), expected)


def test_a_refusal_shows_the_layout():
    shown = "header on line 2, data from 3 to 4; 'x' as age; 'mx' as rate; no role for 'z'"
    with refused(f"(?s)is no age.*{shown}.*columns=, header=, rows= or skip="):
        rates("Title\nx,mx,z\n0,.1,\nold,.2,")


@pytest.mark.parametrize(
    ("read", "header", "row", "message"),
    [
        (P, "age,qx,lx", lambda x, m, q, l: f"{x},{q / 10:.6f},{l:.0f}", "'qx' and 'lx' disagree"),
        (P, "age,qx,px", lambda x, m, q, l: f"{x},{1 - q:.5f},{q:.5f}", "far outside"),
        (R, "age,mx,qx", lambda x, m, q, l: f"{x},{m * 2:.5f},{q:.5f}", "'mx' and 'qx' disagree"),
        (R, "age,mx,ex", lambda x, m, q, l: f"{x},{m * 100:.5f},{70 - x * 0.7}", "'ex' disagree"),
        (R, "age,mx,deaths,py", lambda x, m, q, l: f"{x},{m / 2},{m * 1e4},10000", "times 'py'"),
        (R, "age,mx", lambda x, m, q, l: f"{x},{m / 12}", "far outside"),
        (R, "age,mx", lambda x, m, q, l: f"{x},{m * 100}", "far outside"),
        (R, "age,mx", lambda x, m, q, l: f"{x},{m * (10 if x == 60 else 1)}", "at age 60"),
        (R, "age,mx", lambda x, m, q, l: f"{x},{999 if x == 60 else m}", "code for a missing"),
        (R, "age,mx", lambda x, m, q, l: f"{x + 0.5},{m}", "middles or ends"),
        (R, "age,mx,note", lambda x, m, q, l: f"{x},{m},per quarter", "'note' says 'quarter'"),
        (R, "Cumulative\nage,mx", lambda x, m, q, l: f"{x},{m}", "title says 'Cumulative'"),
        (R, "Probabilities\nage,1990", lambda x, m, q, l: f"{x},{q}", "read_probabilities"),
        (P, "age,qx,lx,qx_new", lambda x, m, q, l: f"{x},{q},{l},{q / 2}", "'qx_new' is not"),
        (R, "age,a->dead,a->dead_lo", lambda x, m, q, l: f"{x},{m},{m / 2}", "'dead_lo' is read"),
        (P, "age,a->stay,a->dead", lambda x, m, q, l: f"{x},{1 - q},{q}", "'stay' is read"),
        (R, "age,a->disabled,disability->dead", lambda x, m, q, l: f"{x},{m},{m}", "spell them"),
        (P, "age,lx,dx", lambda x, m, q, l: f"{x},{l},{l * q * 2}", "'dx' and 'lx' disagree"),
        (P, "Waves two years apart\nage,qx", lambda x, m, q, l: f"{x},{q}", "period of 2 years"),
        (C, "2015-2019\nage,deaths,pop", lambda x, m, q, l: f"{x},{m * 5e4},1e4", "longer period"),
        (P, "x,lx,death,lapse", lambda x, m, q, l: f"{x - 9},{l},{l * q / 2},1", "do not add up"),
        (P, "age,qx", lambda x, m, q, l: f"{x},{1 - (l / 1e5) ** 2}", "far outside"),
        (C, "age,deaths,py", lambda x, m, q, l: f"{x},{m * l},{12 * l}", "far outside"),
        (R, "age,F,M", lambda x, m, q, l: f"{x},{m},0", "nobody ever reaches 'dead'"),
        (R, "age,to,from,rate", lambda x, m, q, l: f"{x},well,dead,{m}", "people leave 'dead'"),
        (R, "age,death rate (bps)", lambda x, m, q, l: f"{x},{m}", "says 'bps'"),
        (R, "Deaths per 500\nage,rate", lambda x, m, q, l: f"{x},{m}", "says 'per 500'"),
        (P, "Age next birthday,qx", lambda x, m, q, l: f"{x},{q}", "says 'next birthday'"),
        (R, "age,excess death rate", lambda x, m, q, l: f"{x},{m}", "says 'excess'"),
        (R, "age,change in death rate", lambda x, m, q, l: f"{x},{m}", "says 'change in'"),
        (R, "age,standard error of death rate", lambda x, m, q, l: f"{x},{m}", "says 'error of'"),
        (R, "Prevalence\nage,rate", lambda x, m, q, l: f"{x},{m}", "says 'Prevalence'"),
        (R, "Mean years until death\nage,value", lambda x, m, q, l: f"{x},{m}", "says 'Mean"),
        (P, "Survival probabilities\nage,prob", lambda x, m, q, l: f"{x},{q}", "says 'Survival"),
        (P, "Dying between birth and x\nage,prob", lambda x, m, q, l: f"{x},{q}", "between birth"),
        (P, "Dying in the next five years\nage,qx", lambda x, m, q, l: f"{x},{q}", "period of 5"),
        (P, "Probabilities x 10\nage,qx", lambda x, m, q, l: f"{x},{q}", "says 'x 10'"),
        (P, "Multiply these by 0.5\nage,qx", lambda x, m, q, l: f"{x},{q}", "says 'Multiply"),
        (C, "A 10% sample\nage,deaths,py", lambda x, m, q, l: f"{x},{m * l},{l}", "same lives"),
        (C, "Average annual deaths\nage,deaths,py", lambda x, m, q, l: f"{x},{m},1", "same lives"),
    ],
)
def test_what_does_not_fit_is_reported(read, header, row, message):
    with pytest.raises(mx.InputWarning, match=message):
        read(io.StringIO(gompertz(header, row)))


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (P, "age,qx per 1000\n60,.1\n61,.2\n62,.3"),
        (R, "age,rate per 100000\n60,.1\n61,.2\n62,.3"),
        (R, "Cumulative\nage,rate per 1000 per month\n60,1"),
        (R, "Cumulative\nage,a->b per 1000,a->dead per 100\n60,1,2"),
        (C, "Weekly\nage,deaths,population (thousands)\n60,10,1"),
        (C, "Exposure in months\nA 10% sample\nage,deaths,exposure\n60,10,12000"),
    ],
)
def test_advice_that_confirms_keeps_the_unit(read, text):
    with pytest.warns(mx.InputWarning) as caught:
        first = read(io.StringIO(text))
    last = [part for part in caught[0].message.remedy.parts if hasattr(part, "value")][-1]
    assert read(io.StringIO(text), **{last.name: last.value}).equals(first)


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (C, "region,age,deaths,exposure\nNorth.,60,1,100\nNorth,61,2,100"),
        (mx.read_population, "state,age,population\ntown.,0-19,100\ntown,20+,200"),
    ],
)
def test_one_label_in_two_spellings(read, text):
    with pytest.raises((mx.InputWarning, mx.InputError), match="differ only in punctuation"):
        read(io.StringIO(text))


def test_advice_on_the_step_keeps_the_scale():
    text = "Waves two years apart\nage,qx per 1000\n60,10\n61,20"
    assert deaths(mended(P, text, "period of 2 years")) == approx(1 - np.sqrt([0.99, 0.98]))


def test_scales_in_other_words():
    assert deaths(rates("age,rate por cien mil\n60,1000")) == [0.01]
    found = counts("age,deaths (00s),exposure (100 py)\n60,1,50")
    assert (found.events.sum(), found.exposure.sum()) == (100, 5000)


def test_a_period_in_the_header_of_the_deaths():
    roles = {"deaths 2018-2020": "events", "mid-2019 population": "exposure"}
    with pytest.raises(mx.InputWarning, match="'2018-2020' is a longer period"):
        counts("age,deaths 2018-2020,mid-2019 population\n60,30,1000", columns=roles)


def test_a_published_table_that_agrees_with_itself_is_quiet():
    text = gompertz(
        "Life table for 100,000 births\nage,mx,qx,px,lx,dx",
        lambda x, m, q, l: f"{x},{m:.4f},{q:.4f},{1 - q:.4f},{l:.0f},{l * q:.0f}",
    )
    assert "a check on the values" in str(mx.summary(probabilities(text)))
    assert deaths(rates(text))[0] == 0.002


def test_tables_under_one_another():
    text = "Men\nage,mx\n60,.01\n61,.02\n\nWomen\nage,mx\n60,.005\n61,.01"
    assert deaths(mended(R, text, r"another table starts here.*header=7")) == [0.01, 0.02]
    assert deaths(rates(text, header=7)) == [0.005, 0.01]


def test_a_row_of_units_joins_the_header():
    assert deaths(rates("age,mx\nyears,per 1000\n60,12")) == [0.012]


def test_population_is_the_exposure_of_several_states():
    read = counts("age,from,to,events,population\n60,a,b,5,100\n60,b,a,2,50")
    assert read.exposure.values.tolist() == [[100, 50]]


def test_a_scaled_table_shows_its_open_age():
    schedule = probabilities("age,qx per 1000,mx per 1000\n80,400,100\n85,1000,200")
    assert schedule.age_end[-1] == np.inf
    assert e(schedule) == approx(4 + 0.6 * 5)


def test_a_select_and_ultimate_export():
    text = "\n".join(
        [
            "Table # ,1,\nScaling Factor:,0,\nAxisName:,Age,Duration\nRow\\Column,1,2\n50,.1,.2",
            "Table # ,2,\nScaling Factor:,0,\nAxisName:,Age,\nRow\\Column,1,\n52,.3,\n53,1,",
        ]
    )
    assert deaths(probabilities(text)) == [[0.1, 0.2, 0.3, 1]]
    with refused("other tables than one by age"):
        probabilities(text.replace("Duration", "Year"))


def test_figures_above_the_header_are_reported():
    assert deaths(mended(R, "0,.5\n1,.6\nage,mx\n2,.1", "above the header")) == [0.1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,from,to,rate\n0,a,dead,.1\n0,Overall,dead,.2\n0,b,dead,.3", "sounds like a total"),
        ("age,a->dead,a->of which cancer\n0,.4,.1", "or a part"),
        ("age,a->b,a->total\n0,.4,.1", "sounds like a total"),
    ],
)
def test_a_state_that_says_it_is_a_total_or_a_part(text, message):
    assert mended(R, text, message).sum() == approx(0.4)


def test_counts_with_a_header_of_rates():
    assert mended(C, "age,events per 1000,py\n0,5,100", "no plain number").events.sum() == 5


def test_a_table_folded_to_fit_the_page():
    text = "Age,qx,Age,qx\n60,.01,62,.03\n61,.02,,"
    assert deaths(probabilities(text)) == [0.01, 0.02, 0.03]


def test_foreign_ages_and_per_mille():
    assert deaths(rates("Alter,rate (0/00)\n60,10\n61,20")) == [0.01, 0.02]


def test_upper_ages_are_questioned_even_when_named():
    with pytest.warns(mx.InputWarning, match="says 'Age up to'"):
        rates("Age up to,mx\n64,.01\n69,.02", columns={"Age up to": "age"})


def test_counts_are_named_as_advised():
    text = "age,D (lives),E (lives),exposure (amounts)\n60,10,1000,5\n61,12,1000,6"
    with refused("as 'events' and 'exposure'"):
        counts(text)
    with pytest.warns(mx.InputWarning, match="amounts"):
        read = counts(text, columns={"D (lives)": "events", "E (lives)": "exposure"})
    assert deaths(mx.to_rates(read)) == [0.01, 0.012]


def test_the_summary_of_a_population():
    people = mx.read_population(io.StringIO("age,sex,population\n0+,F,5\n0+,M,6"))
    assert "sex: 'F', 'M'" in str(mx.summary(people))


@pytest.mark.parametrize("ages", [(60, 61, 62), (15, 20, 25), ("m60", "m65", "m70")])
def test_ages_across_the_page_are_not_taken_for_moves(ages):
    text = "year,{},{},{}\n2020,0.01,0.02,0.03".format(*ages)
    with pytest.raises(mx.InputError, match=r"across=.age"):
        R(io.StringIO(text))
    rates = R(io.StringIO(text), across="age")
    assert rates.sel(year=2020, destination="dead").values.ravel().tolist() == [0.01, 0.02, 0.03]
