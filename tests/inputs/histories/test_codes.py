"""One set of rules on codes and flags, for histories and panels. All data are invented."""

import io

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from mslt_xr.core.remedies import Option
from tests.fitting.invented import invented_panel
from tests.support import ROOT

CASES = ROOT / "tests" / "data" / "cases"
WORDS = (CASES / "panel_censored_label.csv").read_text()
NUMBERS = (CASES / "panel_code_99.csv").read_text()
FLAGGED = pd.read_csv(CASES / "censoring_flag_named_d.csv")


def staying(text, **options):
    return mx.fit_panel(io.StringIO(text), "1", **options).probability.values[0, 0, 0]


def read(text, **options):
    return mx.read_histories(io.StringIO(text), **options)


def moves(histories):
    return mx.count_histories(histories, age=[0, 100]).events.sum().item()


def with_code(code):
    if isinstance(code, str):
        return WORDS.replace("censored", code)
    return NUMBERS.replace("99", str(code))


@pytest.mark.parametrize("word", ["censored", "Right-censored", "CENS", "NA"])
def test_a_word_for_censoring_is_no_way_of_dying(word):
    assert staying(with_code(word)) == pytest.approx(0.75)


@pytest.mark.parametrize(
    "code", [-7, "unknown", "alive", "LTFU", "Not interviewed", "?", ".a", "unbekannt", "inconnu"]
)
@pytest.mark.parametrize("later_visit", [False, True])
def test_a_dropout_code_in_a_panel_is_asked_about(code, later_visit):
    text = with_code(code) + later_visit * f"4,62,{'well' if isinstance(code, str) else 1}\n"
    with pytest.raises(mx.InputError) as question:
        staying(text)
    assert Option("censored", code) in question.value.remedy.parts
    assert staying(text, censored=code) == pytest.approx(0.75)


@pytest.mark.parametrize("code", [99, 9, 88, 997, "lost"])
@pytest.mark.parametrize("later_visit", [False, True])
def test_a_dropout_code_that_could_be_a_state_is_warned_of(code, later_visit):
    text = with_code(code) + later_visit * f"4,62,{'well' if isinstance(code, str) else 1}\n"
    with pytest.warns(UserWarning, match=f"censored=.?{code}"):
        assert staying(text) == staying(text, censored=[])
    assert staying(text, censored=code) == pytest.approx(0.75)


def test_unknown_may_be_a_cause_of_death():
    with pytest.warns(UserWarning, match=r"censored=.unknown."):
        assert staying(with_code("unknown").replace("dead", "cancer")) == pytest.approx(0.6)


@pytest.mark.parametrize(("dead", "code"), [("tot", "weg"), ("muerto", "perdido"), ("décédé", "X")])
def test_death_in_another_language_casts_doubt_on_a_second_way_out(dead, code):
    with pytest.warns(UserWarning, match=f"censored=.?{code}"):
        staying(with_code(code).replace("dead", dead))


@pytest.mark.parametrize("code", ["verzogen", "X", "withdrew", 0, 50])
def test_a_second_way_out_that_may_be_dropout_is_warned_of(code):
    with pytest.warns(UserWarning, match=f"censored=.?{code}"):
        assert staying(with_code(code)) == pytest.approx(0.6)


def test_a_doubtful_state_can_be_confirmed():
    assert staying(NUMBERS, censored=[]) == pytest.approx(0.6)
    assert staying(NUMBERS, absorbing=[2, 99]) == pytest.approx(0.6)


def test_a_nine_that_is_the_only_way_out_is_still_read():
    with pytest.warns(UserWarning, match="censored=9"):
        assert staying(with_code(9).replace(",2\n", ",9\n")) == pytest.approx(0.6)


@pytest.mark.parametrize(
    "text",
    [
        with_code(3),
        with_code("emigrated"),
        with_code("lapsed"),
        with_code("dead, cause unknown").replace("dead, cause unknown", '"dead, cause unknown"'),
        with_code("death_cancer").replace("well", "alive"),
    ],
)
def test_real_states_raise_no_doubt(text):
    assert staying(text) == pytest.approx(0.6)


