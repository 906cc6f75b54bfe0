"""Batched linear algebra: small complex matrices at BANDS frequencies at once, in single precision.

Real and imaginary parts come first and the frequencies last, so a vector is (2, n, BANDS) and a
matrix (2, n, n, BANDS). A function that takes `f` works on that one SIMD vector of frequencies (see
`jit.simd`). Results go into arrays that the caller provides.
"""

from typing import Any

import numpy as np

from sbldoa.aliases import Complexes, Floats
from sbldoa.jit.compiler import helper
from sbldoa.jit.simd import BAND_GROUPS, maximum, sqrt
from sbldoa.jit.simd import BANDS as BANDS

f32 = np.float32
SimdVector = Any
_LEAST_PIVOT = 1e-6  # The matrices have a mean diagonal near 1, so a smaller pivot is rounding.


def in_batches(values: Floats | Complexes) -> Floats:
    """Return values (bins, ...) as (batches, 2, ..., BANDS). The last bin pads them."""
    padded = values[np.minimum(np.arange(len(values) + -len(values) % BANDS), len(values) - 1)]
    batches = np.moveaxis(padded.reshape(-1, BANDS, *values.shape[1:]), 1, -1)
    return np.ascontiguousarray(np.stack([batches.real, batches.imag], axis=1), f32)


@helper
def model_inverse(
    diffuse: Floats, noise: Floats, vectors: Floats, power: Floats, spare: Floats, out: Floats
) -> None:
    """Write (Σ power a aᴴ + noise[0] I + noise[1] diffuse)⁻¹, with `power` (K, BANDS).

    `vectors` (K, 2, n, BANDS) holds each a, and `spare` is scratch space for a vector.
    """
    for i in range(len(diffuse)):
        for j in range(i + 1):
            for f in BAND_GROUPS:
                re, im = f32(i == j) * noise[0, f] + noise[1, f] * diffuse[i, j, f], 0.0
                for k in range(len(power)):
                    a, b = power[k, f] * vectors[k, 0, i, f], power[k, f] * vectors[k, 1, i, f]
                    c, d = vectors[k, 0, j, f], vectors[k, 1, j, f]
                    re, im = re + (a * c + b * d), im + (b * c - a * d)
                out[0, i, j, f], out[1, i, j, f] = re, im
    invert(out, spare)


@helper
def invert(matrix: Floats, column: Floats) -> None:
    """Invert Hermitian positive definite matrices in place, by the sweep operator.

    Only the lower triangle is read; both are written. `column` is scratch space for a vector.
    """
    n = matrix.shape[1]
    for f in BAND_GROUPS:
        for k in range(n):
            scale = 1 / maximum(matrix[0, k, k, f], _LEAST_PIVOT)
            for i in range(n):
                p, q, sign = max(i, k), min(i, k), 1.0 if i >= k else -1.0
                column[0, i, f], column[1, i, f] = matrix[0, p, q, f], sign * matrix[1, p, q, f]
            for i in range(n):
                a, b = scale * column[0, i, f], scale * column[1, i, f]
                for j in range(i + 1):
                    c, d = column[0, j, f], column[1, j, f]
                    matrix[0, i, j, f] -= a * c + b * d
                    matrix[1, i, j, f] -= b * c - a * d
            for i in range(n):
                p, q, sign = max(i, k), min(i, k), 1.0 if i >= k else -1.0
                matrix[0, p, q, f] = scale * column[0, i, f]
                matrix[1, p, q, f] = sign * scale * column[1, i, f]
            matrix[0, k, k, f], matrix[1, k, k, f] = -scale, 0.0
        for i in range(n):
            for j in range(i + 1):
                a, b = -matrix[0, i, j, f], matrix[1, i, j, f]
                matrix[0, i, j, f], matrix[1, i, j, f] = a, -b
                matrix[0, j, i, f], matrix[1, j, i, f] = a, b


@helper
def multiply(left: Floats, right: Floats, out: Floats, lower_only: bool) -> None:
    """Write the matrix left rightᴴ, or at least its lower triangle.

    Four entries are summed at a time, which halves the loads. An odd size repeats its last row.
    """
    for f in BAND_GROUPS:
        for i in range(0, out.shape[1], 2):
            for j in range(0, i + 1 if lower_only else right.shape[1], 2):
                p, q = min(i + 1, out.shape[1] - 1), min(j + 1, right.shape[1] - 1)
                ij_re = ij_im = iq_re = iq_im = pj_re = pj_im = pq_re = pq_im = 0.0
                for k in range(left.shape[2]):
                    c, d = right[0, j, k, f], right[1, j, k, f]
                    g, h = right[0, q, k, f], right[1, q, k, f]
                    a, b = left[0, i, k, f], left[1, i, k, f]
                    ij_re, ij_im = ij_re + (a * c + b * d), ij_im + (b * c - a * d)
                    iq_re, iq_im = iq_re + (a * g + b * h), iq_im + (b * g - a * h)
                    a, b = left[0, p, k, f], left[1, p, k, f]
                    pj_re, pj_im = pj_re + (a * c + b * d), pj_im + (b * c - a * d)
                    pq_re, pq_im = pq_re + (a * g + b * h), pq_im + (b * g - a * h)
                out[0, i, j, f], out[1, i, j, f] = ij_re, ij_im
                out[0, i, q, f], out[1, i, q, f] = iq_re, iq_im
                out[0, p, j, f], out[1, p, j, f] = pj_re, pj_im
                out[0, p, q, f], out[1, p, q, f] = pq_re, pq_im


