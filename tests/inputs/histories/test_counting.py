from fractions import Fraction
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import assert_close, reference

COLUMNS = ["id", "start_age", "end_age", "origin", "destination"]


def episodes(*rows, extra=()):
    return pd.DataFrame(rows, columns=[*COLUMNS, *extra])


def cells(values):
    series = values.to_series()
    return series[series != 0].round(9).to_dict()


def test_a_history_worked_by_hand():
    histories = episodes((1, 52, 54.5, "well", "ill"), (1, 54.5, 58, "ill", "dead"))
    counts = mx.count_histories(histories, age=[50, 55, 60], duration=[0, 1])
    assert cells(counts.exposure) == {
        (50, 0, "well"): 1,
        (50, 1, "well"): 1.5,
        (50, 0, "ill"): 0.5,
        (55, 0, "ill"): 0.5,
        (55, 1, "ill"): 2.5,
    }
    assert cells(counts.events) == {(50, 1, "well", "ill"): 1, (55, 1, "ill", "dead"): 1}
    assert counts.age_end.values.tolist() == [55, 60]
    assert counts.destination.values.tolist() == ["ill", "well", "dead"]
    assert counts.exposure.attrs["units"] == "person year"


def invented_histories(seed, people=60):
    """Lives on a lattice of months, so that many events fall on bounds and on the same day."""
    random, rows = np.random.default_rng(seed), []
    for person in range(people):
        now, state = int(random.integers(570, 680)), "a"
        fixed = random.choice(["F", "M"]), random.uniform(0, 2), int(random.integers(30))
        while state != "dead":
            end = now + int(random.choice([0, 0, 1, 6, 12, 24, 35]))
            to = random.choice([s for s in ["a", "b", "c", "", "dead"] if s != state])
            rows.append((person, now, end, state, to or None, *fixed))
            now, state = end, to or state
    return episodes(*rows, extra=["sex", "weight", "time_in_state"])


def month_by_month(histories, ages, durations, preserve):
    events, exposure = {}, {}
    for _, life in histories.groupby("id"):
        clock, seen = life.time_in_state.iloc[0], False
        for row in life.itertuples():

            def add(total, month, clock, *states, amount, row=row):
                age, duration = Fraction(2 * month + 1, 24), Fraction(2 * int(clock) + 1, 24)
                if ages[0] < age < ages[-1]:
                    below = [d for d in durations if d < duration] or [0]
                    key = (row.sex, max(a for a in ages if a < age), below[-1], *states)
                    total[key] = total.get(key, 0) + amount

            for month in range(row.start_age, row.end_age):
                add(exposure, month, clock, row.origin, amount=row.weight / 12)
                clock, seen = clock + 1, True
            if pd.notna(row.destination):
                move = row.origin, row.destination
                if seen:
                    add(events, row.end_age - 1, clock - 1, *move, amount=row.weight)
                clock *= move in preserve
    return events, exposure


@pytest.mark.parametrize("precision", ["exact", "six decimals", "single"])
@pytest.mark.parametrize("preserve", [[], [("a", "b"), ("b", "c")]])
def test_matches_a_month_by_month_walk(preserve, precision):
    histories = invented_histories(1)
    ages, durations = [50, 51, 52.5, 55, 60], [0, 0.5, 1, 3]
    events, exposure = month_by_month(histories, ages, durations, preserve)
    times = ["start_age", "end_age", "time_in_state"]
    years = histories[times] / 12
    saved = {"exact": years, "six decimals": years.round(6), "single": years.astype("float32")}
    histories[times] = saved[precision]
    counts = mx.count_histories(
        histories, age=ages, duration=durations, by="sex", weights="weight", preserve=preserve
    )
    assert cells(counts.events) == pytest.approx(events)
    assert cells(counts.exposure) == pytest.approx(
        exposure, abs=1e-8 if precision == "exact" else 1e-4
    )


