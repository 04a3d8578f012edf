"""Layouts of other packages, and what a file says twice. Each message's remedy is carried out."""

import io

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from tests.inputs.histories.test_layouts import CASES, case, read, rows
from tests.support import reference


def years(histories):
    return (histories.end_age - histories.start_age).sum()


def advised(call, match, kind=mx.InputWarning):
    """Give the options that a call's warning or refusal advises; of two values, the first."""
    with (pytest.warns if kind is mx.InputWarning else pytest.raises)(kind, match=match) as caught:
        call()
    message = caught[0].message if kind is mx.InputWarning else caught.value
    parts = [part for part in message.remedy.parts if getattr(part, "value", ...) is not ...]
    return {part.name: part.value for part in reversed(parts)}


def test_spells_that_name_their_first_and_last_month():
    options = {"unit": "months", "entry_age": 20}
    advice = advised(lambda: case("spells_first_and_last_month", **options), "one month before")
    counts = mx.count_histories(
        case("spells_first_and_last_month", **options, **advice), age=[20, 22]
    )
    assert mx.to_rates(counts).sel(origin="idle", destination="job").item() == pytest.approx(6)
    assert years(case("spells_first_and_last_month", **options, end_included=False)) == (
        pytest.approx(1.5)
    )


@pytest.mark.parametrize(
    ("first_end", "last_end", "days"),
    [("2001-02-28", "2001-12-31", 365), ("2001-02", "2001-12", 364.4)],
)
def test_dates_that_name_the_last_day_or_month(first_end, last_end, days):
    text = (
        f"id,dob,start,end,from,to\n1,1970-01-01,2001-01-01,{first_end},a,b\n"
        f"1,1970-01-01,2001-03-01,{last_end},b,"
    )
    histories = read(text, **advised(lambda: read(text), "end one (day|month) before"))
    assert years(histories) * 365.25 == pytest.approx(days, abs=0.1)
    assert mx.check_histories(histories).empty


def test_a_length_that_counts_both_ends_shows_them():
    text = "id,start,end,length,from,to\n1,20,22,3,a,b\n2,20,24,5,a,"
    assert years(read(text, **advised(lambda: read(text), "one more than the years"))) == 8


def test_a_length_that_disagrees_on_a_row_is_reported():
    text = "id,start,end,months,from,to\n" + "".join(f"{n},20,22,24,a,b\n" for n in range(5))
    assert years(read(text)) == 10
    wrong = text + "5,20,32,24,a,"
    assert years(read(wrong, **advised(lambda: read(wrong), "not on line 7"))) == 22


def test_an_age_that_is_updated_on_each_row():
    histories = case("age_updated_on_each_row", entry_age="age")
    assert histories.end_age.tolist() == [76, 79, 68, 74]
    restarting = "id,age,start,stop,from,to\n1,70,0,0.5,well,ill\n1,70.5,0,3,ill,dead"
    assert read(restarting, entry_age="age").end_age.tolist() == [70.5, 73.5]
    with pytest.raises(mx.InputError, match="line 3: 'age' differs"):
        read("id,age,start,stop,from,to\n1,70,0,6,a,b\n1,50,6,9,b,c", entry_age="age")


def test_dates_in_the_future_are_reported():
    with pytest.warns(mx.InputWarning, match=r"line 3: '2099-12-31'.*future \(2 in all\)"):
        case("open_spells_end_in_2099")
    text = (CASES / "open_spells_end_in_2099.csv").read_text().replace("2099", "2025")
    assert years(read(text)) == pytest.approx(44, abs=0.01)


def test_a_code_for_an_open_end_is_reported_in_any_unit():
    text = "id,start,stop,from,to\n1,0,400,a,b\n2,0,900,a,b\n3,0,9999,a,\n4,0,9999,a,"
    with pytest.warns(mx.InputWarning, match="9999 on 2 rows"):
        read(text, unit="days", entry_age=50)


def test_exit_times_only():
    advice = advised(lambda: case("histories_with_exit_times_only"), "entry", mx.InputError)
    assert rows(case("histories_with_exit_times_only", **advice)) == [
        [1, 0, 2, 0, 1],
        [1, 2, 5, 1, 2],
        [2, 0, 3, 0, 2],
        [3, 0, 4, 0, ""],
    ]


