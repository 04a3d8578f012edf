"""Parameters that several functions document in the same words."""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def with_shared(function: Function, text: str) -> Function:
    """Write `text`, indented as in a function's source, into its docstring at ``{shared}``."""
    if function.__doc__:
        indented = "\n    {shared}" in function.__doc__  # newer Pythons strip the indent
        text = text if indented else text.replace("\n    ", "\n")
        function.__doc__ = function.__doc__.replace("{shared}", text)
    return function
