"""Run a page of the manual. As a script, redraw the figures: python -m tests.manual.pages"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile

import matplotlib
from click.testing import CliRunner

from mslt_xr.cli.commands import commands
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """List the language and the text of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def figures(page):
    targets = re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text(encoding="utf-8"))
    return [page.parent / target for target in targets]


def run(page):
    """Run the page in the current folder, and pair each output shown with the one printed."""
    matplotlib.use("Agg")
    names, outputs, previous = {}, [], None
    for language, code in blocks(page):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, str(page), "exec"), names)
        elif language == "text" and previous == "python":
            outputs.append((code, printed.getvalue()))
        elif language == "sh":
            for line in re.findall(r"^mslt-xr (.*)", code.replace("\\\n", ""), re.M):
                result = CliRunner().invoke(commands, shlex.split(line, comments=True))
                assert result.exit_code == 0, f"{line}\n{result.output}"
        previous = language
    return outputs


def redraw(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run(page)
        for figure in figures(page):
            shutil.copy(figure.name, figure)


if __name__ == "__main__":
    matplotlib.rcParams["savefig.dpi"] = 110
    for illustrated in filter(figures, PAGES):
        redraw(illustrated)
