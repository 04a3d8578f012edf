"""Moved."""

from ..record import came_with_schedule

is_marked = came_with_schedule
