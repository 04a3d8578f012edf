"""From formulas, or from a schedule with other cells, to each cell's mean rate."""

from .schedule import tabulate

__all__ = ["tabulate"]
