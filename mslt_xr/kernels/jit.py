"""The compiler's options and its cache, in one place."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from .lanes import IS_CHECKED, LANES

Function = TypeVar("Function", bound=Callable[..., Any])

# There is no parallel=True: dask supplies the threads, and numba's own can abort under them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _fingerprint() -> str:
    """Digest all that shapes a compiled kernel and that numba does not watch."""
    digest = hashlib.sha256(repr((LANES, IS_CHECKED)).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


_FINGERPRINT = _fingerprint()


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, without the GIL, and cache on disk where a folder is writable."""
    # numba watches only a kernel's own file, and pip leaves old caches behind. The cache's files
    # are named after the function, so under this name no other version's can be found.
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def in_place(function: Function) -> Function:
    """Compile a kernel that allocates nothing, so that its arrays need no reference counts."""
    return kernel(function, _nrt=False)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing.

    Leaving out its wrapper shortens the first run. It is merged into its callers, as a call would
    copy the description of every array in every group.
    """
    options: dict[str, Any] = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def section(function: Function) -> Function:
    """Mark a long part of one kernel. It is compiled only there, and not first on its own too."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
