"""The files that the command writes."""

import shlex
from functools import partial
from pathlib import Path

import pandas as pd
from click.testing import CliRunner

import mslt_xr as mx
from tests.release.interface import command_group

from .invented import SCHEDULES
from .readers import BY_DESTINATION, GAPS

BUILDS = [
    "rates.csv",
    "rates.csv --method independent --entry-age 60,61 --variables P,e --step 1/2 --radix 10",
    "rates.csv --model duration-dependent --preserve ill frail --time-in-state 1 "
    "--open-ended --open-clock running --chunks entry_age=2 --compression zlib",
    "rates.csv --model duration_dependent --first-spell category --rates-by category --closed",
    "rates.csv --model duration_dependent --cohort --by-time-in-state --radix well=9 --radix ill=1",
    "counts.csv --model markov --kind counts",
    "gaps.csv --model birth_death --radix 100 --missing zero --decimal , --encoding utf-8 "
    "--column mx=rate",
]


def command(line):
    result = CliRunner().invoke(command_group(), shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def build(flags):
    SCHEDULES["rates by duration"].to_dataframe().to_csv("rates.csv")
    Path("counts.csv").write_text(BY_DESTINATION)
    Path("gaps.csv").write_text(GAPS)
    command(f"build {flags} -o table.nc")
    with mx.load("table.nc") as table:
        return table.compute()


def export():
    build("rates.csv")
    assert "frail" in command("show table.nc --select entry_age=61")
    command("export table.nc -o table.csv --select entry_age=60")
    return pd.read_csv("table.csv")


def programs():
    builds = {f"build {flags}": partial(build, flags) for flags in BUILDS}
    return builds | {"show and export": export}