@helper
def apply(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Write a matrix times the first n elements of a vector."""
    for i in range(matrix.shape[1]):
        for f in BAND_GROUPS:
            re = im = 0.0
            for j in range(matrix.shape[1]):
                a, b = matrix[0, i, j, f], matrix[1, i, j, f]
                c, d = vector[0, j, f], vector[1, j, f]
                re, im = re + (a * c - b * d), im + (a * d + b * c)
            out[0, i, f], out[1, i, f] = re, im


@helper
def apply_real(matrix: Floats, vector: Floats, out: Floats, f: Any) -> SimdVector:
    """Write a real lower-triangular matrix (n, n, BANDS) times a complex vector.

    Returns the result's squared norm. `out` may be `vector` itself.
    """
    norm = 0.0
    for i in range(len(matrix) - 1, -1, -1):
        re = im = 0.0
        for j in range(i + 1):
            re, im = re + matrix[i, j, f] * vector[0, j, f], im + matrix[i, j, f] * vector[1, j, f]
        out[0, i, f], out[1, i, f], norm = re, im, norm + (re * re + im * im)
    return norm


@helper
def product(left: Floats, start: int, right: Floats, out: Floats, at: int) -> None:
    """Write the real product of `left[:, start:]` and `right` to `out[:, at:]`.

    `right` is (rows, columns / BANDS, BANDS). Four rows of `left` are taken at a time. With so few
    rows, BLAS would spend most of its time on rearranging `right`.
    """
    last = len(left) - 1
    for k in range(0, len(left), 4):
        rows = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
        p, q = left[k, start:], left[rows[1], start:]
        r, s = left[rows[2], start:], left[rows[3], start:]
        for batch in range(right.shape[1]):
            for f in BAND_GROUPS:
                a = b = c = d = 0.0
                for i in range(len(right)):
                    value = right[i, batch, f]
                    a, b = a + p[i] * value, b + q[i] * value
                    c, d = c + r[i] * value, d + s[i] * value
                column = at + batch * BANDS
                out[k, column:][f], out[rows[1], column:][f] = a, b
                out[rows[2], column:][f], out[rows[3], column:][f] = c, d


@helper
def rescale(vector: Floats, scale: SimdVector, f: Any) -> None:
    """Multiply a vector by a real factor, in place."""
    for i in range(vector.shape[1]):
        vector[0, i, f] *= scale
        vector[1, i, f] *= scale


@helper
def inner(left: Floats, right: Floats, f: Any) -> tuple[SimdVector, SimdVector]:
    """Return the real and imaginary parts of leftᴴ right, over the elements that `left` has."""
    re = im = 0.0
    for i in range(left.shape[1]):
        a, b, c, d = left[0, i, f], left[1, i, f], right[0, i, f], right[1, i, f]
        re, im = re + (a * c + b * d), im + (a * d - b * c)
    return re, im


# The functions below read and write only the lower triangle of a Hermitian matrix.


@helper
def add_outer(matrix: Floats, vectors: Floats, weights: Floats) -> None:
    """Add Σ weight z zᴴ over `vectors` (count, 2, n, BANDS) and `weights` (count, BANDS)."""
    n = matrix.shape[1]
    for f in BAND_GROUPS:
        for i in range(0, n, 2):  # Four entries at a time, as in `multiply`.
            for j in range(0, i + 1, 2):
                p, q = min(i + 1, n - 1), min(j + 1, n - 1)
                ij_re = ij_im = iq_re = iq_im = pj_re = pj_im = pq_re = pq_im = 0.0
                for t in range(len(vectors)):
                    c, d = weights[t, f] * vectors[t, 0, j, f], weights[t, f] * vectors[t, 1, j, f]
                    g, h = weights[t, f] * vectors[t, 0, q, f], weights[t, f] * vectors[t, 1, q, f]
                    a, b = vectors[t, 0, i, f], vectors[t, 1, i, f]
                    ij_re, ij_im = ij_re + (a * c + b * d), ij_im + (b * c - a * d)
                    iq_re, iq_im = iq_re + (a * g + b * h), iq_im + (b * g - a * h)
                    a, b = vectors[t, 0, p, f], vectors[t, 1, p, f]
                    pj_re, pj_im = pj_re + (a * c + b * d), pj_im + (b * c - a * d)
                    pq_re, pq_im = pq_re + (a * g + b * h), pq_im + (b * g - a * h)
                _add_entry(matrix, i, j, f, ij_re, ij_im)
                if j < i:
                    _add_entry(matrix, i, q, f, iq_re, iq_im)
                if i < p:
                    _add_entry(matrix, p, j, f, pj_re, pj_im)
                    _add_entry(matrix, p, q, f, pq_re, pq_im)


@helper
def _add_entry(matrix: Floats, i: int, j: int, f: Any, re: SimdVector, im: SimdVector) -> None:
    matrix[0, i, j, f] += re
    matrix[1, i, j, f] += im


@helper
def combine(a: float, first: Floats, b: float, second: Floats, out: Floats) -> None:
    """Write the matrix a first + b second. `out` may be either of them."""
    for part in range(2):
        for i in range(out.shape[1]):
            for j in range(i + 1):
                for f in BAND_GROUPS:
                    out[part, i, j, f] = a * first[part, i, j, f] + b * second[part, i, j, f]


@helper
def normalised_sum(first: Floats, b: float, second: Floats, out: Floats) -> None:
    """Write the matrix first + b second, scaled to a mean diagonal of 1."""
    n = out.shape[1]
    for f in BAND_GROUPS:
        trace = 0.0
        for i in range(n):
            trace += first[0, i, i, f] + b * second[0, i, i, f]
        scale = n / trace
        for part in range(2):
            for i in range(n):
                for j in range(i + 1):
                    out[part, i, j, f] = scale * (first[part, i, j, f] + b * second[part, i, j, f])


@helper
def apply_hermitian(matrix: Floats, vector: Floats, out: Floats, f: Any) -> None:
    """Write a Hermitian matrix times a vector."""
    for i in range(matrix.shape[1]):
        re = im = 0.0
        for j in range(matrix.shape[1]):
            p, q, sign = max(i, j), min(i, j), 1.0 if i >= j else -1.0
            a, b = matrix[0, p, q, f], sign * matrix[1, p, q, f]
            c, d = vector[0, j, f], vector[1, j, f]
            re, im = re + (a * c - b * d), im + (a * d + b * c)
        out[0, i, f], out[1, i, f] = re, im


@helper
def cholesky(matrix: Floats, loading: float) -> None:
    """Replace R by the Cholesky factor L of R + loading I, with its diagonal entries inverted."""
    for i in range(matrix.shape[1]):
        for j in range(i + 1):
            for f in BAND_GROUPS:
                re, im = matrix[0, i, j, f], matrix[1, i, j, f]
                for k in range(j):
                    a, b = matrix[0, i, k, f], matrix[1, i, k, f]
                    c, d = matrix[0, j, k, f], matrix[1, j, k, f]
                    re, im = re - (a * c + b * d), im - (b * c - a * d)
                if j < i:
                    scale = matrix[0, j, j, f]
                    matrix[0, i, j, f], matrix[1, i, j, f] = scale * re, scale * im
                else:
                    matrix[0, i, i, f] = 1 / sqrt(maximum(re + loading, _LEAST_PIVOT))


@helper
def whiten(factor: Floats, vector: Floats, out: Floats, f: Any) -> SimdVector:
    """Write L⁻¹ z for a factor from `cholesky`. Returns its squared norm, zᴴ (L Lᴴ)⁻¹ z."""
    norm = 0.0
    for i in range(factor.shape[1]):
        re, im = vector[0, i, f], vector[1, i, f]
        for k in range(i):
            a, b, c, d = factor[0, i, k, f], factor[1, i, k, f], out[0, k, f], out[1, k, f]
            re, im = re - (a * c - b * d), im - (a * d + b * c)
        re, im = re * factor[0, i, i, f], im * factor[0, i, i, f]
        out[0, i, f], out[1, i, f], norm = re, im, norm + (re * re + im * im)
    return norm


@helper
def mvdr(covariance: Floats, loading: float, steering: Floats, out: Floats) -> None:
    """Write the MVDR weights R⁻¹ a / (aᴴ R⁻¹ a) of Capon (1969), for R = covariance + loading I.

    `covariance` is overwritten by its Cholesky factor.
    """
    cholesky(covariance, loading)
    n = covariance.shape[1]
    for f in BAND_GROUPS:
        rescale(out, 1 / (whiten(covariance, steering, out, f) + 1e-20), f)
        for i in range(n - 1, -1, -1):  # Back substitution with Lᴴ.
            re, im = out[0, i, f], out[1, i, f]
            for k in range(i + 1, n):
                a, b = covariance[0, k, i, f], covariance[1, k, i, f]
                c, d = out[0, k, f], out[1, k, f]
                re, im = re - (a * c + b * d), im - (a * d - b * c)
            out[0, i, f], out[1, i, f] = re * covariance[0, i, i, f], im * covariance[0, i, i, f]
