"""From a schedule and options to steps, the walks over them, and the bridge to xarray and dask."""
