"""One line that shows what long work is going on: in a terminal or a notebook, never in a pipe."""

import math
import multiprocessing
import shutil
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar, cast

from .notebooks import notebook

Function = TypeVar("Function", bound=Callable[..., Any])

_TICK = 0.25
#: Lazy work is taken to be over if none of it is done for this many seconds.
_IDLE = 5.0


@contextmanager
def progress(
    what: str, total: int | None = None, unit: str = "", *, wait: float = 2, shown: bool = True
) -> Iterator[Callable[..., None]]:
    """Show `what` once it has taken `wait` seconds, and remove it at the end.

    Call what this gives with each amount done, by default 1, or never to show the time alone.
    Uses may be nested, and in any threads.
    """
    work = _Work(what, total, unit, wait)
    if shown and _is_watched():
        _line.add(work, work)
    try:
        yield work.advance
    finally:
        _line.remove(work)


def with_progress(what: str) -> Callable[[Function], Function]:
    """Make a function show `what`, and the time, while it runs."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def shown(*arguments: Any, **options: Any) -> Any:
            with progress(what):
                return function(*arguments, **options)

        return cast(Function, shown)

    return decorate


def tally(what: str, total: int, job: Hashable) -> None:
    """Count one of the `total` pieces of a lazy `job`, whose start and end only dask knows."""
    if _is_watched():
        work = _line.add(job, _Work(what, total, "", wait=2))
        work.advance()
        work.expires = time.monotonic() + _IDLE
        if work.done >= total:
            _line.remove(job)


@dataclass(eq=False)
class _Work:
    what: str
    total: int | None
    unit: str
    wait: float
    expires: float = math.inf
    done: int = 0
    start: float = field(default_factory=time.monotonic)

    def advance(self, amount: int = 1) -> None:
        with _line.lock:
            self.done += amount

    def __str__(self) -> str:
        from tqdm import tqdm

        layout = "{desc}: {n} {unit}, {elapsed}" if self.done else "{desc}: {elapsed}"
        if self.total:
            layout = "{desc}: {percentage:.0f}% in {elapsed}, {remaining} left"
        elapsed, words = time.monotonic() - self.start, {"prefix": self.what, "unit": self.unit}
        return tqdm.format_meter(self.done, self.total, elapsed, bar_format=layout, **words)


class _Line:
    """The line, which a thread of its own writes again and again while there is work."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._works: dict[Hashable, _Work] = {}
        self._is_ticking = False
        self._shown = ""
        self._output: Any = None  # in a notebook

    def add(self, job: Hashable, work: _Work) -> _Work:
        with self.lock:
            if not self._is_ticking:
                self._is_ticking = True
                threading.Thread(target=self._tick, daemon=True).start()
            return self._works.setdefault(job, work)

    def remove(self, job: Hashable) -> None:
        with self.lock:
            if self._works.pop(job, None) and not self._works:
                self._show("")

    def _tick(self) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                now = time.monotonic()
                self._works = {job: w for job, w in self._works.items() if now < w.expires}
                due: dict[str, _Work] = {}
                for work in self._works.values():
                    if now >= work.start + work.wait:
                        due.setdefault(work.what, work)
                self._show(" | ".join(map(str, due.values())))
                if not self._works:
                    self._is_ticking = False
                    return

    def _show(self, text: str) -> None:
        if text == self._shown:
            return
        if notebook():
            from IPython.display import DisplayHandle

            if not self._shown:
                self._output = DisplayHandle()
            show = self._output.update if self._shown else self._output.display
            show({"text/plain": text}, raw=True)
        else:
            text = text[: shutil.get_terminal_size().columns - 1]
            # The cursor goes back to the start, so that a warning is written over the line.
            print(text.ljust(len(self._shown)), end="\r", file=sys.stderr, flush=True)
        self._shown = text


_line = _Line()


def _is_watched() -> bool:
    """Tell whether somebody sees the line. Worker processes leave it to the one that began them."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return (is_terminal or notebook() is not None) and multiprocessing.parent_process() is None
