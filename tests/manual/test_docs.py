"""The code in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
import sys
import types
from contextlib import contextmanager

import matplotlib
import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import mslt_xr as mx
from mslt_xr.cli.cluster import connect
from mslt_xr.cli.commands import commands
from mslt_xr.core.schema import VARIABLES
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(mx.__path__, "mslt_xr.")]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@contextmanager
def local_stand_in(**job_options):
    with connect(1, None) as client:
        yield client.scheduler.address


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_and_links(page, monkeypatch):
    jobqueue = types.SimpleNamespace(SLURMCluster=local_stand_in)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", jobqueue)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in re.findall(r"^mslt-xr (.*)", code, re.M):
            result = CliRunner().invoke(commands, shlex.split(line, comments=True))
            assert result.exit_code == 0, f"{line}\n{result.output}"
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in MODULES:
        for example in doctest.DocTestFinder().find(
            importlib.import_module(name), globs={"mx": mx}
        ):
            runner.run(example)
            plt.close("all")
    assert runner.tries > 50
    assert not runner.failures


def test_the_manual_names_everything_public():
    def read(name):
        return (ROOT / "docs" / name).read_text(encoding="utf-8")

    assert [name for name in mx.__all__ if f"`{name}" not in read("api.md")] == []
    assert [name for name in VARIABLES if f"| `{name}` |" not in read("tables.md")] == []
    flags = [
        flag for command in commands.commands.values() for p in command.params for flag in p.opts
    ]
    assert [
        flag for flag in flags if flag.startswith("--") and flag not in read("command.md")
    ] == []


def test_the_tests_that_the_validation_page_cites_exist():
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))
    cited = re.findall(r"`(test_\w+)`", (ROOT / "docs/validation.md").read_text(encoding="utf-8"))
    assert cited
    assert [name for name in cited if f"def {name}(" not in sources] == []
