"""The code in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import shutil
import sys
import types
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import mslt_xr as mx
from mslt_xr.cli.cluster import connect
from mslt_xr.cli.commands import commands
from mslt_xr.core.schema import VARIABLES
from tests.manual.pages import PAGES, blocks, figures, run
from tests.support import ROOT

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


NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def assert_same_output(shown, printed):
    """Allow one unit in the last digit shown, since platforms can round differently."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for expected, actual in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        unit = 10.0 ** -len(expected.partition(".")[2])
        assert float(actual) == pytest.approx(float(expected), abs=1.01 * unit), printed


@each_page
@pytest.mark.filterwarnings("error::UserWarning")  # also those that other tests ignore
def test_a_pages_code_gives_what_it_shows(page, monkeypatch):
    jobqueue = types.SimpleNamespace(SLURMCluster=local_stand_in)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", jobqueue)
    for shown, printed in run(page):
        assert_same_output(shown, printed)
    assert [figure for figure in figures(page) if not Path(figure.name).exists()] == []


@each_page
def test_a_pages_links_and_imports(page):
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert not re.findall(r"^(?:from mslt_xr|import mslt_xr\.).*", text, re.M)


def test_the_readme_needs_at_most_ten_lines():
    code = next(code for language, code in blocks(ROOT / "README.md") if language == "python")
    assert len(code.splitlines()) <= 10


def test_the_version_is_the_same_everywhere():
    assert f"version: {mx.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"mslt_xr-{mx.__version__}-" in (ROOT / "docs/installing.md").read_text(encoding="utf-8")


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
