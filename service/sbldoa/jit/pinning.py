"""Named tuples that are converted for the kernels once, instead of at every call."""

from typing import TypeVar, cast

import numba

from sbldoa.jit import fallback

with fallback.on_error():
    from sbldoa.jit import pinned_type

Tuple = TypeVar("Tuple", bound=tuple[object, ...])


def pinned(value: Tuple) -> Tuple:
    """Return a stand-in for a named tuple of arrays, numbers and other tuples.

    Passing it costs as little as passing a number. Python and kernels can read its attributes and
    change the arrays' elements, but cannot index or unpack it.
    """
    if not (numba.config.DISABLE_JIT or fallback.active):
        with fallback.on_error():
            return cast(Tuple, pinned_type.Pinned(value))
    return value