def test_answering_for_one_code_does_not_hide_another():
    with pytest.warns(UserWarning, match=r"censored=\[99, 98\]"):
        staying(NUMBERS.replace("62,99", "62,98"), censored=99)
    assert staying(NUMBERS.replace("62,99", "62,98"), censored=["99", 98]) == pytest.approx(0.75)


@pytest.mark.parametrize("code", [9, 999, "lost to follow-up", "end of study", "withdrew"])
def test_histories_follow_the_same_rules(code):
    text = f"id,start,end,from,to\n1,50,55,1,2\n2,50,52,1,{code}\n"
    with pytest.warns(UserWarning, match=f"censored=.?{code}"):
        read(text)
    assert moves(read(text, censored=code)) == 1
    assert moves(read(text, censored=[])) == 2


def test_many_histories_without_any_censoring_are_questioned():
    rows = [(i, 50, 51 + i / 10, "well", "dead" if i % 2 else "Z") for i in range(30)]
    frame = pd.DataFrame(rows, columns=["id", "start", "end", "from", "to"])
    with pytest.warns(UserWarning, match=r"censored=.Z."):
        mx.read_histories(frame)
    with pytest.warns(UserWarning, match=r"censored=.unk."):
        mx.read_histories(frame.replace("Z", "unk"))
    with pytest.raises(mx.InputError, match=r"censored=.unknown."):
        mx.read_histories(frame.replace("Z", "unknown"))
    assert moves(mx.read_histories(frame.replace("Z", "retired"))) == 30


@pytest.mark.parametrize(
    ("header", "values", "event"),
    [
        ("_d", [1, 0, 0], 1),
        ("fail", [True, False, False], True),
        ("Died", ["yes", "no", "no"], "yes"),
        ("event", [1, None, None], 1),
        ("censored", [0, 1, 1], 0),
    ],
)
def test_an_event_flag_is_asked_about_and_used(header, values, event):
    frame = FLAGGED.drop(columns="_d").assign(**{header: values})
    with pytest.raises(mx.InputError) as question:
        mx.read_histories(frame)
    assert f"event={{{header!r}: {event!r}}}" in str(question.value)
    assert moves(mx.read_histories(frame, event={header: event})) == 1
    assert moves(mx.read_histories(frame, event={})) == 3


@pytest.mark.parametrize(
    ("header", "event", "other"),
    [
        ("tod", 1, 0),
        ("status", 2, 1),
        ("status", 1, -1),
        ("exit_type", "D", "C"),
        ("d", 1, 0),
        ("observed", 1, None),
        ("how", "event", "censored"),
        ("Tod", 2, 1),
        ("k", "D", "A"),
        ("issue", "décédé", "vivant"),
    ],
)
def test_a_less_plain_flag_is_warned_of_where_nobody_is_censored(header, event, other):
    frame = FLAGGED.drop(columns="_d").assign(**{header: [event, other, other]})
    with pytest.warns(UserWarning, match=f"event={{{header!r}: {event!r}}}"):
        mx.read_histories(frame)
    assert moves(mx.read_histories(frame, event={header: event})) == 1


@pytest.mark.parametrize(
    "text",
    [
        "id,start,end,from,to,cause_of_death\n1,50,55,a,dead,1\n2,50,52,a,dead,2",
        "id,start,end,from,to,died\n1,50,55,a,dead,1\n2,50,52,a,recovered,0",
        "id,start,end,from,to,male\n1,50,55,a,dead,1\n2,50,52,a,dead,0",
        "id,start,end,from,to,hiv_status\n1,50,55,a,dead,1\n2,50,52,a,dead,0\n3,50,53,a,,0",
        "id,start,end,from,to,status\n1,50,55,a,dead,1\n2,50,52,a,,0",
        "id,start,end,from,to,died\n1,50,55,a,b,0\n1,55,56,b,dead,1",
    ],
)
def test_columns_that_cannot_hide_censoring_raise_no_doubt(text):
    assert moves(read(text)) == text.count(",dead") + text.count("a,b") + text.count("recovered")


