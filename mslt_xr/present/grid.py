"""Moved."""

from .text_table import TextTable, decimals_of, index_names, is_life_table, text_in

Grid = TextTable
__all__ = ["Grid", "decimals_of", "index_names", "is_life_table", "text_in"]
