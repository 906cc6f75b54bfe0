"""SIMD over frequency bands: a formula written for one band is compiled for 16 at once.

    for f in BAND_GROUPS:
        total = 0.0
        for i in range(len(x)):
            total += x[i, f] * x[i, f]
        norm[f] = sqrt(total)

Here `x[i, f]` is a SIMD vector of 16 bands. The array must be C-contiguous float32, its last axis
BANDS long (or longer, if it is the only axis), and the other indices must not be negative. Vectors
support + - * / with each other and with numbers, and the functions below. LLVM vectorises only
innermost loops by itself, whereas this loop may hold others and keep their sums in registers.

With the compiler off or under stock Numba, `f` is a single band and each vector a plain number.
So a kernel must not depend on the width: it may use `f` only as an array's last index.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import overload

from sbldoa.jit import fallback

BANDS = 48
_SINGLE_BANDS = tuple(range(BANDS))
BAND_GROUPS: Any = _SINGLE_BANDS
# The same loop over a single vector, for arrays whose last axis holds N_LANES separate problems.
N_LANES = 16
_SINGLE_LANES = tuple(range(N_LANES))
LANES: Any = _SINGLE_LANES


def maximum(a: Any, b: Any) -> Any:
    """Return the greater in each band, and `b` where `a` is NaN."""
    return np.float32(a if a > b else b)


def minimum(a: Any, b: Any) -> Any:
    """Return the lesser in each band, and `b` where `a` is NaN."""
    return np.float32(a if a < b else b)


def sqrt(a: Any) -> Any:
    return np.float32(np.sqrt(a))


def floor(a: Any) -> Any:
    return np.float32(np.floor(a))


def reduce_sum(a: Any) -> Any:
    """Return the sum over a vector's bands, as a number."""
    return np.float32(a)


def _compile_for_numbers(function: Any) -> None:
    """Let kernels call `function` with plain numbers, by compiling its body above."""

    def implementation(*types: Any) -> Any:
        return function if all(isinstance(kind, numba.types.Number) for kind in types) else None

    overload(function, strict=False)(implementation)


_FUNCTIONS = maximum, minimum, sqrt, floor, reduce_sum
for _function in _FUNCTIONS:
    _compile_for_numbers(_function)

if not numba.config.DISABLE_JIT:
    with fallback.on_error():
        from sbldoa.jit import vector_type

        for _function in _FUNCTIONS:
            vector_type.implement(_function)
        BAND_GROUPS, LANES = vector_type.groups(BANDS), vector_type.groups(N_LANES)
        fallback.substitutes |= {id(BAND_GROUPS): _SINGLE_BANDS, id(LANES): _SINGLE_LANES}
