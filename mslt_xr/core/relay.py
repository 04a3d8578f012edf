"""Getting a block's warnings from a worker process to the user, or silencing them.

``warnings.catch_warnings`` acts on all threads, and leaves the wrong filters behind when two use
it at once. The filters here match only in the thread that asked for them.
"""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

_thread = threading.local()


class _PerThread(type):
    """Makes a category that covers every warning, in the threads that have switched it on."""

    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_thread, cls.__name__, None) is not None


class _Muted(Warning, metaclass=_PerThread): ...


class _Collected(Warning, metaclass=_PerThread): ...


@contextmanager
def _switched_on(category: type[Warning], caught: list[Warning]) -> Iterator[None]:
    before = getattr(_thread, category.__name__, None)
    setattr(_thread, category.__name__, caught)
    try:
        yield
    finally:
        setattr(_thread, category.__name__, before)


def muted() -> AbstractContextManager[None]:
    """Drop this thread's warnings."""
    warnings.simplefilter("ignore", _Muted)
    return _switched_on(_Muted, [])


@contextmanager
def collected() -> Iterator[list[Warning]]:
    """In a worker process, list this thread's warnings. Elsewhere they reach the user anyway."""
    caught: list[Warning] = []
    if not _in_worker_process():
        yield caught
        return
    if getattr(warnings.showwarning, "func", None) is not _show:
        warnings.showwarning = partial(_show, warnings.showwarning)
    if not issubclass(Warning, _Muted):
        warnings.simplefilter("always", _Collected)
    with _switched_on(_Collected, caught):
        yield caught


@contextmanager
def relayed() -> Iterator[None]:
    """In a worker process, send this thread's warnings to the clients, unless they are listed."""
    listing: Any = nullcontext([]) if issubclass(Warning, _Collected) else collected()
    with listing as caught:
        yield
    for warning in {str(warning): warning for warning in caught}.values():
        sys.modules["distributed"].warn(warning, type(warning))


def _show(usual: Any, message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
    caught = getattr(_thread, _Collected.__name__, None)
    if caught is None:
        usual(message, category, *place, **more)
    elif not issubclass(category, _Muted):
        caught.append(message)


def _in_worker_process() -> bool:
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return False
    try:
        return not distributed.get_worker().address.startswith("inproc")
    except ValueError:
        return False
