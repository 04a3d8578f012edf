"""Run the benchmarks named, or all, and print a Markdown table. Exits with 1 on a missed target."""

import os

# The yardsticks are for one core. This has to be set before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import importlib
import warnings

import click

from . import NAMES


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
def main(names: tuple[str, ...]) -> None:
    print("| Job | Measured | Target | Met |\n| --- | --- | --- | --- |")
    # The jobs' invented rates are steep, and some run to great ages.
    # The checks for that are timed, but their warnings are not shown.
    warnings.filterwarnings("ignore", ".* is an approximation|Ages run to")
    missed = False
    for name in names or NAMES:
        for job, measured, target, met in importlib.import_module(f"benchmarks.{name}").run():
            verdict = "" if met is None else "yes" if met else "NO"
            print(f"| {job} | {measured} | {target} | {verdict} |", flush=True)
            missed |= verdict == "NO"
    raise SystemExit(missed)


if __name__ == "__main__":
    main()
