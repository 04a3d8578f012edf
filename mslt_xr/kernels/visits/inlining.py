"""Small functions that the compiler must merge into their callers."""

from typing import Any, cast

from ..jit import Function, inner


def inlined(function: Function) -> Function:
    """Compile as `inner` does, but never as a call.

    A call copies every array's description in every named group, which takes longer than the
    work on a piece.
    """
    compiled: Any = inner(function)
    if hasattr(compiled, "targetoptions"):  # It is plain Python under NUMBA_DISABLE_JIT.
        compiled.targetoptions["forceinline"] = True
    return cast(Function, compiled)
