"""The ordinary and multiple-decrement life table, as statistical offices build it."""

from .table import ordinary_table

__all__ = ["ordinary_table"]
