"""The standard jobs, side by side with the last release. It needs the git history.

Each version runs in a process of its own, as pip would install it, and they take turns.
"""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np

import mslt_xr as mx

from .histories import invented_histories, split
from .jobs import connected, illness, marital, regions
from .measure import Result, seconds

RELEASE = "c2df464"
ROOT = Path(__file__).parent.parent
DENMARK = ROOT.parent / "shared" / "data" / "reference" / "denmark_histories.csv"
#: A job is repeated for about so many seconds, and at least so many times.
SECONDS, REPEATS = 2, 5
#: The most that a job, the jobs' geometric mean, and the first run's compiling may take longer.
MOST, MOST_ON_AVERAGE, MOST_COMPILING = 1.6, 1.3, 1.4

Job = Callable[[], object]


def jobs(small: bool) -> dict[str, Callable[[], Job]]:
    """Give, by name, what makes each job ready."""
    strata, ages, lives = (2, 20, 1000) if small else (32, 100, 1_000_000)

    def table(model: str, durations: int | None, **options: object) -> Job:
        return partial(getattr(mx, model), marital(strata, durations, ages), **options)

    def threads() -> Job:
        lazy = mx.duration_dependent(marital(4 * strata, 16, ages), chunks="auto")
        return partial(lazy.persist, scheduler="threads", num_workers=2)

    def decompose() -> Job:
        pair = marital(2, 16, ages).drop_vars("region")
        return partial(mx.decompose, *pair, origin="never_married", state="married")

    def simulate(kind: str) -> Job:
        rates = mx.example("illness")
        exits = rates.sum("destination")
        schedule = rates if kind == "rate" else (rates / exits * -np.expm1(-exits)).rename(kind)
        return partial(mx.simulate, schedule, lives, origin="healthy", entry_age=50, seed=1)

    def save() -> None:
        with tempfile.TemporaryDirectory() as folder:
            mx.save(
                mx.semi_markov(marital(3 * strata, None, ages), chunks="auto"), f"{folder}/t.nc"
            )

    def measure(name: str, model: str, **options: object) -> Job:
        rates = illness(2 if small else 200, ages // 2)
        other = [1.2 * rates] * (name == "decompose")
        return partial(getattr(mx, name), rates, *other, model=model, **options)

    def exact(name: str) -> Job:
        return partial(mx.continuous_time, illness(2 if small else 200, ages // 2), variables=name)

    def many(model: str, live: int, durations: int | None) -> Job:
        rates = regions(4 if small else live, durations, 20 if durations else 50)
        return partial(getattr(mx, model), rates, entry_age=0, variables=["P", "L", "e"])

    measures = {
        "rewards": {"per_year": {"ill": 1}, "per_move": {("ill", "dead"): 5}, "interest": 0.03},
        "cohort": {"radix": {"healthy": 95, "ill": 5}},
        "ever_reaching": {},
        "decompose": {"origin": "healthy"},
    }
    models = "continuous_time", "duration_dependent", "semi_markov"
    return {
        **{f"Exact `{name}` alone": partial(exact, name) for name in "Pe"},
        **{
            f"`{name}`, `{model}`": partial(measure, name, model, **options)
            for name, options in measures.items()
            for model in models
        },
        **{f"`markov`, {n} regions": partial(many, "markov", n, None) for n in (50, 150, 400)},
        **{f"`{model}`, 150 regions": partial(many, model, 150, 3) for model in models},
        "`semi_markov`, 100 durations": partial(table, "semi_markov", 100),
        "`semi_markov`, age only": partial(table, "semi_markov", None),
        "`markov`, age only": partial(table, "markov", None),
        "`duration_dependent`, 16 durations": partial(table, "duration_dependent", 16),
        "`semi_markov`, `e` alone": partial(table, "semi_markov", 16, variables=["e"]),
        "`duration_dependent`, `e` alone": partial(
            table, "duration_dependent", 16, variables=["e"]
        ),
        "12 connected states": lambda: partial(
            mx.semi_markov, connected(2 if small else 4, 100, ages)
        ),
        "Two dask threads": threads,
        "The job against jact": lambda: partial(
            mx.duration_dependent, illness(2 * strata, 50), variables=["P"]
        ),
        "`decompose`": decompose,
        "Splitting episodes": lambda: partial(
            split, invented_histories(5 * lives).drop(columns="decimal_birth_year")
        ),
        "Simulating from rates": partial(simulate, "rate"),
        "Simulating from probabilities": partial(simulate, "probability"),
        "Saving 0.9 GB": lambda: save,
    }


def serve() -> None:
    """Run the job named on each line of the input, and print its seconds."""
    warnings.simplefilter("ignore")
    ready = cache(lambda name: jobs(small=False)[name]())
    for line in sys.stdin:
        print(seconds(ready(line.strip())), flush=True)


class Version:
    """A folder that holds the package, the benchmarks and the release's examples."""

    def __init__(self, folder: Path, is_release: bool) -> None:
        self.folder = folder
        folder.mkdir()
        wanted = ["examples", *["mslt_xr"] * is_release]
        archive = subprocess.check_output(["git", "archive", RELEASE, *wanted], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        for name in {"benchmarks", "mslt_xr"} - {*wanted}:
            shutil.copytree(ROOT / name, folder / name, ignore=lambda *_: ["__pycache__"])
        compileall.compile_dir(folder, quiet=1)

    def python(self, *arguments: object, is_first: bool = False) -> float:
        """Time a new process. The first finds no kernels compiled."""
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"PYTHONPATH": str(self.folder)}
            environment |= {"NUMBA_CACHE_DIR": empty} if is_first else {}
            command = [sys.executable, *map(str, arguments)]
            where = {"cwd": self.folder, "env": environment}
            return seconds(
                partial(subprocess.run, command, check=True, capture_output=True, **where)
            )

    @contextmanager
    def serving(self, name: str) -> Iterator[Callable[[], float]]:
        command = [sys.executable, "-c", "from benchmarks.release import serve; serve()"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=self.folder, **pipes) as process:

            def timed() -> float:
                print(name, file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield timed


def medians(ours: Callable[[], float], theirs: Callable[[], float]) -> tuple[float, float]:
    times = [(ours(), theirs())]  # to warm them
    while len(times) <= REPEATS or np.sum(times[1:]) < SECONDS:
        times.append((ours(), theirs()))
    now, then = map(statistics.median, zip(*times[1:], strict=True))
    return now, then


def compared(name: str, now: float, then: float, most: float = MOST) -> Result:
    measured = f"{now / then:.2f} times {RELEASE} ({now * 1e3:,.0f} against {then * 1e3:,.0f} ms)"
    return Result(name, measured, f"at most {most}", now <= most * then)


def run(small: bool = False) -> Iterator[Result]:
    if small:
        yield from (Result(name, f"{seconds(job()):.2f} s") for name, job in jobs(small).items())
        return
    if subprocess.run(["git", "cat-file", "-e", RELEASE], cwd=ROOT, capture_output=True).returncode:
        yield Result("Against the last release", "not run: it needs a clone with the history")
        return
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = Version(Path(folder, "now"), False), Version(Path(folder, "then"), True)
        times = {}
        for name in jobs(small):
            with ours.serving(name) as now, theirs.serving(name) as then:
                times[name] = medians(now, then)
            yield compared(name, *times[name])

        build = "-m", "mslt_xr", "build", "examples/belgium_1970.csv", "-o", "table.nc"
        programs = {"The command's later runs": build}
        if DENMARK.exists():
            programs["The Danish example"] = "examples/denmark.py", DENMARK
        for name, arguments in programs.items():
            times[name] = medians(*(partial(own.python, *arguments) for own in (ours, theirs)))
            yield compared(name, *times[name])
        mean = statistics.geometric_mean(now / then for now, then in times.values())
        target = f"at most {MOST_ON_AVERAGE}"
        yield Result("Their geometric mean", f"{mean:.2f}", target, mean <= MOST_ON_AVERAGE)

        first = medians(*(partial(own.python, *build, is_first=True) for own in (ours, theirs)))
        compiling = np.subtract(first, times["The command's later runs"])
        yield compared("The first run's compiling", *compiling, MOST_COMPILING)
