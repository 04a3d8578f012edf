"""The ``mslt-xr`` command."""

from .commands import main

__all__ = ["main"]
