"""Real spherical harmonics, the basis in which kernels evaluate any smooth array response.

They are scaled to a mean square of 1 over the sphere, so the first is the constant 1. Degree n and
order m (negative for the sine) have the index n² + n + m.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from sbldoa.aliases import Floats

MAX_DEGREE = 30
_FEW_DIRECTIONS = 6  # Up to this many, plain numbers are quicker than arrays.


def write_harmonics(x: Any, y: Any, z: Any, out: Any) -> None:
    """Fill `out` (K, ...) by the recurrence of the normalised associated Legendre functions.

    `x`, `y` and `z` are the components of unit vectors: arrays, or numbers as in kernels.
    """
    degree = round(math.sqrt(len(out))) - 1
    cos, sin, diagonal = 1.0 + 0.0 * x, 0.0 * x, 1.0
    for m in range(degree + 1):
        if m:
            cos, sin = cos * x - sin * y, sin * x + cos * y
            diagonal *= math.sqrt((2 * m + 1) / (2 * m) * (2 if m == 1 else 1))
        older, legendre, last_factor = 0.0 * z, diagonal + 0.0 * z, 1.0
        for n in range(m, degree + 1):
            if n > m:
                factor = math.sqrt((4 * n * n - 1) / (n * n - m * m))
                older, legendre = legendre, factor * (z * legendre - older / last_factor)
                last_factor = factor
            out[n * n + n - m] = legendre * sin
            out[n * n + n + m] = legendre * cos


def harmonics(directions: Floats, degree: int) -> Floats:
    """Return all harmonics up to `degree` at unit vectors (M, 3), as (K, M)."""
    out = np.empty(((degree + 1) ** 2, len(directions)))
    if len(directions) > _FEW_DIRECTIONS:
        write_harmonics(directions[:, 0], directions[:, 1], directions[:, 2], out)
    else:
        for column, (x, y, z) in zip(out.T, directions.tolist(), strict=True):
            write_harmonics(x, y, z, column)
    return out


@lru_cache(maxsize=4)
def quadrature(degree: int) -> tuple[Floats, Floats]:
    """Return directions (M, 3) and weights (M,) of a Gauss-Legendre rule on the sphere.

    It gives the exact mean of any product of two harmonics up to `degree`.
    """
    z, weights = np.polynomial.legendre.leggauss(degree + 1)
    turn = np.linspace(0, 2 * np.pi, 2 * degree + 1, endpoint=False)
    flat = np.sqrt(1 - z * z)[:, None]
    parts = np.broadcast_arrays(flat * np.cos(turn), flat * np.sin(turn), z[:, None])
    return np.stack(parts, axis=-1).reshape(-1, 3), np.repeat(weights / 2 / len(turn), len(turn))
