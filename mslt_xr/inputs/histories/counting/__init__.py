"""Event histories to events and exposure."""

from .counts import count_histories, prepare_histories
from .splitter import Splitter

__all__ = ["Splitter", "count_histories", "prepare_histories"]
