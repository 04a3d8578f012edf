"""The ``mslt-xr`` command."""

from .commands import commands, main

__all__ = ["commands", "main"]