def test_the_order_of_rows_does_not_matter():
    histories = invented_histories(2, people=300)
    histories[["start_age", "end_age", "time_in_state"]] /= 12
    options = {"age": [50, 55, np.inf], "duration": [0, 1], "by": ["sex"]}
    shuffled = histories.sample(frac=1, random_state=0)
    assert mx.check_histories(shuffled).empty
    xr.testing.assert_allclose(
        mx.count_histories(shuffled, **options), mx.count_histories(histories, **options)
    )


def test_same_day_moves_are_chained_in_any_order():
    same_day = [(1, 55, 55, "b", "a"), (1, 55, 55, "a", "b"), (1, 55, 55, "b", "c")]
    for rows in permutations(same_day):
        histories = episodes((1, 55, 57, "c", None), *rows, (1, 52, 55, "a", "b"))
        counts = mx.count_histories(histories, age=[50, 55, 60])
        assert cells(counts.events) == {(50, "a", "b"): 2, (50, "b", "a"): 1, (50, "b", "c"): 1}


def test_length_zero_at_entry_only_sets_the_state():
    histories = episodes((1, 52, 52, "a", "b", 4), (1, 52, 54, "b", None, 4), extra=["since"])
    options = {"age": [50, 55], "duration": [0, 3], "time_in_state": "since"}
    counts = mx.count_histories(histories, **options)
    assert not counts.events.any()
    assert cells(counts.exposure) == {(50, 0, "b"): 2}
    kept = mx.count_histories(histories, preserve=[("a", "b")], **options)
    assert cells(kept.exposure) == {(50, 3, "b"): 2}


@pytest.mark.parametrize("cut", [None, "a", "", "censored"])
def test_a_spell_cut_into_rows_keeps_its_clock_while_a_covariate_changes(cut):
    histories = episodes(
        (1, 50, 52, "a", cut, "N"), (1, 52, 54, "a", "dead", "S"), extra=["region"]
    )
    counts = mx.count_histories(histories, age=[50, 60], duration=[0, 3], by="region")
    assert cells(counts.exposure) == {
        ("N", 50, 0, "a"): 2,
        ("S", 50, 0, "a"): 1,
        ("S", 50, 3, "a"): 1,
    }
    assert cells(counts.events) == {("S", 50, 3, "a", "dead"): 1}


def test_a_gap_is_unobserved_time_and_needs_a_clock_of_its_own():
    histories = episodes((1, 50, 52, "a", None), (1, 55, 56, "a", "dead"))
    assert mx.count_histories(histories, age=[50, 60]).exposure.item() == 3
    options = {"age": [50, 60], "duration": [0, 4]}
    for unknown in (histories, histories.assign(time_in_state=2)):
        with pytest.raises(mx.InputError, match="id 1, nothing is recorded from age 52 to 55"):
            mx.count_histories(unknown, **options)
    counts = mx.count_histories(histories.assign(time_in_state=[0, 5]), **options)
    assert counts.exposure.values.ravel().tolist() == [2, 1]


def test_codes_stay_integers_beside_censoring():
    counts = mx.count_histories(
        episodes((1, 0, 1, 1, 3), (1, 1, 2, 3, None), (2, 0, 1, 1, 4)), age=[0, 5]
    )
    assert counts.destination.dtype.kind == "i"
    assert counts.destination.values.tolist() == [1, 3, 4]


