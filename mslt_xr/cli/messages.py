"""Errors and warnings as the command prints them: the option ``missing`` is ``--missing``."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import click

from ..core.errors import Message
from ..core.remedies import Code, Function, Option, as_text, in_python, typed
from ..core.schema import MODELS

_MOST_ALIKE = 3

_FUNCTIONS = {
    **{model: f"--model {model}" for model in (*MODELS, "birth_death", "ordinary_table")},
    **{f"read_{kind}": f"--kind {kind}" for kind in ("rates", "probabilities", "counts")},
    **{f"fit_{kind}": f"mslt-xr fit --kind {kind}" for kind in ("panel", "visits")},
    **dict.fromkeys(["read_histories", "count_histories"], "mslt-xr fit --kind histories"),
    "fit_rates": "mslt-xr fit",
    "standardise": "mslt-xr standardise",
    "export": "mslt-xr export",
    "to_rates": "--to-rates",
    "cohort": "--cohort",
}
#: Options whose flags are spelt otherwise, and flags that stand for the value False.
_FLAGS = {"columns": "--column", "moves": "--move", "sets": "--set", "sex": "--infant-sex"}
_IF_FALSE = {"open_ended": "--closed", "weights": "--unweighted", "overdispersed": "--poisson"}


class WarningPrinter:
    """Prints each warning once, and only the first few of those that each block may raise anew."""

    def __init__(self) -> None:
        self._by_wording: dict[tuple[str, ...], set[str]] = defaultdict(set)

    def show(self, message: Any, *_: Any, **__: Any) -> None:
        text = worded(message)
        alike = self._by_wording[tuple(filter(str.isalpha, text.split()))]
        if text not in alike and len(alike) < _MOST_ALIKE:
            click.echo(f"Warning: {text}", err=True)
        alike.add(text)

    def close(self) -> None:
        if rest := sum(max(len(alike) - _MOST_ALIKE, 0) for alike in self._by_wording.values()):
            click.echo(f"Warning: {rest:,} more like those, with other labels.", err=True)


def worded(error: Exception) -> str:
    """Write an error or a warning. An `OSError` may carry one of our messages."""
    ours = [message for message in (error, *error.args) if isinstance(message, Message)]
    return ours[0].spelt(in_command) if ours else str(error)


def in_command(part: Option | Function | Code) -> str:
    """Spell a part of a remedy as flags or a job, or say that it takes Python."""
    if isinstance(part, Code):
        words = part.command
    else:
        words = _FUNCTIONS.get(part.name) if isinstance(part, Function) else _as_flags(part)
    return f"{in_python(part)} (in Python)" if words is None else words


def _as_flags(option: Option) -> str | None:
    from .commands import commands

    name, value = option.name, option.value
    flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
    if not any(flag in known.opts for job in commands.commands.values() for known in job.params):
        return None
    if value is False:
        return _IF_FALSE.get(name)
    if value is ... or value is True or (name == "chunks" and value == "auto"):
        return flag
    if name == "share":
        return f"{flag} {value[0]}/{value[1]}"
    if name == "formula" and isinstance(value, Mapping):
        return " ".join(typed("--move-formula", *move, terms) for move, terms in value.items())
    if name == "shared":
        return " ".join(typed(flag, term, *move) for term, moves in value.items() for move in moves)
    if name == "prior" and isinstance(key := next(iter(value)), tuple):
        return typed("--move-prior", *key[0], f"{key[1]}={as_text(value[key])}")
    if isinstance(value, Mapping) and value:
        return " ".join(typed(flag, f"{key}={as_text(item)}") for key, item in value.items())
    if isinstance(value, list) and value and all(isinstance(move, tuple) for move in value):
        return " ".join(typed(flag, *move) for move in value)
    # Windows PowerShell drops an empty pair of quotes.
    return typed(flag, value) if as_text(value) else f"{flag}="
