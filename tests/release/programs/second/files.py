"""The files that the second release saved, and programs that use them."""

import shutil
from functools import partial
from pathlib import Path

import mslt_xr as mx
from tests.release.results import FROZEN

from ..command import command
from ..invented import SCHEDULES
from . import fits, tables
from .command import FIT, write_inputs

FILES = FROZEN / "c2df464" / "files"
FITS = ["fit_visits", "fit_rates", "fit_panel", "prevalence"]
TABLES = ["table.nc", "cohort.nc", "sullivan.nc", "parts", "built.nc"]
DRAWS = "build fit.nc --entry-age 60 --draws 4 --seed 1 --chunks sex=1 --chunks draw=2"


def lazy_table():
    return mx.continuous_time(SCHEDULES["strata and causes"], chunks={"sex": 1})


def write_files():
    """Write the files in the current folder. Only freeze.py does."""
    mx.save(lazy_table(), "table.nc", compression="zlib")
    mx.save(mx.cohort(tables.RATES, radix=tables.RADIX, **tables.EXACT), "cohort.nc")
    mx.save(tables.sullivan(), "sullivan.nc")
    mx.save(lazy_table(), "parts", parts=True)
    mx.save(lazy_table(), "half", parts=True, share=(1, 2))
    for estimator in FITS:
        mx.save(fits.fitted(estimator, "survey"), f"{estimator}.nc")
    mx.save(fits.visits(), "smaller.nc")
    mx.save(fits.visits("age + sex"), "larger.nc")
    write_inputs()
    command(f"{FIT} -o fit.nc")
    command(f"{DRAWS} -o built.nc")
    command(f"{DRAWS} -o half_built --parts --share 2/2")
    command("build fit.nc --entry-age 60 -o uncut --parts --share 1/1")  # which it could not load
    for path in Path().glob("*.csv"):
        path.unlink()


def with_files(program):
    shutil.copytree(FILES, ".", dirs_exist_ok=True)
    return program()


def loaded(name):
    with mx.load(name) as saved:
        return saved.compute()


def finished():
    mx.save(lazy_table(), "half", parts=True)
    return loaded("half")


def finished_by_the_command():
    command(f"{DRAWS} -o half_built --parts")
    return loaded("half_built")


def built_again():
    command("report built.nc -o report.html")
    command("build built.nc -o again.nc --step 1/2")
    return loaded("again.nc")


def drawn(name):
    return mx.draw(loaded(name), 3, seed=1)


def checked(name):
    return mx.observed_expected(loaded(name))


def programs():
    saved_fits = [f"{estimator}.nc" for estimator in FITS]
    found = {f"load {name}": partial(loaded, name) for name in [*TABLES, *saved_fits, "fit.nc"]}
    found |= {f"rebuild {name}": partial(mx.rebuild, name) for name in TABLES}
    found |= {f"draw {name}": partial(drawn, name) for name in saved_fits}
    found |= {f"check {name}": partial(checked, name) for name in saved_fits[:3]}
    found |= {
        "compare": lambda: mx.compare_fits(loaded("smaller.nc"), loaded("larger.nc")),
        "finish": finished,
        "finish by the command": finished_by_the_command,
        "build again": built_again,
    }
    return {name: partial(with_files, program) for name, program in found.items()}
