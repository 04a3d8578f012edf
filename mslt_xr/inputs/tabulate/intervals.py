"""Moved."""

from ..intervals import age_intervals as age_intervals