def test_a_time_that_falls_may_be_a_length():
    text = "id,from,to,time\n1,a,b,5\n1,b,a,3"
    advice = advised(lambda: read(text, entry_age=60), "line 3.*length", mx.InputError)
    assert read(text, entry_age=60, **advice).end_age.tolist() == [65, 68]
    by_exit = read(text, entry_age=60, columns={"time": "end_age"})
    assert by_exit.start_age.tolist() == [63, 60]


def test_a_start_under_an_unknown_header_is_reported():
    text = "id,from,to,time,left_trunc\n1,a,b,5,2"
    advice = advised(lambda: read(text, entry_age=0), "'left_trunc' is not used")
    columns = advice["columns"] | {"time": "end_age"}
    assert years(read(text, entry_age=0, columns=columns)) == 3


def test_lengths():
    assert case("histories_with_a_length").end_age.tolist() == [52, 55, 64]
    assert rows(read("id,age,futime,from,to\n1,50,1461,a,b", unit="days")) == [
        [1, 50, 54, "a", "b"]
    ]
    dated = "id,dob,start,length,from,to\n1,1940-03-02,1992-03-02,6,a,b"
    assert rows(read(dated, unit="months")) == [[1, 52, 52.5, "a", "b"]]
    with pytest.warns(mx.InputWarning, match="taken as years"):
        read("id,age,futime,from,to\n1,50,400,a,b")


def test_a_header_or_a_title_may_name_the_unit():
    assert years(read("id,Start (months),End (months),from,to\n1,60,84,a,b")) == 2
    titled = "Times in months\nid,start,end,from,to\n1,60,84,a,b"
    assert years(read(titled, **advised(lambda: read(titled), "its title says 'months'"))) == 2


def test_time_on_study_beside_any_age():
    text = "id,age_dx,start,stop,from,to\n1,50,0,4,a,b"
    assert read(text, **advised(lambda: read(text), "'age_dx' is not used")).end_age[0] == 54


def test_a_time_and_a_flag_for_each_event():
    advice = advised(lambda: case("time_and_flag_for_each_event"), "may be ages", mx.InputError)
    assert rows(case("time_and_flag_for_each_event", **advice)) == [
        [1, 0, 2, "event-free", "ill"],
        [1, 2, 5, "ill", "death"],
        [2, 0, 3, "event-free", "death"],
        [3, 0, 4, "event-free", ""],
    ]


def test_an_event_whose_headers_do_not_match_is_reported():
    text = "id,ptime,pstat,futime,death\n1,2,1,5,1\n2,3,0,3,0"
    advice = advised(lambda: read(text, entry_age=0), "'futime', 'death' may tell")
    assert rows(read(text, entry_age=0, **advice))[1] == [1, 2, 5, "p", "dead"]


def test_one_time_and_one_flag():
    text = "id,time,status\n1,2,1\n2,3,0"
    advice = advised(lambda: read(text, entry_age=0), "one row for each id", mx.InputError)
    assert rows(read(text, entry_age=0, **advice)) == [
        [1, 0, 2, "event-free", "dead"],
        [2, 0, 3, "event-free", ""],
    ]


def test_an_event_before_entry_sets_the_state_and_its_clock():
    text = "id,entry_age,exit_age,ill_age,death_age\n1,60,70,57,65\n2,60,70,,"
    histories = read(text)
    assert rows(histories) == [[1, 60, 65, "ill", "death"], [2, 60, 70, "event-free", ""]]
    assert histories.time_in_state.tolist() == [3, 0]


@pytest.mark.parametrize(
    ("row", "kind", "match"),
    [
        ("2,0,5,1", mx.InputWarning, "'ill' is followed for less long"),
        ("5,1,5,1", mx.InputWarning, "very time of death"),
        ("2,1,5,2", mx.InputError, "neither yes nor no"),
        (",1,5,1", mx.InputError, "no time for that event"),
        ("0,0,0,0", mx.InputWarning, "no time is observed for 1 of the 2"),
    ],
)
def test_events_are_checked_against_each_other(row, kind, match):
    text = f"ill.time,ill.stat,death.time,death.stat\n1,1,2,0\n{row}"
    advised(lambda: read(text, entry_age=0), match, kind)


