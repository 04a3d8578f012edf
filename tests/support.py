"""Data and schedules that several test modules use."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner, Result

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT.parent / "shared" / "data" / "reference"


class _ResultOfClick81(Result):
    @property
    def output(self):
        return self.stdout + self.stderr


class _RunnerOfClick81(CliRunner):
    def invoke(self, *arguments, **options):
        return _ResultOfClick81(**vars(super().invoke(*arguments, **options)))


def command_runner():
    """Give click's runner, which from 8.2 on has standard error both apart and in the output."""
    is_old = hasattr(CliRunner(), "mix_stderr")
    return _RunnerOfClick81(mix_stderr=False) if is_old else CliRunner()


def published(name):
    """Read published figures; tests/data/README.md gives their sources."""
    return pd.read_csv(ROOT / "tests" / "data" / f"{name}.csv")


def reference(name):
    """Give the path of other people's data, which the project does not hold, or skip."""
    path = REFERENCE / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{path.name} is other people's data and is not distributed with the project")
    return path


def random_rates(seed=0, ages=6, durations=3, live=3, absorbing=1, scale=0.4, **strata):
    """Invent rates. Ages and durations are counts or lower bounds; strata are sizes."""
    coords = {name: [f"{name}{i}" for i in range(size)] for name, size in strata.items()}
    coords["age"] = 20.0 + np.arange(ages) if np.isscalar(ages) else ages
    if durations is not None:
        coords["duration"] = np.arange(float(durations)) if np.isscalar(durations) else durations
    coords["origin"] = [f"s{i}" for i in range(live)]
    coords["destination"] = coords["origin"] + [f"dead{i}" for i in range(absorbing)]
    values = np.random.default_rng(seed).uniform(0, scale, [len(c) for c in coords.values()])
    values *= 1 - np.eye(live, live + absorbing)
    return xr.DataArray(values, coords=coords, dims=list(coords), name="rate")


def constant_rates(moves, ages=range(10), name="rate"):
    """Make a schedule from ``{(origin, destination): value}``, the same at every age."""
    live = list(dict.fromkeys(origin for origin, _ in moves))
    states = list(dict.fromkeys(live + [destination for _, destination in moves]))
    coords = {"age": list(ages), "origin": live, "destination": states}
    rates = xr.DataArray(0.0, coords=coords, dims=list(coords), name=name)
    for (origin, destination), value in moves.items():
        rates.loc[:, origin, destination] = value
    return rates


def assert_close(actual, expected, atol=1e-12):
    """Compare by label, with NaN in the same cells."""
    if isinstance(expected, xr.Dataset):
        for name in expected.data_vars:
            assert_close(actual[name], expected[name], atol * (1e5 if name in "lLT" else 1))
        return
    assert dict(actual.sizes) == dict(expected.sizes)
    actual = actual.sel({d: expected[d].values for d in expected.dims if d in expected.indexes})
    np.testing.assert_allclose(actual.transpose(*expected.dims), expected, rtol=0, atol=atol)
