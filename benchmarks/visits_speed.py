"""The speed of `fit_visits`: beside R's msm, and on a large panel beside the last release."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mslt_xr as mx
from tests.fitting.visits.invented import invent_survey

from .measure import Result, median_times, peak_memory
from .release import RELEASE, ROOT, Version

CAV_MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
FORWARD = [move for move in CAV_MOVES if move[0] < move[1]]
#: Prints the seconds that msm takes and whether it converged, then its own copy of the data.
MSM = """
if (!requireNamespace("msm", quietly = TRUE)) quit(status = 3)
library(msm)
seconds <- system.time(fit <- msm(state ~ age, subject = PTNUM, data = cav, deathexact = 4, %s))
cat(seconds[["elapsed"]], fit$opt$convergence, "\\n")
write.csv(data.frame(id = cav$PTNUM, age = cav$age, state = cav$state), row.names = FALSE)
"""
#: msm's options, with the starting values and scaling of its manual; ours; and the least ratio.
BESIDE_MSM = {
    "cav with age on every move": (
        "qmatrix = rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0), "
        "covariates = ~ age, control = list(fnscale = 4000, maxit = 10000)",
        {"formula": "age", "moves": CAV_MOVES},
        10,
    ),
    "cav with misread states": (
        "qmatrix = rbind(c(0, .148, 0, .0171), c(0, 0, .202, .081), c(0, 0, 0, .126), 0), "
        "ematrix = rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0), obstrue = firstobs",
        {
            "formula": "1",
            "moves": FORWARD,
            "misclassified": [(1, 2), (2, 1), (2, 3), (3, 2)],
            "certain": "first",
        },
        20,
    ),
}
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


def beside_msm(name: str) -> Result:
    """Time both on one model of cav."""
    job, (in_r, options, least) = f"fit_visits beside msm, {name}", BESIDE_MSM[name]
    if shutil.which("Rscript") is None:
        return Result(job, "skipped: R is not installed")
    peer = subprocess.run(["Rscript", "-e", MSM % in_r], capture_output=True, text=True)
    if peer.returncode == 3:
        return Result(job, "skipped: R's msm is not installed")
    peer.check_returncode()
    first, _, table = peer.stdout.partition("\n")
    theirs, failure = map(float, first.split())
    cav = pd.read_csv(io.StringIO(table))
    with warnings.catch_warnings(action="ignore"):  # cav's deaths are traced past its visits
        (ours,) = median_times(lambda: mx.fit_visits(cav, **options))
    measured = f"{theirs / ours:.0f} times faster: {ours:.2f} s against {theirs:.1f} s"
    return Result(job, measured, f"{least} times", theirs / ours >= least and not failure)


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


def in_a_process(version: Version, people: int, duration: bool) -> list[float]:
    """Fit in a process of its own, so that the peak memory is that of the fit."""
    call = f"from benchmarks.visits_speed import *; print(*time_large({people}, {duration}))"
    paths = {"PYTHONPATH": os.pathsep.join([str(version.folder), str(ROOT)])}
    where: Any = {"cwd": version.folder, "env": os.environ | paths}
    return list(map(float, subprocess.check_output([sys.executable, "-c", call], **where).split()))


def run(small: bool = False) -> Iterator[Result]:
    if small:
        yield Result("fit_visits, 1,000 people", f"{time_large(1000, False)[0]:.1f} s")
        return
    yield from map(beside_msm, BESIDE_MSM)
    if subprocess.run(["git", "cat-file", "-e", RELEASE], cwd=ROOT, capture_output=True).returncode:
        yield Result("A large panel", "not run: it needs a clone with the history")
        return
    with tempfile.TemporaryDirectory() as folder:
        versions = Version(Path(folder, "now"), False), Version(Path(folder, "then"), True)
        for duration in (False, True):
            runs = [[in_a_process(own, 30_000, duration) for own in versions] for _ in range(3)]
            (now, memory, size), (then, *_) = np.median(runs, axis=0)
            job = f"fit_visits, 30,000 people, 8 visits, 3 live states, {size:.0f} coefficients"
            yield Result(
                job + (", with duration" if duration else ""),
                f"{now:.1f} s and {memory / 1e9:.2f} GB; {now / then:.2f} of the last release's "
                "time",
                "0.4 on two cores, 1 GB",
                now / then <= 0.4 and memory < 1e9,
            )