def test_sequences():
    text = "id,m1,m2,m3,m4\n7,job,job,idle,\n8,job,dead,dead,dead"
    with pytest.raises(mx.InputError, match="at what ages"):
        read(text)
    assert rows(read(text, entry_age=20, unit="quarters")) == [
        [7, 20, 20.5, "job", "idle"],
        [7, 20.5, 20.75, "idle", ""],
        [8, 20, 20.25, "job", "dead"],
    ]
    by_year = "born,y1990,y1991,y1992\n1960,a,a,b"
    assert rows(read(by_year)) == [[1, 30, 32, "a", "b"], [1, 32, 33, "b", ""]]
    with pytest.warns(mx.InputWarning, match="changes while it is not observed"):
        read("a20,a21,a22\nx,,y")


def test_one_of_several_series_is_chosen():
    text = "job1,job2,job3,home1,home2,home3\na,a,b,x,y,y"
    advice = advised(lambda: read(text, entry_age=20), "several series", mx.InputError)
    assert rows(read(text, entry_age=20, **advice))[0] == [1, 20, 22, "a", "b"]


@pytest.mark.parametrize(
    "text",
    [
        "id,start,end,from,to,died\n1,60,62,a,b,0\n1,62,65,b,,1\n2,60,70,a,,0",
        "id,start,end,from,to,death_age\n1,60,62,a,b,65\n1,62,65,b,,65\n2,60,70,a,,",
        "id,age,state,date_of_death\n1,60,a,2001-01-01\n1,65,a,2001-01-01\n2,60,a,\n2,70,a,",
    ],
)
def test_deaths_in_another_column_are_reported(text):
    advice = advised(lambda: read(text), r"1 people died.*live state \(id 1\)")
    assert years(read(text, **advice)) == 15


def test_a_person_without_time_is_reported():
    with pytest.warns(mx.InputWarning, match=r"1 of the 2 people \(id 2\)"):
        read("id,age,state\n1,60,well\n1,65,dead\n2,63,dead")


def test_rows_that_stand_for_many_people():
    histories = read("id,start,end,from,to,freq\n1,60,62,a,b,10\n2,60,64,a,,5")
    advice = advised(lambda: mx.count_histories(histories, age=[60, 70]), "how many people")
    assert mx.count_histories(histories, age=[60, 70], **advice).exposure.item() == 40
    sample = pd.DataFrame({"age": 70, "state": ["able", "limited"], "n": [30, 10]})
    advice = advised(lambda: mx.prevalence(sample, age=[65, 75]), "how many people")
    assert mx.prevalence(sample, age=[65, 75], **advice).share.values.tolist() == [[0.75, 0.25]]


def test_a_panel_whose_persons_stand_for_many():
    panel = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "age": [60, 61] * 3})
    panel = panel.assign(state=list("abaaaa"), freq=[2, 2, 1, 1, 1, 1])

    def fit(**options):
        return mx.fit_visits(panel, "1", moves=[("a", "b")], exact=[], **options)

    weighted = fit(**advised(fit, "how many people"))
    assert weighted.rate.max().item() == pytest.approx(np.log(2), rel=1e-4)


def test_a_refusal_to_answer_is_no_state():
    def limited(**options):
        shares = mx.prevalence(CASES / "refused_as_a_state.csv", age=[65, 75], **options)
        return shares.share.sel(state="limited").item()

    assert limited(**advised(limited, "'Refused', 'Not applicable'")) == 0.25
    assert limited(**advised(lambda: limited(censored="Refused"), "'Not applicable'")) == 0.25


def test_a_code_for_a_missing_age_in_a_sample():
    path = CASES / "age_999_in_prevalence.csv"
    with pytest.warns(mx.InputWarning, match=r"999 \(line 6\) and 3 more.*drop the row"):
        mx.prevalence(path, age=[85, np.inf])
    known = pd.read_csv(path).query("age < 999")
    assert mx.prevalence(known, age=[85, np.inf]).share.sel(state="limited").item() == 0.75


def test_a_refusal_shows_the_layout():
    with pytest.raises(mx.InputError, match=r"'from' as origin.*no role for 'von', 'bis'"):
        read("id,from,to,von,bis\n1,a,b,2,3")


def as_found(name):
    return reference("mgus2_episodes").parent / "as_found" / name


