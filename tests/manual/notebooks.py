"""Make a notebook of each guide. As a script, write them: python -m tests.manual.notebooks"""

import ast
import json
import os
import re
from pathlib import Path

from tests.support import ROOT

GUIDES = sorted((ROOT / "docs" / "guides").glob("*.md"))
FOLDER = ROOT / "examples"

INSTALLING = """\
This notebook is made from [the manual's guide](../docs/guides/{name}). It writes its files into the
current folder. If mslt_xr is not installed, first run `%pip install "mslt-xr[all] @ git+URL"`, with
the repository's address in place of `URL`."""
#: What is printed because it is text already. All else is displayed, so that tables are HTML.
TEXT = re.compile(r"""^f?['"]|\.(to_string|format|join)\(|\.attrs\[""")


def path_of(guide):
    return FOLDER / f"{guide.stem}.ipynb"


def prose(text, guide):
    """Leave out the figures, which the cells draw, and let the links start from the notebook."""

    def link(match):
        target = os.path.relpath(guide.parent / (match[1] or guide.name), FOLDER)
        return f"]({Path(target).as_posix()}"

    text = re.sub(r"^!\[.*\n+", "", text, flags=re.M)
    return re.sub(r"\]\((?!http)([^)#]*)", link, text)


def python(code):
    lines = code.splitlines()
    for statement in ast.parse(code).body:
        match statement:
            case ast.Expr(ast.Call(ast.Name("print"), [shown], [])):
                if not TEXT.search(ast.unparse(shown)):
                    at = statement.lineno - 1
                    lines[at] = lines[at].replace("print", "display", 1)
    # Without a semicolon, the cell would list the figure's axes.
    if ast.unparse(statement).startswith("mx.plot."):
        at, end = statement.end_lineno - 1, statement.end_col_offset
        lines[at] = (lines[at].encode()[:end] + b";" + lines[at].encode()[end:]).decode()
    return "\n".join(lines)


def cells(guide):
    """Give the kind and the text of each cell. The output that the guide shows is left out."""
    title, _, text = guide.read_text(encoding="utf-8").partition("\n")
    yield "markdown", f"{title}\n\n{INSTALLING.format(name=guide.name)}"
    previous = None
    for block in re.split(r"^(```\w+\n.*?^```)", text, flags=re.M | re.S):
        fenced = re.fullmatch(r"```(\w+)\n(.*)```", block, re.S)
        language, code = fenced.groups() if fenced else (None, None)
        if language == "python":
            yield "code", python(code)
        elif language == "sh":
            yield "code", re.sub(r"^(?=.)", "!", code, flags=re.M)
        elif (language, previous) != ("text", "python"):
            yield "markdown", prose(block, guide)
        previous = language or previous


def notebook(guide):
    made = []
    for kind, text in cells(guide):
        if lines := text.strip().splitlines(keepends=True):
            cell = {"cell_type": kind, "id": f"cell-{len(made)}", "metadata": {}, "source": lines}
            made.append(cell | ({"execution_count": None, "outputs": []} if kind == "code" else {}))
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    whole = {"cells": made, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for source in GUIDES:
        path_of(source).write_text(notebook(source), encoding="utf-8", newline="\n")
