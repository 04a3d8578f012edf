"""The speed of `fit_visits`: beside R's msm, and on a large panel."""

import io
import multiprocessing
import shutil
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import mslt_xr as mx
from tests.fitting.visits.invented import invent_survey

from .measure import Result, median_times, peak_memory

CAV_MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
#: Prints the seconds that msm takes and whether it converged, then its own copy of the data.
#: The starting rates and the scaling are those of msm's manual.
MSM = """
if (!requireNamespace("msm", quietly = TRUE)) quit(status = 3)
library(msm)
start <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), c(0, 0, 0, 0))
seconds <- system.time(fit <- msm(
    state ~ age, subject = PTNUM, data = cav, qmatrix = start, deathexact = 4,
    covariates = ~ age, control = list(fnscale = 4000, maxit = 10000)
))[["elapsed"]]
cat(seconds, fit$opt$convergence, "\\n")
write.csv(data.frame(id = cav$PTNUM, age = cav$age, state = cav$state), row.names = FALSE)
"""
#: Each move's rate at 70, and its slope in age.
LEVELS = {
    ("well", "mild"): (0.07, 0.05),
    ("well", "severe"): (0.015, 0.07),
    ("mild", "well"): (0.2, -0.02),
    ("mild", "severe"): (0.12, 0.04),
    ("severe", "mild"): (0.12, -0.02),
    ("well", "dead"): (0.008, 0.08),
    ("mild", "dead"): (0.02, 0.07),
    ("severe", "dead"): (0.07, 0.05),
}
RECOVERIES = [("mild", "well"), ("severe", "mild")]


def beside_msm() -> Result:
    """Time both on cav, with age on every move."""
    job = "fit_visits beside msm, cav with age on every move"
    if shutil.which("Rscript") is None:
        return Result(job, "skipped: R is not installed")
    peer = subprocess.run(["Rscript", "-e", MSM], capture_output=True, text=True)
    if peer.returncode == 3:
        return Result(job, "skipped: R's msm is not installed")
    peer.check_returncode()
    first, _, table = peer.stdout.partition("\n")
    theirs, failure = map(float, first.split())
    cav = pd.read_csv(io.StringIO(table))
    (ours,) = median_times(lambda: mx.fit_visits(cav, "age", moves=CAV_MOVES))
    measured = f"{theirs / ours:.0f} times faster: {ours:.2f} s against {theirs:.1f} s"
    return Result(job, measured, "10 times", theirs / ours >= 10 and not failure)


def large_rates(duration: bool) -> dict[Any, Any]:
    """Give rates among three live states. With `duration`, recovery halves after two years."""

    def rate(move: Any) -> Any:
        at_70, slope = LEVELS[move]
        later = 0.5 if duration and move in RECOVERIES else 1

        def value(age: Any, years: Any, person: Any) -> Any:
            effects = slope * (age - 70) + 0.2 * person["male"] - 3e-6 * (person["income"] - 32_000)
            return at_70 * np.exp(effects) * np.where(years < 2, 1, later)

        return value

    return {move: rate(move) for move in LEVELS}


def time_large(people: int, duration: bool) -> tuple[float, int, int]:
    """Give the seconds, the process's peak memory and the number of coefficients of one fit."""
    panel = invent_survey(people, 1, large_rates(duration), visits=8, missed=0.05)
    formula = dict.fromkeys(LEVELS, "age + sex + income")
    if duration:
        formula |= dict.fromkeys(RECOVERIES, "age + sex + income + I(duration >= 2)")
    mx.fit_visits(panel[panel["id"] <= 500], "1", moves=LEVELS)  # Loads the kernel.
    start = time.perf_counter()
    fit = mx.fit_visits(panel, formula, moves=LEVELS, at={"income": [32_000]})
    return time.perf_counter() - start, peak_memory(), fit.attrs["parameters"]


def large_panel(people: int, duration: bool, limit: float) -> tuple[float, Result]:
    """Fit in a process of its own, so that the peak memory is that of the fit."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, memory, size = pool.submit(time_large, people, duration).result()
    job = f"fit_visits, {people:,} people, 8 visits, 3 live states, {size} coefficients"
    return seconds, Result(
        job + (", with duration" if duration else ""),
        f"{seconds:.1f} s, {memory / 1e9:.2f} GB",
        f"{limit} s, 2 GB",
        seconds < limit and memory < 2e9,
    )


def run(small: bool = False) -> list[Result]:
    if small:
        return [Result("fit_visits, 1,000 people", f"{time_large(1000, False)[0]:.1f} s")]
    seconds, plain = large_panel(30_000, False, 30)
    growth = seconds / time_large(7500, False)[0]
    linear = Result(
        "fit_visits, time for 30,000 people over that for 7,500", f"{growth:.1f}", "5", growth < 5
    )
    return [beside_msm(), plain, linear, large_panel(30_000, True, 180)[1]]
