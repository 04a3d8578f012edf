"""The jobs and flags that the second release added to the command."""

from functools import partial

import pandas as pd

import mslt_xr as mx

from ..command import command
from ..invented import SCHEDULES, counts, histories, panel
from .fits import MOVES
from .tables import DEATHS

EVERY_MOVE = " ".join(f"--move {origin} {destination}" for origin, destination in MOVES)
FIT = f"fit panel.csv --formula 'age + sex' --at age=60:65,66+ {EVERY_MOVE} --weights weight"
JOBS = [
    FIT,
    "fit panel.csv --kind panel --formula 'origin + age' --cluster household",
    "fit histories.csv --formula age --age 59,62,64,67 --duration 0,1 "
    "--move-formula ill well 'age + duration'",
    "fit counts.csv --formula 'age + sex' --at age=60:70",
    "build rates.csv --model continuous_time --tolerance 1e-8 --preserve ill frail",
    "build rates.csv --model continuous_time --cohort --radix well=9 --radix ill=1",
    "build counts.csv --draws 3 --seed 1 --entry-age 60 --variables e",
    "build deaths.csv --model ordinary_table --infant coale_demeny --infant-sex female",
    "build chances.csv --to-rates --model continuous_time --variables e",
    "build rates.csv --model continuous_time --chunks entry_age=2 --parts",
]


def write_inputs():
    panel().to_csv("panel.csv", index=False)
    histories().to_csv("histories.csv", index=False)
    cells = counts().to_dataframe().reset_index()
    cells[cells.origin != cells.destination].to_csv("counts.csv", index=False)
    SCHEDULES["rates by duration"].to_dataframe().to_csv("rates.csv")
    (SCHEDULES["probabilities by age"] / 2).to_dataframe().query("origin != destination").to_csv(
        "chances.csv"
    )
    DEATHS.to_dataframe().to_csv("deaths.csv")


def output_of(job):
    write_inputs()
    command(f"{job} -o output.nc")
    with mx.load("output.nc") as output:
        return output.compute()


def exported(flags):
    write_inputs()
    command(f"{FIT} -o fit.nc")
    command("build fit.nc -o table.nc --entry-age 60 --draws 39 --seed 1")
    command(f"export {flags} -o table.csv")
    return pd.read_csv("table.csv")


def programs():
    exports = ["fit.nc", "table.nc --expectancies --label sex:F=Women", "table.nc --select sex=F"]
    found = {job: partial(output_of, job) for job in JOBS}
    return found | {f"export {flags}": partial(exported, flags) for flags in exports}
