"""The ``mslt-xr`` command. The heavy imports wait until a job needs them."""

import gc
import io
import signal
import sys
import warnings
from contextlib import closing
from typing import Any

import click

from .. import __version__
from ..core.errors import InputError
from .build import build
from .files import example, join
from .fit import fit
from .messages import WarningPrinter, worded
from .project import project
from .results import export, plot, report, show
from .standardise import standardise
from .value import value

_JOBS = [example, fit, build, standardise, project, value, join, show, export, plot, report]


class _Commands(click.Group):
    """Turns what a user can put right into a message and an exit status of 1."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, context: click.Context) -> Any:
        printer = WarningPrinter()
        with warnings.catch_warnings(), closing(printer):
            warnings.showwarning = printer.show
            try:
                return super().invoke(context)
            except BrokenPipeError:
                raise
            except (InputError, OSError, ImportError) as error:
                raise click.ClickException(worded(error)) from error
            except MemoryError as error:
                raise click.ClickException("Out of memory. Use smaller --chunks.") from error


@click.group(
    cls=_Commands, commands=_JOBS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__)
def commands() -> None:
    """Multistate life tables by age and time in state.

    \b
    From a survey to expectancies with intervals:
      mslt-xr fit survey.csv --formula "age + sex" -o fit.nc
      mslt-xr build fit.nc --entry-age 65 --draws 200 -o table.nc
      mslt-xr report table.nc -o report.html
    """


def main() -> None:
    """Run the command. Being told to stop, as a batch system does, cleans up like Ctrl-C."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label need not fit the terminal's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    # The imports make millions of lasting objects. Searching them for cycles, now or at exit,
    # would take a fifth of a short run.
    gc.set_threshold(200_000)
    try:
        commands(windows_expand_args=False)  # or click would take "age*sex" for files' names
    finally:
        gc.freeze()
