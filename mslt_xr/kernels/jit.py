"""The compiler's options and its cache, in one place. ``NUMBA_DISABLE_JIT=1`` runs plain Python."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import cgutils, event
from numba.extending import lower_builtin, register_jitable, type_callable

from ..core.progress import progress
from .lanes import LANES

Function = TypeVar("Function", bound=Callable[..., Any])
Arrays = TypeVar("Arrays")

# There is no parallel=True: dask supplies the threads, and numba's own can abort under them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def _fingerprint() -> str:
    """Digest all that shapes a compiled kernel and that numba does not watch."""
    digest = hashlib.sha256(repr((LANES, os.environ.get("NUMBA_BOUNDSCHECK"))).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


_FINGERPRINT = _fingerprint()


class _Compiling(event.Listener):
    """Says why a first call is slow. numba compiles in one thread at a time."""

    def __init__(self) -> None:
        self._begun: list[Any] = []

    def on_start(self, started: Any) -> None:
        is_ours = str(started.data["dispatcher"].py_func.__module__).startswith(__package__)
        self._begun.append(progress("Compiling, for the first use only", wait=0, shown=is_ours))
        self._begun[-1].__enter__()

    def on_end(self, _: Any) -> None:
        if self._begun:
            self._begun.pop().__exit__(None, None, None)


event.register("numba:compile", _Compiling())


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk where a folder is writable."""
    # numba watches only a kernel's own file, and pip leaves old caches behind. The cache's files
    # are named after the function, so under this name no other version's can be found.
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inner(function: Function) -> Function:
    """Mark a function that kernels call. It is merged into them, and stays Python for others."""
    return cast(Function, register_jitable(forceinline=True, error_model="numpy")(function))


def borrowed(arrays: Arrays) -> Arrays:
    """Give a kernel's arguments without their reference counts, as the caller keeps them alive.

    numba would count every slice and every use of a tuple's array, which takes longer than the
    arithmetic of a small matrix.
    """
    return arrays


type_callable(borrowed)(lambda _: lambda arrays: arrays)


@lower_builtin(borrowed, types.Any)
def _borrowed(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    def uncounted(value: Any, kind: Any) -> Any:
        if isinstance(kind, types.Array):
            array = cgutils.create_struct_proxy(kind)(context, builder, value=value)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        for at in range(len(kind) if isinstance(kind, types.BaseTuple) else 0):
            part = uncounted(builder.extract_value(value, at), kind[at])
            value = builder.insert_value(value, part, at)
        return value

    return uncounted(arguments[0], signature.args[0])
