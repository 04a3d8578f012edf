"""The command's messages name flags, and typing those gives the right result."""

import re
import shlex
import warnings

import numpy as np
import pytest

import mslt_xr as mx
from mslt_xr.cli.messages import in_command
from mslt_xr.core.remedies import Code, Function, Option
from tests.cli.test_commands import run
from tests.support import constant_rates


@pytest.mark.parametrize(
    ("part", "typed"),
    [
        (Option("missing", "zero"), "--missing zero"),
        (Option("sheet"), "--sheet"),
        (Option("columns", {"a b": "rate", "x": None}), '--column "a b=rate" --column x='),
        (Option("columns", {"e": ...}), "--column e=..."),
        (Option("moves", [("a b", 2), (2, 3)]), '--move "a b" 2 --move 2 3'),
        (Option("at", {"age": range(50, 100)}), "--at age=50:99"),
        (Option("at", {"duration": [0, 0.5]}), '--at "duration=0,0.5"'),
        (Option("formula", {("a", "b"): "I(age < 1)"}), '--move-formula a b "I(age < 1)"'),
        (Option("step", Code("1/12")), "--step 1/12"),
        (Option("open_ended", False), "--closed"),
        (Option("exact", []), "--exact="),
        (Option("sex", {1: "male"}), "--infant-sex 1=male"),
        (Option("parts", True), "--parts"),
        (Option("share", (1, 8)), "--share 1/8"),
        (Option("caption", 0), "caption=0 (in Python)"),
        (Function("to_rates"), "--to-rates"),
        (Function("tabulate"), "tabulate (in Python)"),
        (Code(".fillna(0)", "--missing zero"), "--missing zero"),
    ],
)
def test_options_become_flags(part, typed):
    assert in_command(part) == typed


def test_the_users_own_words_stay():
    error = mx.InputError("'step=1' is -1.", "Drop {}.", "read_rates", place="year=2020/a.csv")
    assert error.spelt(in_command) == "year=2020/a.csv: 'step=1' is -1. Drop read_rates."


RATES = "age,origin,destination,rate\n"
SELECT = "entry_age,duration,origin,destination,probability\n"
EPISODES = "id,start_age,end_age,origin,destination"


def total(table):
    return table.e.sel(destination=table.origin.values).sum("destination").values.flat[0]


def years_in(rate, years):
    return (1 - np.exp(-rate * years)) / rate


def first_rate(fit):
    return fit.rate.max().item()


@pytest.mark.parametrize(
    ("job", "text", "advice", "measure", "expected"),
    [
        ("build", "age,a->b\n0+,0.5\n", "--kind rates", total, 2),
        ("build", RATES + "0,a,d,\n1+,a,d,0.5\n", "--missing zero", total, 3),
        ("build", "age,mx\n60,100\n61,100\n62+,100\n", "--per 1000", total, 10),
        ("build", "age,from,to,qx\n84,a,d,0\n85+,a,d,1\n", "--open-years 6.5", total, 7.5),
        (
            "build",
            RATES + "0,a,d,0.5\n1+,a,d,0\n",
            "--closed",
            total,
            years_in(0.5, 1) + np.exp(-0.5),
        ),
        (
            "build --entry-age 40 --last-duration closed",
            SELECT + "40,0,a,d,0.1\n40,0.5,a,d,0.1\n40,1,a,d,0.5\n40,2,a,d,0.5\n",
            "--covers interval",
            lambda table: table.P.sel(duration=3, destination="a").item(),
            0.9 * 0.9 * 0.5 * 0.5,
        ),
        (
            "build",
            SELECT + "".join(f"{age},{u},a,d,0.5\n" for age in range(40, 50) for u in (0, 1)),
            "--last-duration closed",
            total,
            0.75 + 0.375,
        ),
        (
            "fit --formula 1",
            EPISODES + ",_d\n1,60,62,a,dead,1\n2,60,68,a,dead,0\n",
            "--event _d=1",
            first_rate,
            1 / 10,
        ),
        (
            "fit --formula 1",
            EPISODES + "\n1,20,23,job,job\n1,23,25,job,out\n",
            "--same-state new_spell",
            first_rate,
            1 / 5,
        ),
        (
            "fit --formula 1",
            "id,age,state\n1,60,a\n1,64,dead\n2,60,a\n2,66,a\n",
            "--kind histories",
            first_rate,
            1 / 10,
        ),
        (
            "fit --formula 1 --kind panel",
            "id,age,state\n1,60,1\n1,61,1\n1,62,2\n2,60,1\n2,61,1\n2,62,1\n2,63,99\n",
            "--censored 99",
            lambda fit: fit.probability.max().item(),
            3 / 4,
        ),
        (
            "fit",
            "age,origin,destination,events,exposure\n"
            + "".join(f"{age},a,d,{int(age == 65)},10\n" for age in range(60, 70)),
            "--move-formula a d 1",
            first_rate,
            1 / 100,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("--") else "",
)
def test_following_the_advice(tmp_path, job, text, advice, measure, expected):
    source, out = tmp_path / "input.csv", tmp_path / "out.nc"
    source.write_text(text)
    command = [*job.split(), source, "-o", out]
    if job.startswith("build") and "entry_age" not in text:
        command += ["--model", "markov"]
    with warnings.catch_warnings(action="always", category=UserWarning):
        first = run(*command)
        second = run(*command, *shlex.split(advice))
    assert advice in first.stderr
    assert not re.search(r"\bmx\.|\w=[\"'\[{]|read_\w+s\b|\.\w+\(", first.stderr)
    assert (second.exit_code, second.stderr) == (0, "")
    with mx.load(out) as result:
        assert measure(result) == pytest.approx(expected, rel=1e-5)


def test_a_misnamed_netcdf_variable(tmp_path):
    source, out = tmp_path / "input.nc", tmp_path / "out.nc"
    constant_rates({("a", "d"): 0.5}, ages=[0]).to_netcdf(source)
    command = ["build", source, "-o", out, "--kind", "probabilities"]
    assert "--column rate=probability" in run(*command).stderr
    assert run(*command, "--column", "rate=probability").stderr == ""
    with mx.load(out) as table:
        assert total(table) == 0.75


def test_the_dead_as_an_origin(tmp_path):
    source, out = tmp_path / "input.nc", tmp_path / "out.nc"
    constant_rates({("a", "dead"): 0.5, ("dead", "a"): 0}, ages=[0]).to_netcdf(source)
    command = ["build", source, "-o", out, "--model", "markov"]
    with warnings.catch_warnings(action="always", category=UserWarning):
        assert run(*command).stderr.count("--absorbing dead") == 1
        assert run(*command, "--absorbing", "dead").stderr == ""
    with mx.load(out) as table:
        assert total(table) == pytest.approx(years_in(0.5, 1))


def test_a_warning_from_many_blocks_is_counted_and_its_advice_works(tmp_path):
    source, out = tmp_path / "input.nc", tmp_path / "out.nc"
    moves = {("a", "b"): 3, ("b", "a"): 5, ("a", "dead"): 0.1, ("b", "dead"): 0.1}
    constant_rates(moves, ages=range(3)).expand_dims(region=range(5)).to_netcdf(source)
    command = ["build", source, "-o", out, "--chunks", "region=1", "--entry-age", "0"]
    with warnings.catch_warnings(action="always", category=UserWarning):
        warned = run(*command).stderr
        assert run(*command, "--model", "continuous_time").stderr == ""
    assert warned.count("Use --model continuous_time, which") == 3
    assert "2 more like those" in warned
    with mx.load(out) as table:
        assert total(table) == pytest.approx(years_in(0.1, 3))
