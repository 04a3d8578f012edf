"""Figures of tables, schedules and fits. matplotlib is needed only once one is drawn."""

from .checks import check
from .gaps import contrast, decomposition
from .graph import diagram
from .hernes_curves import hernes
from .lines import curves, occupancy
from .parts.palette import colors
from .populations import pyramid, totals
from .risks import rates
from .strategies import acceptability, plane
from .surface import lexis
from .years import expectancy

__all__ = [
    "acceptability",
    "check",
    "colors",
    "contrast",
    "curves",
    "decomposition",
    "diagram",
    "expectancy",
    "hernes",
    "lexis",
    "occupancy",
    "plane",
    "pyramid",
    "rates",
    "totals",
]