@pytest.mark.parametrize(
    ("event", "message"),
    [("_d", "event= takes one column"), ({"_d": 7}, "never holds 7"), ({"x": 1}, "no column 'x'")],
)
def test_a_wrong_flag_is_named(event, message):
    with pytest.raises(mx.InputError, match=message):
        mx.read_histories(FLAGGED, event=event)


def test_a_flag_must_agree_with_its_row():
    with pytest.raises(mx.InputError, match="row 2: '_d' does not say"):
        mx.read_histories(FLAGGED.assign(_d=[1, 0, None]), event={"_d": 1})
    with pytest.raises(mx.InputError, match=r"row 0.*no destination"):
        mx.read_histories(FLAGGED.assign(to=[None, "dead", "dead"]), event={"_d": 1})


@pytest.mark.parametrize(
    "text",
    [
        "id,start,stop,status\n1,50,55,1\n2,50,52,0",
        "id,start,stop,status,to\n1,50,55,1,dead\n2,50,52,0,dead",
    ],
)
def test_a_status_without_origins_is_warned_of(text):
    with pytest.warns(UserWarning, match="may say how the row ends"):
        read(text)
    assert read(text, columns={"status": "state"}).origin.astype(str).tolist() == ["1", "0"]


def test_deaths_in_a_column_of_their_own_are_warned_of():
    panel = invented_panel(100)
    hidden = panel.assign(died=(panel.state == "dead") * 1, state=panel.state.replace("dead", None))
    with pytest.warns(UserWarning, match="'died' changes only on some people's last rows"):
        mx.fit_panel(hidden, "origin")
    mx.fit_panel(hidden, "origin", columns={"died": None})
    mx.fit_panel(panel.assign(died=hidden.died), "origin")


def test_a_frame_that_skips_the_reader_is_questioned_when_counted():
    frame = FLAGGED.set_axis(["id", "origin", "destination", "start_age", "end_age", "d"], axis=1)
    plain = frame.drop(columns="d")
    for doubtful, message in [
        (frame, "event={'d': 1}"),
        (plain.assign(destination=["dead", "lost", "lost"]), "censored=.lost."),
        (plain.assign(end_age=[62, 999, 63]), "code for a missing age"),
    ]:
        with pytest.warns(UserWarning, match=message):
            moves(doubtful)


def test_traced_deaths_are_warned_of_and_lost_steps_counted():
    panel = invented_panel()
    missed = np.random.default_rng(5).random(len(panel)) < 0.15
    traced = panel[~missed | (panel.state == "dead")]
    with pytest.warns(UserWarning, match=r"deaths seem to be traced.*fit_visits"):
        fit = mx.fit_panel(traced)
    steps = traced.groupby("id").age.diff() / 2
    assert fit.attrs["steps_lost_to_gaps"] == steps[steps > 1].sum()
    assert fit.attrs["deaths_after_gaps"] == ((steps > 1) & (traced.state == "dead")).sum()
    # Deaths that are missed like any visit leave the fit right.
    assert mx.fit_panel(panel[~missed]).attrs["steps_lost_to_gaps"] > 0


def test_irregular_visits_point_to_fit_visits():
    with pytest.raises(mx.InputError, match=r"irregular visits.*fit_visits"):
        staying(WORDS.replace("2,62,dead", "2,61.4,dead"))


def test_alive_beside_two_live_states_is_questioned_wherever_it_stands():
    panel = invented_panel(100)
    panel.loc[(panel.index % 10 == 3) & (panel.state != "dead"), "state"] = "alive"
    with pytest.warns(UserWarning, match=r"censored=.alive."):
        mx.fit_panel(panel, "origin")
