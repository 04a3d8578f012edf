"""The flags that several jobs share, and reading their values from text."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

_MOST_IN_A_RANGE = 100_000


def years(text: str) -> float:
    return float(_fraction(text))


def _fraction(text: str) -> Fraction:
    try:
        return Fraction(text)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{text!r} is not a number such as 0.25 or 1/12") from None


def label(text: str) -> Any:
    """Read a label as the readers would: a number if it is one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def items(texts: Iterable[str]) -> list[str]:
    """Split values that were given with commas, or by repeating a flag."""
    return [item.strip() for text in texts for item in text.split(",") if item.strip()]


def numbers(text: str) -> list[float]:
    """Read numbers and ranges, with commas between them. ``50:60:5`` is 50, 55 and 60."""
    found: list[float] = []
    for item in items([text]):
        if ":" not in item:
            found.append(float(item) if item == "inf" else years(item))
            continue
        first, last, step, *rest = [*map(_fraction, item.split(":")), Fraction(1)]
        if len(rest) > 1 or step <= 0 or not 0 <= (last - first) / step <= _MOST_IN_A_RANGE:
            raise ValueError(f"{item!r} is not a range such as 50:100 or 50:100:5")
        found += [float(first + n * step) for n in range((last - first) // step + 1)]
    return found


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{text!r} has no '='")
    return name, value


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Keep the flags that were typed."""
    return {name: value for name, value in flags.items() if value is not None and value != ()}


def take(flags: dict[str, Any], *names: str) -> dict[str, Any]:
    """Take some flags out of `flags`, and give those that were typed."""
    return given({name: flags.pop(name, None) for name in names})


def together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make one decorator of several, which keeps their order in the help."""

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def flag(names: str, metavar: str, text: str, kind: Any = None, **more: Any) -> Any:
    """Declare a flag that takes a value, which the function `kind` reads."""
    return click.option(*names.split(), metavar=metavar, help=text, type=kind, **more)


def switch(name: str, text: str, default: Any = False) -> Any:
    return click.option(name, is_flag=True, default=default, help=text)


def output(text: str) -> Any:
    return click.option("-o", "--output", type=click.Path(path_type=Path), required=True, help=text)


source = click.argument("source", metavar="INPUT", type=click.Path(path_type=Path))
archive = click.argument("archive", type=click.Path(path_type=Path))
select = flag("--select selection", "NAME=LABEL", "Such as sex=F. Repeatable.", pair, multiple=True)
sheet = together(
    flag("--column", "HEADER=NAME", "Names a column; HEADER= ignores it.", pair, multiple=True),
    flag("--sheet", "NAME", "The worksheet to read."),
    flag("--decimal", "MARK", "The decimal mark, if it is unclear."),
    flag("--encoding", "NAME", "The code page, if it is unclear."),
)
target = flag("--target", "FILE", "An official life table to calibrate the deaths to.", Path)
compression = flag("--compression", "NAME", "zlib or zstd. By default none.")


def sheet_options(flags: dict[str, Any]) -> dict[str, Any]:
    """Take the flags of `sheet` out of `flags`, as the readers' options."""
    columns = {header: name or None for header, name in flags.pop("column", ())}
    return take(flags, "sheet", "decimal", "encoding") | {"columns": columns or None}
