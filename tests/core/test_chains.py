"""Random chains of xarray and pandas operations that change no value."""

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.core.schedules import read, told


def ones(array, dim):
    return xr.DataArray(np.ones(array.sizes[dim]), coords={dim: array[dim].values}, name="factor")


def through_netcdf(array):
    return xr.load_dataarray(bytes(array.to_netcdf(engine="scipy")), engine="scipy")


def through_a_frame(array):
    frame = array.to_dataframe(name=array.name or "value")
    data = frame.to_xarray()
    return data.set_coords(list(array.coords))[array.name or "value"].rename(array.name)


def halves(array, dim):
    return [array.isel({dim: slice(1)}), array.isel({dim: slice(1, None)})]


#: After any chain of these, the table is the same and nothing needs saying.
KEEP = {
    "where, by value": lambda a: xr.where(a > -1, a, 0),
    "where, by age": lambda a: xr.where(a.age > 0, a, a),
    "where, a number first": lambda a: xr.where(a.age < 0, 0, a),
    "where, as a method": lambda a: a.where(a.age > 0, 0),
    "a function of age": lambda a: a * np.exp(0 * a.age),
    "a factor by sex": lambda a: ones(a, "sex") * a,
    "a factor by origin": lambda a: ones(a, "origin") * a,
    "plain arithmetic": lambda a: (a * 2 + 0) / 2,
    "to_dataarray": lambda a: a.to_dataset(name="x").to_dataarray().squeeze("variable", drop=True),
    "split by sex": lambda a: a.to_dataset("sex").to_dataarray("sex"),
    "stack ages": lambda a: a.stack(cell=["sex", "age"]).unstack(),
    "stack moves": lambda a: a.stack(move=["origin", "destination"]).unstack(),
    "concat sexes": lambda a: xr.concat(halves(a, "sex"), "sex", coords="all"),
    "concat ages": lambda a: xr.concat(halves(a, "age"), "age", coords="all"),
    "mean of copies": lambda a: a.expand_dims(copy=2).mean("copy"),
    "groupby": lambda a: a.groupby("sex").map(lambda group: group),
    "transpose": lambda a: a.transpose(*a.dims[::-1]),
    "reverse": lambda a: a.isel(age=slice(None, None, -1), origin=slice(None, None, -1)),
    "fill and clip": lambda a: a.fillna(0).clip(0, 1),
    "apply_ufunc": lambda a: xr.apply_ufunc(np.abs, a, dask="allowed"),
    "drop_attrs": lambda a: a.drop_attrs(),
    "chunk and compute": lambda a: a.chunk().compute(),
    "a new array on its coordinates": lambda a: xr.DataArray(a.values, a.coords, a.dims),
}
#: These can lose something.
RISK = {
    "netCDF": through_netcdf,
    "a frame": through_a_frame,
    "a series": lambda a: a.to_series().to_xarray(),
    "reset_coords": lambda a: a.reset_coords(drop=True),
    "another name": lambda a: a.rename("baseline"),
    "chunk": lambda a: a.chunk(sex=1),
}
STARTS = {
    "open rates": lambda: read("rate"),
    "closed rates": lambda: read("rate", "85-89"),
    "open probabilities": read,
    "closed probabilities": lambda: read(last="85-99"),
    "yearly probabilities": lambda: mx.as_schedule(read(), step=1),
    "one duration": lambda: read(durations=[0, 1]).sel(duration=0),
}


def chains(operations, seed, count):
    random = np.random.default_rng(seed)
    return [random.choice(list(operations), random.integers(2, 6)).tolist() for _ in range(count)]


@pytest.mark.parametrize(("seed", "start"), list(enumerate(STARTS)))
def test_ordinary_work_changes_nothing_and_needs_no_word(seed, start):
    original = STARTS[start]()
    expected, _ = told(original)
    for chain in [[name] for name in KEEP] + chains(KEEP, seed, 8):
        array = original
        for name in chain:
            array = KEEP[name](array)
        e, messages = told(array)
        assert messages == [], chain
        np.testing.assert_allclose(e, expected, rtol=1e-12, err_msg=str(chain))


@pytest.mark.parametrize(("seed", "start"), list(enumerate(STARTS)))
def test_the_table_is_unchanged_or_the_user_is_told(seed, start):
    original, operations = STARTS[start](), KEEP | RISK
    expected, _ = told(original)
    random = np.random.default_rng(seed)
    for chain in chains(operations, seed, 18):
        chain.insert(random.integers(len(chain) + 1), random.choice(list(RISK)).item())
        array = original
        for name in chain:
            array = operations[name](array)
        e, messages = told(array)
        assert messages or np.allclose(e, expected, rtol=1e-12, atol=0), chain
