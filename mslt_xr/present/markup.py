"""HTML and LaTeX, in which every label stays text."""

import re
from functools import cache
from operator import call
from typing import Any

from ..plot.parts.words import printable, text_of
from .text_table import TextTable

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
#: In points: 15 cm of text, a letter in small type, and the space between two columns.
_WIDTH, _LETTER, _GAP = 430, 4.4, 8
#: A table of more points than this, so measured, would not fit an article's text at full size.
_NARROW = 290
_SMALL = r"\small\setlength{\tabcolsep}{4pt}"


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


def latex(grid: TextTable, caption: str) -> str:
    r"""Write a table for ``\input``. A long one needs the package longtable, and no other does."""
    title = [f"\\caption{{{_escaped(caption)}}}"] if caption else []
    parts = grid.in_parts(_widths(grid), _WIDTH)
    is_long = len(parts) * len(grid.body) > _PAGE
    lines: list[str] = []
    for part in parts:
        if is_long:
            lines += _longtable(part, [] if lines else title)
        else:
            lines += [r"\par\medskip", *_tabular(part)] if lines else _tabular(part)
    if sum(_widths(grid)) > _NARROW:
        lines = [r"\begingroup" + _SMALL, *lines, r"\endgroup"]
    if is_long:
        lines = [r"% Needs \usepackage{longtable}", *lines]
    elif title:
        lines = [r"\begin{table}", r"\centering", *title, r"\smallskip", *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"


def _widths(grid: TextTable) -> list[float]:
    columns = zip(*grid.head, *grid.body, strict=True)
    return [_LETTER * max(map(len, column)) + _GAP for column in columns]


def _tabular(grid: TextTable) -> list[str]:
    begin = f"\\begin{{tabular}}{{{_layout(grid)}}}"
    return [begin, *_head(grid), *_body(grid), r"\hline", r"\end{tabular}"]


def _longtable(grid: TextTable, title: list[str]) -> list[str]:
    return [
        f"\\begin{{longtable}}{{{_layout(grid)}}}",
        *(line + r" \\" for line in title),
        *[*_head(grid), r"\endfirsthead", *_head(grid), r"\endhead", r"\hline", r"\endfoot"],
        *_body(grid),
        r"\end{longtable}",
    ]


def _layout(grid: TextTable) -> str:
    return "".join("l" if words else "r" for words in grid.prose)


def _head(grid: TextTable) -> list[str]:
    rows = [_row(map(_spanning, grid.spans(level))) for level in range(len(grid.head))]
    return [r"\hline", *rows, r"\hline"]


def _body(grid: TextTable) -> list[str]:
    writers = [_escaped if words else _number for words in grid.prose]
    return [_row(map(call, writers, row)) for row in grid.body]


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
