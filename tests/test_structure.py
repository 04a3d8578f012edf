"""The layout that docs/architecture.md describes."""

import ast
import importlib.util

import pytest

from tests.support import ROOT

SOURCES = sorted(ROOT.glob("mslt_xr/**/*.py"))

#: The parts that each part may import, beside itself.
MAY_IMPORT = {
    "core": "",
    "kernels": "core",
    "engine": "core kernels",
    "models": "core engine",
    "inputs": "core kernels",
    "measures": "core kernels engine models inputs",
    "fitting": "core kernels engine models inputs measures",
    "projection": "core engine inputs",
    "archive": "core engine models measures",
    "plot": "core measures fitting",
    "present": "core inputs measures fitting plot",
    "cli": "core inputs measures fitting archive present plot",
}


def imports_of(path):
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def sources_of(folder):
    return sorted((ROOT / "mslt_xr" / folder).rglob("*.py"))


def test_every_folder_has_a_place_and_tests():
    parts = {path.relative_to(ROOT).parts[1] for path in SOURCES if path.parent.name != "mslt_xr"}
    assert parts == set(MAY_IMPORT)
    assert [part for part in parts if not any((ROOT / "tests" / part).rglob("test_*.py"))] == []


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_run_one_way(part):
    allowed = {part, "__version__", *MAY_IMPORT[part].split()}
    for path in sources_of(part):
        ours = {name.split(".")[1] for name in imports_of(path) if name.startswith("mslt_xr.")}
        assert ours <= allowed, path


def test_kernels_know_no_labels():
    for path in sources_of("kernels"):
        assert not {name.split(".")[0] for name in imports_of(path)} & {"xarray", "pandas", "dask"}


def test_sheets_know_nothing_of_what_their_cells_mean():
    above = ("mslt_xr.inputs.schedules", "mslt_xr.inputs.histories")
    for path in sources_of("inputs/sheets"):
        assert not [name for name in imports_of(path) if name.startswith(above)], path
