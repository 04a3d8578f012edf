"""Moved."""

from ...intervals import YEAR_END, check_cells, read_bounds, year_labels

__all__ = ["YEAR_END", "check_cells", "read_bounds", "year_labels"]
