import os
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.cli import commands
from tests.support import ROOT, assert_close, command_runner, random_rates

PALLONI = ROOT / "examples" / "palloni.csv"


def run(*arguments):
    return command_runner().invoke(commands, [str(a) for a in arguments], catch_exceptions=False)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.nc"


@pytest.mark.parametrize("name", ["belgium_1970", "palloni"])
def test_the_example_files_are_the_packaged_ones(name):
    xr.testing.assert_equal(mx.read_rates(ROOT / "examples" / f"{name}.csv"), mx.example(name))


def test_build_and_show_print_the_expectancies(out):
    built = run("build", PALLONI, "-o", out, "--model", "markov")
    shown = run("show", out)
    for result in (built, shown):
        assert "from age 0 to 15" in result.output
        assert "married 1.374 0.557 13.069 15.000" in " ".join(result.output.split())
    assert "markov" in shown.output
    assert "from age 5 to 15" in run("show", out, "--select", "entry_age=5").output


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "--method independent --entry-age 0,5 --variables P,l --step 1/12 --radix 10",
            lambda r: mx.semi_markov(
                r,
                method="independent",
                entry_age=[0, 5],
                variables=["P", "l"],
                step=1 / 12,
                radix=10,
            ),
        ),
        (
            "--model duration-dependent --preserve cohabiting married --chunks entry_age=4",
            lambda r: mx.duration_dependent(r, preserve=[("cohabiting", "married")]),
        ),
        (
            "--model birth_death --radix married=5",
            lambda r: mx.birth_death(r, radix={"married": 5}),
        ),
        (
            "--model markov --cohort --by-time-in-state --radix married=5 --radix cohabiting=1",
            lambda r: mx.cohort(
                r, radix={"married": 5, "cohabiting": 1}, by_time_in_state=True, model="markov"
            ),
        ),
        ("--workers 1 --compression zlib", mx.semi_markov),
    ],
)
def test_flags_are_the_options(out, flags, expected):
    result = run("build", PALLONI, "-o", out, *flags.split())
    assert result.exit_code == 0, result.output
    with mx.load(out) as table:
        xr.testing.assert_allclose(table, expected(mx.example("palloni")), rtol=1e-12)


def test_counts_with_coded_states_and_strata(out, tmp_path):
    source = tmp_path / "counts.csv"
    source.write_text("Sex;Age;From;To;Events;Exposure\nF;60+;1;9;5;100\nM;60+;1;9;10;100\n")
    assert run("build", source, "-o", out, "--radix", "1=10").exit_code == 0
    with mx.load(out) as table:
        assert table.L.values[:, 0, 0, 0, 0] == pytest.approx([200, 100])
    assert "10.000" in run("show", out, "--select", "sex=M").output


def test_an_archive_is_input_too(out):
    rates = random_rates(region=8)
    mx.save(mx.semi_markov(rates, variables=["e"]), out)
    result = run("build", out, "-o", out, "--model", "duration_dependent")
    assert "2 more strata" in result.output
    with mx.load(out) as table:
        assert_close(table, mx.duration_dependent(rates))


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("age,origin,destination,rate\n1,a,b,-0.2\n", "", "line 2"),
        ("age,origin,destination,rate\n1,a,b,5\n", "--method linear", "smaller step"),
        ("age,origin,destination,rate\n1,a,b,1\n", "--preserve a a", "does not apply"),
        ("age,origin,destination,rate\n1,a,b,1\n", "--radix c=1", "Unknown live state 'c'"),
        ("age,origin,destination,rate\n1,a,b,1\n", "--entry-age x", "not a number"),
        ("age,origin,destination,rate\n1,a,b,1\n", "--cohort", "--radix"),
        ("age,origin,destination,rate\n1,a,b,1\n", "--model markow", "Did you mean"),
        ("", "", "empty"),
    ],
)
def test_bad_input_leaves_the_old_output(out, tmp_path, text, flags, message):
    source = tmp_path / "rates.csv"
    source.write_text(text)
    out.write_text("old")
    result = run("build", source, "-o", out, *flags.split())
    assert (result.exit_code, out.read_text()) == (1, "old")
    assert message in result.stderr
    assert sorted(tmp_path.iterdir()) == [out, source]


def test_the_input_is_not_overwritten(tmp_path):
    source = tmp_path / "rates.csv"
    source.write_bytes(PALLONI.read_bytes())
    assert "is the input" in run("build", source, "-o", source).stderr


def test_control_characters_in_labels_are_shown_as_text(out):
    rates = random_rates(live=1).assign_coords(origin=["\x1b[2J"], destination=["\x1b[2J", "dead"])
    mx.save(mx.semi_markov(rates), out)
    assert "\\x1b[2J" in run("show", out).output


def test_labels_beyond_the_terminals_code_page(out):
    mx.save(mx.semi_markov(random_rates(city=1).assign_coords(city=["Łódź"])), out)
    command, plain = [sys.executable, "-m", "mslt_xr", "show", out], {"PYTHONIOENCODING": "cp1252"}
    shown = subprocess.run(command, env=os.environ | plain, capture_output=True, check=True)
    assert b"\\u0141" in shown.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_an_interrupted_build_leaves_the_old_output(out, tmp_path, name):
    source = tmp_path / "rates.nc"
    random_rates(ages=100, durations=None, draw=400).to_netcdf(source)
    out.write_text("old")
    command = [sys.executable, "-m", "mslt_xr", "build", source, "-o", out, "--compression", "zlib"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while not any(part.stat().st_size > 1e6 for part in tmp_path.glob("*.part")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        process.send_signal(getattr(signal, name))
        try:
            assert b"Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode != 0
    assert out.read_text() == "old"
    assert len(list(tmp_path.glob("*.part"))) == (name == "SIGKILL")