def test_aidssi2_as_found():
    raw = pd.read_csv(as_found("aidssi2.csv"))
    with pytest.warns(mx.InputWarning, match=r"very time of death.*line 47 \(1 in all\)"):
        histories = mx.read_histories(as_found("aidssi2.csv"), entry_age="age.inf")
    assert years(histories) == pytest.approx((raw["death.time"] - raw["entry.time"]).sum())
    entries = histories.destination.value_counts()
    assert all(entries[event] == raw[f"{event}.stat"].sum() for event in ("aids", "si", "death"))


def test_sir_cont_as_found():
    raw = pd.read_csv(as_found("sir.cont.txt.gz"), sep=" ")
    histories = mx.read_histories(as_found("sir.cont.txt.gz"), entry_age="age", unit="days")
    assert years(histories) * 365.25 == pytest.approx(raw.groupby("id").time.max().sum())
    assert histories.destination.notna().sum() == (raw.to != "cens").sum()
    assert mx.check_histories(histories).empty


def test_bfspell20_as_found():
    path = as_found("bfspell20.csv")
    advice = advised(lambda: mx.read_histories(path, entry_age=15), "one year", mx.InputError)
    histories = mx.read_histories(path, entry_age=15, **advice)
    assert (years(histories), histories.destination.notna().sum()) == (320, 31)


def test_biofam_as_found():
    states = pd.read_csv(as_found("biofam.csv")).filter(regex=r"^a\d+$").to_numpy()
    counts = mx.count_histories(mx.read_histories(as_found("biofam.csv")), age=[15, 31])
    exposure = counts.exposure.sortby("origin").values.ravel()
    assert exposure.tolist() == np.bincount(states.ravel()).tolist()
    assert counts.events.sum() == (np.diff(states) != 0).sum()


# Known lives, written in random layouts and units with other columns beside them.


def known_lives(random):
    """Give episodes in whole months since entry, at ages that differ between people."""
    episodes = []
    for person in range(1, 26):
        entry, ill, dead, end = 50 + random.integers(20), *random.integers(1, 60, 3)
        end = min(end, dead)
        final = "dead" if dead == end else None
        if ill < end:
            episodes += [(person, entry, 0, ill, "event-free", "ill")]
            episodes += [(person, entry, ill, end, "ill", final)]
        else:
            episodes += [(person, entry, 0, end, "event-free", final)]
    return pd.DataFrame(episodes, columns=["id", "age0", "start", "stop", "from", "to"])


def written(lives, layout, per_month):
    """Lay the lives out, with times in a unit of which a month has `per_month`."""
    start, stop = lives.start * per_month, lives.stop * per_month
    person, moves = lives[["id", "age0"]], lives[["id", "age0", "from", "to"]]
    last = lives.groupby("id").tail(1).set_index("id")
    if layout == "episodes":
        return moves.assign(start=start, stop=stop)
    if layout == "first and last":
        return moves.assign(start=lives.start, stop=lives.stop - 1)
    if layout == "exits":
        return moves.assign(time=stop)
    if layout == "lengths":
        return moves.assign(duration=stop - start)
    if layout == "starts and lengths":
        return moves.assign(tstart=start, sojourn=stop - start)
    if layout == "changes":
        closing = last.assign(time=last.stop * per_month, state=last.to.fillna("censored"))
        opening = person.assign(time=start, state=lives["from"])
        return pd.concat([opening, closing.reset_index()[opening.columns]])
    if layout == "events":
        ill = last["from"] == "ill"
        times = {"ill_time": last.start.where(ill, last.stop), "dead_time": last.stop}
        flags = {"ill_status": ill.astype(int), "dead_status": last.to.notna().astype(int)}
        return (pd.DataFrame(times) * per_month).assign(age0=last.age0, **flags).reset_index()
    months = np.arange(61)
    states = np.where(months < last.start.to_numpy()[:, None], "event-free", last[["from"]])
    states = np.where(months < last.stop.to_numpy()[:, None], states, last[["to"]].fillna(""))
    return pd.DataFrame(states, last.index).add_prefix("m").assign(age0=last.age0).reset_index()


LAYOUTS = ["episodes", "first and last", "exits", "lengths", "starts and lengths", "changes"]
LAYOUTS += ["events", "sequences"]


