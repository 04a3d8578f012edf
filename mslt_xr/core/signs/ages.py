"""Moved."""

from ..axes import MIXED_ENDS

MIXED = MIXED_ENDS
