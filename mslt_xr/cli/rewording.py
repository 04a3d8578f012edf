"""Rewording the library's advice for the command: ``missing="zero"`` becomes ``--missing zero``."""

import ast
import re
import shlex
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import click

_MOST_ALIKE = 3

_QUOTED = r"""'[^']*'|"[^"]*\""""


def _bracketed(depth: int) -> str:
    inner = f"|{_bracketed(depth - 1)}" if depth else ""
    return rf"""[(\[{{](?:{_QUOTED}|[^()\[\]{{}}'"]{inner})*[)\]}}]"""


_BRACKETS = _bracketed(3)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?:/\d+)?"
_VALUE = rf"{_QUOTED}|{_BRACKETS}|{_NUMBER}|True|False|None|\.\.\."

#: Calls that one flag stands for.
_CALLS = {
    r"\.fillna\(0\)": 'missing="zero"',
    r'(?:mx\.)?to_rates\(counts, (missing="zero")\)': r"\1",
    r"(?:mx\.)?to_rates(?:\(\w+\))?": "--to-rates",
    rf"\.drop_sel\(origin=({_VALUE})\)": r"absorbing=\1",
    rf"(?:counts)?\.rename\(({_BRACKETS})\)": r"columns=\1",
    r"with \.isel\(age=slice\(-1\)\)": "of the file",
    r", here or in mx\.as_schedule| as for count_histories": "",
    r" In an array, put .*? in the place of the 1\.": "",
    r"command or call of save": "command",
    r"use life_table or ": "use ",
    r'continuous_time \(in a measure, (model="continuous_time")\)': r"\1",
    r"\b([Uu]se) (continuous_time|markov|semi_markov|duration_dependent)\b": r"\1 --model \2",
    r" and read it with chunks=": "",
    r'\bsex=(?="|\{| only)': "infant_sex=",
    r"If it holds rates, read it with read_rates": "If it holds rates, use mslt-xr build",
    r"Open it with xarray.open_dataset, or with read_rates": "Use mslt-xr build",
    rf"mx\.as_schedule\(schedule\.assign_coords\(duration=(.*)\), step=({_VALUE})\)": (
        r"the durations \1 in the file, with covers=\2"
    ),
    rf"(?:mx\.)?as_schedule\(\w+, ((?:\w+=(?:{_VALUE})(?:, )?)+)\)": r"\1",
}
_FUNCTIONS = {
    "read_rates": "--kind rates",
    "read_probabilities": "--kind probabilities",
    "read_counts": "--kind counts",
    "read_histories": "mslt-xr fit --kind histories",
    "count_histories": "mslt-xr fit --kind histories",
    "fit_rates": "mslt-xr fit",
    "fit_panel": "mslt-xr fit --kind panel",
    "fit_visits": "mslt-xr fit --kind visits",
    "check_histories": "check_histories, in Python,",
}
#: Options whose flags are spelt otherwise.
_FLAGS = {"columns": "--column", "moves": "--move", "sets": "--set"}
_SWITCHES = {
    ("open_ended", "False"): "--closed",
    ("weights", "False"): "--unweighted",
    ("chunks", '"auto"'): "--chunks",
}
_PARTS = re.compile(
    # The user's own labels, in quotes or as a stratum, stay as they are.
    rf"(?<![\w=])(?:{_QUOTED})(?!\w)|(?<!\S)(?=\([^=()]+=){_BRACKETS}"
    rf"|(?P<python>(?:mx|schedule)?\.(?:tabulate|assign_coords|i?sel){_BRACKETS})"
    rf"|(?<![\w./-])(?P<option>[a-z_]+)=(?P<value>{_VALUE})?(?!\w)"
    rf"|(?<![\w/-])(?:mx\.)?(?P<function>{'|'.join(_FUNCTIONS)})(?![\w/]|\.\w)"
)


class WarningPrinter:
    """Prints each warning once, and only the first few of those that each block may raise anew."""

    def __init__(self, flags: Collection[str]) -> None:
        self._flags = flags
        self._by_wording: dict[str, set[str]] = defaultdict(set)

    def show(self, message: Any, *_: Any, **__: Any) -> None:
        text = in_flags(str(message), self._flags)
        alike = self._by_wording[re.sub(rf"{_QUOTED}|{_NUMBER}", "", text)]
        if text not in alike and len(alike) < _MOST_ALIKE:
            click.echo(f"Warning: {text}", err=True)
        alike.add(text)

    def close(self) -> None:
        if rest := sum(max(len(alike) - _MOST_ALIKE, 0) for alike in self._by_wording.values()):
            click.echo(
                f"Warning: {rest:,} more like those, with other labels or numbers.", err=True
            )


def in_flags(message: str, flags: Collection[str]) -> str:
    """Write the options and functions in a message as `flags` and commands."""
    # Beside as_schedule, a step is the one that probabilities cover, and not the model's.
    names = _FLAGS | (
        {"step": "--covers"} if re.search(r"as_schedule\(\w+, step=", message) else {}
    )
    for call, option in _CALLS.items():
        message = re.sub(call, option, message)

    def reword(match: re.Match[str]) -> str:
        if match["function"]:
            return _FUNCTIONS[match["function"]]
        if match["python"]:
            return f"{match[0]} in Python"
        option, value = match["option"], match["value"]
        flag = names.get(option, f"--{str(option).replace('_', '-')}")
        if flag not in flags:
            return match[0]
        if (option, value) in _SWITCHES:
            return _SWITCHES[option, value]
        if value in (None, "True", "..."):
            return flag
        try:
            return _typed(flag, _literal(ast.parse(value, mode="eval").body))
        except (SyntaxError, ValueError):
            return flag

    return _PARTS.sub(reword, message)


def _literal(node: ast.expr) -> Any:
    """Read a value in a message. Numbers become text, and a range is written as in a flag."""
    if isinstance(node, ast.Dict):
        pairs = zip(node.keys, node.values, strict=True)
        return {_literal(key): _literal(value) for key, value in pairs if key is not None}
    if isinstance(node, ast.List):
        return [_literal(item) for item in node.elts]
    if isinstance(node, ast.Tuple):
        return tuple(_literal(item) for item in node.elts)
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "range":
        span = range(*map(ast.literal_eval, node.args))
        return f"{span.start}:{span[-1]}" + f":{span.step}" * (span.step != 1)
    if isinstance(node, ast.BinOp):
        return ast.unparse(node).replace(" ", "")
    value = ast.literal_eval(node)
    return {None: "", ...: "..."}.get(value, str(value))


def _typed(flag: str, value: Any) -> str:
    """Write a flag with its value, as it would be typed in a shell."""
    if flag == "--share" and isinstance(value, tuple):
        return f"{flag} {'/'.join(value)}"
    if flag == "--formula" and isinstance(value, dict):
        return " ".join(shlex.join(["--move-formula", *move, text]) for move, text in value.items())
    if isinstance(value, dict) and value:
        return " ".join(shlex.join([flag, f"{key}={_joined(v)}"]) for key, v in value.items())
    if isinstance(value, list) and value and all(isinstance(item, tuple) for item in value):
        return " ".join(shlex.join([flag, *move]) for move in value)
    return shlex.join([flag, _joined(value)])


def _joined(value: Any) -> str:
    return value if isinstance(value, str) else ",".join(map(_joined, value))
