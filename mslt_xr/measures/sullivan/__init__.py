"""Sullivan's expectancies, and the prevalence and mortality that a multistate schedule implies."""

from .implied import implied_prevalence
from .table import sullivan

__all__ = ["implied_prevalence", "sullivan"]
