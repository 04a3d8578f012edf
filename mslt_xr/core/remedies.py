"""The way out of an error, held as data so that Python and the command can each spell it."""

import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from string import Formatter
from typing import Any


@dataclass(frozen=True)
class Option:
    """An option to pass. With the value ``...`` it is only named."""

    name: str
    value: Any = ...


@dataclass(frozen=True)
class Function:
    """A public function to call."""

    name: str


@dataclass(frozen=True)
class Code:
    """Any other Python to type, and the words for it in the command, if it has any."""

    python: str
    command: str | None = None

    def __repr__(self) -> str:
        return self.python


Speller = Callable[[Option | Function | Code], str]


class Remedy:
    """Advice, from a template of our own words.

    ``Remedy("Pass {missing} or {sheet}, use {fit_rates()}, or drop {}.", label, missing="zero")``
    names an option with a value, an option alone, a function and a part. A part is plain text, an
    `Option`, some `Code` or another `Remedy`. The user's own text must be a part or a value, never
    the template, so that it stays as it is.
    """

    def __init__(self, template: str, /, *parts: Any, **values: Any) -> None:
        self.parts: list[Any] = []
        in_turn = iter(parts)
        for words, field, _, _ in Formatter().parse(template):
            self.parts.append(words)
            if field == "":
                part = next(in_turn)
                self.parts += part.parts if isinstance(part, Remedy) else [part]
            elif field and field.endswith("()"):
                self.parts.append(Function(field.removesuffix("()")))
            elif field:
                self.parts.append(Option(field, values.get(field, ...)))

    @property
    def options(self) -> dict[str, Any]:
        """The options that it advises, with their values."""
        advised = [part for part in self.parts if isinstance(part, Option)]
        return {option.name: option.value for option in advised if option.value is not ...}

    def spelt(self, spell: Speller) -> str:
        typed = Option | Function | Code
        return "".join(spell(part) if isinstance(part, typed) else str(part) for part in self.parts)

    def __str__(self) -> str:
        return self.spelt(in_python)

    def __repr__(self) -> str:
        return f"<Remedy: {self}>"


def in_python(part: Option | Function | Code) -> str:
    """Spell a part of a remedy as it is typed in Python."""
    if isinstance(part, Code):
        return part.python
    if isinstance(part, Function):
        return part.name
    return f"{part.name}=" if part.value is ... else f"{part.name}={_literal(part.value)}"


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{key!r}: {'...' if item is ... else repr(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, str) and value.isidentifier():
        return f'"{value}"'
    return repr(value)


def typed(*words: Any) -> str:
    """Write words so that they can be pasted into sh, cmd and PowerShell alike."""
    return " ".join(_quoted(as_text(word)) for word in words)


def _quoted(word: str) -> str:
    is_windows = sys.platform == "win32"
    if re.fullmatch(r"[\w.:=+/\\-]+" if is_windows else r"[\w.:=+/-]+", word):
        return word
    if not set(word) & set('"$`!\\'):
        return f'"{word}"'
    # These shells have no quoting of such signs in common.
    return subprocess.list2cmdline([word]) if is_windows else shlex.quote(word)


def as_text(value: Any) -> str:
    """Write a value as a flag takes it."""
    if isinstance(value, Code):
        return value.python if value.command is None else value.command
    if isinstance(value, range) and value:
        return f"{value[0]}:{value[-1]}" + (f":{value.step}" if value.step != 1 else "")
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(as_text, value))
    return "" if value is None else "..." if value is ... else str(value)
