"""Compiled loops on plain arrays. Nothing here knows labels or imports xarray."""
