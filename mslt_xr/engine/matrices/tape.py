"""Setting out some arithmetic once, and doing it again for other strata.

The kernels are quickest on so few strata that their planes stay in the cache. But setting out a
step in Python takes longer than those kernels do. So whatever computes values goes through `run`,
into arrays that are already there, and a `Tape` can repeat just those calls.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from ...kernels.jit import as_called

_Call = tuple[Callable[..., Any], tuple[Any, ...]]
_recording: ContextVar[list[_Call] | None] = ContextVar("recording", default=None)


def _call(
    function: Callable[..., Any], arguments: tuple[Any, ...], calls: list[_Call] | None
) -> None:
    token = _recording.set(calls)
    try:
        function(*arguments)
    finally:
        _recording.reset(token)


def run(function: Callable[..., Any], *arguments: Any) -> None:
    """Call a function that sets some arrays from others, and put it on any tape being recorded."""
    calls = _recording.get()
    _call(function, arguments, None)
    if calls is not None:
        calls.append((function, arguments))


class Tape:
    """The calls that some `work` has `run`. It must take nothing else from the strata's values."""

    def __init__(self, work: Callable[..., None], *arguments: Any) -> None:
        self._calls: list[_Call] = []
        _call(work, arguments, self._calls)
        self._calls = [(as_called(function), own) for function, own in self._calls]

    def repeat(self) -> None:
        for function, arguments in self._calls:
            function(*arguments)
