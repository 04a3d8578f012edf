import ast
import importlib
import importlib.util

import pytest

from benchmarks import NAMES
from tests.support import ROOT

#: A part may import only from its own layer and those before it. Other modules are the ground.
LAYERS = [
    "kernels",
    "inputs",
    "models",
    "measures fitting",
    "archive plot export summary",
    "cli __main__",
]


def layer(module):
    part = [*module.split("."), ""][1]
    return next((at for at, names in enumerate(LAYERS) if part in names.split()), -1)


@pytest.mark.parametrize("path", sorted(ROOT.glob("mslt_xr/**/*.py")), ids=lambda path: path.name)
def test_imports_run_one_way(path):
    module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    imported = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            name = "." * node.level + (node.module or "")
            imported.append(importlib.util.resolve_name(name, module.rpartition(".")[0]))
    ours = [name for name in imported if name.startswith("mslt_xr.")]
    assert [name for name in ours if layer(name) > layer(module)] == []
    if ".kernels." in module:
        assert not {"xarray", "pandas", "dask"} & set(imported)
        assert all(".kernels" in name for name in ours)


@pytest.mark.parametrize("name", NAMES)
def test_a_benchmark_runs_small(name):
    results = importlib.import_module(f"benchmarks.{name}").run(small=True)
    assert results
    assert all(result.job and result.measured for result in results)
