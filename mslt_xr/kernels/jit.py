"""The compiler's options and its cache, in one place."""

import hashlib
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

from .groups import IS_CHECKED
from .lanes import LANES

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
    return kernel(function, _nrt=False, no_rewrites=True)


def as_called(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give what to call again with the same arguments, whose types need no second check."""
    versions = [*getattr(function, "overloads", {}).values()]
    return versions[0].entry_point if len(versions) == 1 else function


def inner(function: Function) -> Function:
    """Mark a short function that only kernels call. It is merged into its callers."""
    return _part_of_kernels(function, is_merged=True)


def section(function: Function) -> Function:
    """Mark a long function that only kernels call."""
    return _part_of_kernels(function, is_merged=False)


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is neither optimised nor made executable until a kernel has taken it in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _part_of_kernels(function: Function, is_merged: bool) -> Function:
    """Let kernels call a function that allocates nothing.

    ``numba.njit`` would make machine code of it, and again within each function above it.
    """
    flags: Any = compiler.Flags()
    flags.no_rewrites = flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", is_merged

    @cache
    def translated(kinds: tuple[Any, ...]) -> Any:
        contexts = cpu_target.typing_context, cpu_target.target_context
        library = _Unfinished(contexts[1].codegen(), function.__name__)
        return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library)

    @wraps(function)
    def typer(*kinds: Any) -> Any:
        return translated(tuple(map(types.unliteral, kinds))).signature

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = translated(signature.args)
        context.add_linking_libs([own.library])
        return context.call_internal(builder, own.fndesc, signature, arguments)

    type_callable(function)(lambda context: typer)
    lower_builtin(function, types.VarArg(types.Any))(emit)
    return function
