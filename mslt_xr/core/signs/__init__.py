"""Reading what a schedule means from the signs that xarray and pandas leave on it."""
