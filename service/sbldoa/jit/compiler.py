"""The decorators that compile a function with Numba."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from sbldoa.jit import fallback, hooks

with fallback.on_error():
    from sbldoa.jit import dispatchers

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",  # Division by zero gives infinity or NaN, and raises nothing.
    # LLVM's fast-math flags, except those that assume that NaN and infinity never occur.
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, or load it from the cache. It releases the GIL."""
    return cast(Function, _compiled(function))


def linked(function: Function) -> Function:
    """Like `kernel`, for a large function that both Python and other kernels call.

    It is compiled once, and its callers are linked to that code instead of holding a copy.
    """
    return cast(Function, _compiled(function, is_linked=True))


def helper(function: Function) -> Function:
    """Like `kernel`, for a function that allocates no array and is called by other kernels.

    They call it without reference counting, which would cost time in inner loops.
    """
    return cast(Function, _compiled(function, counts_references=False))


def _compiled(function: Any, counts_references: bool = True, is_linked: bool = False) -> Any:
    if not (numba.config.DISABLE_JIT or fallback.active):
        with fallback.on_error():
            return dispatchers.Kernel(function, _OPTIONS, counts_references, is_linked)
    return numba.jit(**_OPTIONS)(function)  # With the compiler off, this is `function` itself.


with contextlib.suppress(ImportError):  # Only the display of progress depends on this.
    from numba.core import event

    class _Announcer(event.Listener):  # type: ignore[misc]
        def on_start(self, happened: Any) -> None:
            for observe in hooks.observers:
                observe(happened.data["dispatcher"].py_func, happened.is_end)

        on_end = on_start

    event.register("numba:compile", _Announcer())