def test_the_checker_lists_each_fault_by_id():
    histories = episodes(
        *[(1, 50, 60, "a", None), (1, 52, 53, "a", None), (1, 55, 56, "a", None)],
        *[(2, 50, 52, "a", "b"), (2, 53, 54, "b", None)],
        (3, 55, 54, "a", None),
        *[(4, 50, 52, "a", "dead"), (4, 52, 54, "a", None)],
        *[(5, 50, 52, "a", "b"), (5, 52, 54, "a", None)],
        (6, 50, None, "a", None),
        (7, 1990, 1995, "a", None),
        *[(8, 50, 52, "a", "b"), (8, 52, 54, "b", "dead")],
    )
    assert mx.check_histories(histories)[["id", "row", "problem"]].values.tolist() == [
        [1, 1, "overlap"],
        [1, 2, "overlap"],
        [2, 4, "gap"],
        [3, 5, "reversed"],
        [4, 7, "after death"],
        [5, 9, "wrong origin"],
        [6, 10, "missing"],
        [7, 11, "not an age"],
    ]
    for person in (1, 3, 4, 5, 6, 7):
        with pytest.raises(mx.InputError, match=f"For id {person}, the episode"):
            mx.count_histories(histories[histories.id.isin([person, 8])], age=[50, 60])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age": [50]}, "every bound"),
        ({"age": [60, 50]}, "rising"),
        ({"age": [1990, 2000]}, "up to 1000"),
        ({"age": [0, 10]}, "No time is observed between ages 0 and 10"),
        ({"duration": [1, 2]}, "from 0"),
        ({"by": ["region"]}, "no column 'region'"),
        ({"by": ["sex"]}, "'sex' of id 2 is empty"),
        ({"by": ["origin"]}, "taken"),
        ({"weights": "w"}, "id 2 is -1"),
        ({"weights": "sex"}, "Convert it to numbers"),
        ({"duration": [0, 1], "time_in_state": "w"}, "id 2 at age 50 is -1"),
        ({"preserve": ("a", "dead")}, "pairs"),
        ({"preserve": [("a", "deed")]}, "Did you mean 'dead'"),
        ({"age": np.arange(8000) / 8, "duration": np.arange(8000) / 8}, "the limit is"),
    ],
)
def test_bad_options_are_named(options, message):
    histories = episodes(
        (1, 50, 55, "a", "dead", "F", 1), (2, 50, 55, "a", None, None, -1), extra=["sex", "w"]
    )
    with pytest.raises(mx.InputError, match=message):
        mx.count_histories(histories, **{"age": [50, 60], **options})


def test_two_spellings_of_a_state_are_refused():
    with pytest.raises(mx.InputError, match="differ only in case"):
        mx.count_histories(episodes((1, 0, 1, "a", "Ill"), (2, 0, 1, "ill", None)), age=[0, 5])


def test_danish_histories_match_epi_cell_by_cell():
    histories = mx.read_histories(reference("denmark_histories"))
    assert mx.check_histories(histories).empty
    counts = mx.count_histories(histories, age=range(0, 110, 5), duration=[0, 1, 2, 5], by=["sex"])
    epi = pd.read_csv(reference("denmark_counts_epi"), index_col=[0, 1, 2, 3]).to_xarray().fillna(0)
    assert_close(counts.exposure, epi.exposure, atol=1e-5)
    for state in ("insulin", "dead"):
        assert_close(counts.events.sel(destination=state), epi[f"to_{state}"], atol=0)
    assert ((counts.exposure > 0) == (epi.exposure > 0)).all()
    assert cells(counts.events.sum(["sex", "age", "duration"])) == {
        ("no_insulin", "insulin"): 1694,
        ("no_insulin", "dead"): 2048,
        ("insulin", "dead"): 451,
    }


def test_danish_histories_go_through_to_a_table_by_sex():
    histories = mx.read_histories(reference("denmark_histories"))
    counts = mx.count_histories(histories, age=[50, 60, 70, 80, np.inf], by=["sex"])
    years = mx.markov(counts).e.sel(entry_age=80, origin="insulin", destination="insulin")
    old = histories[(histories.origin == "insulin") & (histories.end_age > 80)]
    lived = (old.end_age - old.start_age.clip(lower=80)).groupby(old.sex).sum()
    assert_close(years, (lived / old.groupby("sex").destination.count()).to_xarray(), atol=1e-9)