@pytest.mark.parametrize("seed", range(48))
def test_known_lives_come_back_from_any_layout(seed):
    random = np.random.default_rng(seed)
    lives, layout = known_lives(random), LAYOUTS[seed % len(LAYOUTS)]
    units = {"months": 1, "years": 1 / 12, "days": 365.25 / 12, "weeks": 365.25 / 84}
    unit = "months" if layout in ("first and last", "sequences") else random.choice(list(units))
    frame = written(lives, layout, units[unit])
    extras = {"sex": frame.id % 2, "region": frame.id.map("R{}".format), "bmi": 20 + frame.id / 7}
    frame = frame.assign(**{name: extras[name] for name in extras if random.random() < 0.7})
    frame = frame[random.permutation(frame.columns)]
    if layout not in ("exits", "lengths"):
        frame = frame.sample(frac=1, random_state=seed)
    frame.columns = frame.columns.str.upper() if random.random() < 0.3 else frame.columns
    text = frame.to_csv(index=False, sep=random.choice([",", ";", "\t"]))

    def call(**advice):
        return mx.read_histories(io.StringIO(text), unit=str(unit), entry_age="age0", **advice)

    histories = call(**advised(call, "one month")) if layout == "first and last" else call()
    histories = histories.sort_values(["id", "start_age"])
    ages = lives[["start", "stop"]].div(12).add(lives.age0, axis=0)
    np.testing.assert_allclose(histories[["start_age", "end_age"]], ages, atol=1e-9)
    assert [row[3:] for row in rows(histories)] == lives[["from", "to"]].fillna("").values.tolist()


def lifetimes(header, died, lived):
    return f"id,entry_age,exit_age,{header}\n1,60,65,{died}\n2,60,70,{lived}\n3,62,64,{lived}"


@pytest.mark.parametrize("flag", [("died", 1, 0), ("alive", "N", "Y"), ("dead", "x", "")])
def test_lifetimes_with_a_flag_of_death(flag):
    histories = read(lifetimes(*flag))
    assert years(histories) == 17
    assert (histories.destination == "dead").tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("flag", "kind"), [(("censored", 0, 1), mx.InputError), (("status", 2, 1), mx.InputWarning)]
)
def test_lifetimes_with_another_flag(flag, kind):
    text = lifetimes(*flag)
    histories = read(text, event=advised(lambda: read(text), "event=", kind)["event"])
    assert histories.destination.notna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("row", "message"), [("4,60,61,9", "holds '1', '0', '9'"), ("Total,182,199,1", "of totals")]
)
def test_lifetimes_with_a_stray_row(row, message):
    with pytest.raises(mx.InputError, match=message):
        read(f"{lifetimes('died', 1, 0)}\n{row}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("entry age (years.months),exit_age,died\n60.06,65,1\n61.11,63,0", "several units"),
        ("age,length,AVALU,died\n60,24,MONTHS,1\n61,12,MONTHS,0", "says 'MONTHS'"),
    ],
)
def test_times_that_are_not_in_years(text, message):
    with pytest.warns(mx.InputWarning, match=message):
        read(text)


def test_short_dates():
    text = "birth,entry,exit,died\n195001,201001,201501,1\n195001,201001,201101,0"
    with pytest.raises(mx.InputError, match="%Y%m"):
        read(text)
    assert years(read(text, date_format="%Y%m")) == pytest.approx(6, abs=0.01)
    with pytest.raises(mx.InputError, match="four digits"):
        read(text.replace("195", "5").replace("201", "1"), date_format="%y%m")


@pytest.mark.parametrize(
    ("died", "lived", "note"), [("Deceased", "In force", ""), (0, 1, "Key: 0 = died; 1 = censored")]
)
def test_the_advised_event_is_the_one_that_means_death(died, lived, note):
    text = f"id,entry_age,exit_age,status\n1,60,70,{died}\n2,60,65,{lived}\n3,60,61,{lived}\n{note}"
    with pytest.raises(mx.InputWarning, match="how the row ends") as raised:
        mx.read_histories(io.StringIO(text))
    histories = mx.read_histories(io.StringIO(text), event=raised.value.remedy.options["event"])
    assert histories.destination.notna().tolist() == [True, False, False]


def test_rows_marked_as_deleted_are_reported():
    text = "id,entry_age,exit_age,died,record\n1,60,70,1,valid\n2,60,65,0,Deleted"
    advice = advised(lambda: mx.read_histories(io.StringIO(text)), "marks rows as 'deleted'")
    assert years(mx.read_histories(io.StringIO(text), **advice)) == 15
