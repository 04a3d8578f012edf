"""Each guide has a notebook, which runs in a real kernel."""

import os
import sysconfig

import nbclient
import nbformat
import pytest

from tests.manual.notebooks import FOLDER, GUIDES, notebook, path_of
from tests.manual.pages import figures

each_guide = pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.stem)


def run(book, folder):
    """Run a notebook in this Python, and give all its cells' outputs."""
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["PATH"] = sysconfig.get_path("scripts") + os.pathsep + environment["PATH"]
    client = nbclient.NotebookClient(book, timeout=600, resources={"metadata": {"path": folder}})
    client.execute(env=environment)
    return [output for cell in book.cells for output in cell.get("outputs", [])]


def test_the_notebooks_are_those_of_the_guides():
    written = {path: path.read_text(encoding="utf-8") for path in FOLDER.glob("*.ipynb")}
    stale = [guide.name for guide in GUIDES if written.pop(path_of(guide), "") != notebook(guide)]
    assert not stale, "Run: python -m tests.manual.notebooks"
    assert not written


@each_guide
@pytest.mark.slow
def test_a_notebook_runs_and_shows_its_results(guide, tmp_path):
    outputs = run(nbformat.reads(notebook(guide), 4), str(tmp_path))
    printed = "".join(output.get("text", "") for output in outputs)
    assert "Error" not in printed
    assert "Warning" not in printed
    shown = [output.data for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) >= len(figures(guide))
    assert [data for data in shown if data.get("text/plain", "").startswith(("'", '"'))] == []


CELLS = [
    "import mslt_xr as mx\n"
    "lives = mx.simulate(mx.example('illness'), 500, origin='healthy', entry_age=50, seed=1)\n"
    "fit = mx.fit_rates(mx.count_histories(lives, age=range(50, 81, 5)), 'age')\nfit",
    "fit.isel(term=0)",
    "mx.example('illness').to_dataset()",
]


@pytest.mark.slow
def test_a_fit_shows_its_summary_and_other_datasets_their_arrays(tmp_path):
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    results = [out for out in run(book, str(tmp_path)) if out.output_type == "execute_result"]
    fit, part, rates = (result.data["text/html"] for result in results)
    assert "rate ratio" in fit
    assert "rate ratio" not in rates
    assert all("xarray.Dataset" in page for page in (fit, part, rates))


WORK = """
import time
from mslt_xr.core.progress import progress

with progress("Fitting", wait=0):
    time.sleep(0.6)
"""


@pytest.mark.slow
def test_progress_shows_in_a_cell_and_then_goes(tmp_path, monkeypatch):
    seen, output = [], nbclient.NotebookClient.output

    def watch(client, outputs, message, *rest):
        seen.append(message["content"].get("data", {}).get("text/plain"))
        return output(client, outputs, message, *rest)

    monkeypatch.setattr(nbclient.NotebookClient, "output", watch)
    left = run(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(WORK)]), str(tmp_path))
    assert seen[0].startswith("Fitting: 00:0")
    assert [output.data for output in left] == [{"text/plain": ""}]
