"""Moved."""

from ..regridding import coarser, is_awkward, regridding

__all__ = ["coarser", "is_awkward", "regridding"]
