"""The error and the warnings, and the wording that messages share."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Collection, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from .remedies import Remedy, Speller, in_python


class Message(Exception):
    """What an error or a warning says: a `place`, a `cause` and a `remedy`.

    The place and the cause are plain text, and may hold the user's own labels. The remedy and the
    arguments after it make a `Remedy`.
    """

    def __init__(
        self, cause: str, remedy: str | Remedy = "", /, *parts: Any, place: str = "", **values: Any
    ) -> None:
        self.place, self.cause = place, cause
        self.remedy = remedy if isinstance(remedy, Remedy) else Remedy(remedy, *parts, **values)
        super().__init__(self.spelt(in_python))

    def spelt(self, spell: Speller) -> str:
        """Write the whole message, for those who type Python or for those who type commands."""
        where = f"{self.place}: " if self.place else ""
        return f"{where}{self.cause} {self.remedy.spelt(spell)}".rstrip()


class InputError(Message, ValueError):
    """Bad input. The attributes `place`, `cause` and `remedy` hold the parts of the message."""


class InputWarning(Message, UserWarning):
    """A doubt about the input. It has the same attributes as an `InputError`."""


class AccuracyWarning(Message, UserWarning):
    """A doubt about the method. It has the same attributes as an `InputError`."""


def warn(cause: str, remedy: str | Remedy = "", /, *parts: Any, **values: Any) -> None:
    """Give an `InputWarning`."""
    warn_at_users_line(InputWarning(cause, remedy, *parts, **values))


def warn_of_accuracy(cause: str, remedy: str | Remedy = "", /, *parts: Any, **values: Any) -> None:
    """Give an `AccuracyWarning`."""
    warn_at_users_line(AccuracyWarning(cause, remedy, *parts, **values))


def warn_at_users_line(warning: Warning) -> None:
    """Warn at the user's own line. Python shows a message once a line, so each call is told."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("mslt_xr."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def first_bad(bad: Any) -> int | None:
    """Find the first row that is to be refused, if any is. The position is in the flat array."""
    rows = np.flatnonzero(bad)
    return int(rows[0]) if len(rows) else None


def show(label: Any) -> str:
    """Write a label or value as a user would type it."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, np.generic):
        label = label.item()
    return f"{label:.7g}" if isinstance(label, float) else repr(label)


def listing(labels: Iterable[Any], most: int = 12) -> str:
    """Write the first few labels, and count the rest."""
    labels = list(labels)
    rest = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(show(label) for label in labels[:most]) + rest


def in_stratum(labels: Mapping[Any, Any]) -> str:
    """Write `` (region='North', sex='F')``, or nothing where there are no strata."""
    pairs = ", ".join(f"{name}={show(label)}" for name, label in labels.items())
    return f" ({pairs})" if pairs else ""


def check_choice(what: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of the choices, and suggest the nearest."""
    if np.ndim(value) == 0 and any(value == choice for choice in choices):
        return
    near = difflib.get_close_matches(str(value), [c for c in choices if isinstance(c, str)], n=1)
    hint = Remedy("Did you mean {}?", show(near[0])) if near else ""
    raise InputError(f"Unknown {what} {show(value)}; choose from {listing(choices)}.", hint)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"docx": "python-docx"}.get(module, module.partition(".")[0])
        raise ImportError(
            f"This needs {package}, which comes with mslt_xr's '{extra}' extra. Run: pip install "
            f'{package} (or, in a checkout, pip install ".[{extra}]")'
        ) from error
