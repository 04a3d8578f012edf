"""Figures of tables, schedules and fits. matplotlib is needed only once one is drawn."""

from .bars import decomposition, expectancy
from .graph import diagram
from .lines import curves, hernes, occupancy
from .palette import colors
from .surface import lexis

__all__ = [
    "colors",
    "curves",
    "decomposition",
    "diagram",
    "expectancy",
    "hernes",
    "lexis",
    "occupancy",
]
