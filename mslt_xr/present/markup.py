"""HTML and LaTeX, in which every label stays text."""

import re
from functools import cache
from operator import call
from typing import Any

from ..plot.parts.words import printable, text_of
from .grid import Grid

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{RIGHTWARDS ARROW}": r"$\rightarrow$",
    "\N{MINUS SIGN}": "$-$",
    "\N{NARROW NO-BREAK SPACE}": r"\,",
}
#: A table of more rows than this runs over pages.
_PAGE = 40


def html(template: str, **values: Any) -> str:
    """Fill one of the templates beside this file."""
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["text"] = text_of
    return environment


def latex(grid: Grid, caption: str) -> str:
    """Write a table for ``\\input``. A long one needs the package longtable, and no other does."""
    layout = "".join("l" if words else "r" for words in grid.prose)
    head = [_row(map(_spanning, grid.spans(level))) for level in range(len(grid.head))]
    writers = [_escaped if words else _number for words in grid.prose]
    body = [_row(map(call, writers, row)) for row in grid.body]
    title = [f"\\caption{{{_escaped(caption)}}}"] if caption else []
    if len(body) > _PAGE:
        repeated = [r"\hline", *head, r"\hline"]
        lines = [
            r"% Needs \usepackage{longtable}",
            f"\\begin{{longtable}}{{{layout}}}",
            *(line + r" \\" for line in title),
            *[*repeated, r"\endfirsthead", *repeated, r"\endhead", r"\hline", r"\endfoot"],
            *body,
            r"\end{longtable}",
        ]
    else:
        lines = [f"\\begin{{tabular}}{{{layout}}}", r"\hline", *head, r"\hline", *body]
        lines += [r"\hline", r"\end{tabular}"]
        if title:
            lines = [r"\begin{table}", r"\centering", *title, r"\smallskip", *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"


def _row(cells: Any) -> str:
    return " & ".join(cells) + r" \\"


def _spanning(header: tuple[str, int]) -> str:
    text, columns = _escaped(header[0]), header[1]
    return text if columns == 1 else f"\\multicolumn{{{columns}}}{{c}}{{{text}}}"


def _number(text: str) -> str:
    return r"$\infty$" if text == "inf" else re.sub(r"(^|[ (])-(?=\d)", r"\1$-$", _escaped(text))


def _escaped(text: str) -> str:
    text = "".join(_LATEX.get(letter, letter) for letter in printable(text.replace("\n", " ")))
    return re.sub(r"([-',])(?=\1)", r"\1{}", text)  # doubled, these would join into one sign
