"""The FFT within kernels, which cannot call NumPy's. It runs N_LANES transforms at once.

It is Stockham's self-sorting form (Van Loan, 1992) in single precision, for lengths with no prime
factors but 2, 3 and 5. A batch is (2, length, N_LANES): the real and the imaginary parts.
"""

import functools

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.jit.compiler import helper, linked
from sbldoa.jit.simd import LANES, N_LANES


@functools.lru_cache(32)
def twiddles(length: int) -> Floats:
    """Return the real and imaginary parts (2, length) of exp(-2 pi i k / length)."""
    angles = 2 * np.pi * np.arange(length) / length
    return np.array([np.cos(angles), -np.sin(angles)], np.float32)


@linked
def transform(batch: Floats, factors: Floats) -> Floats:
    """Return the batch's transforms. `factors` are `twiddles`, and `batch` is overwritten."""
    spare, length, stride = np.empty((2, batch.shape[1], N_LANES), np.float32), batch.shape[1], 1
    while stride < length:
        left = length // stride
        radix = 4 if left % 4 == 0 else 2 if left % 2 == 0 else 3 if left % 3 == 0 else 5
        if radix == 4:
            _pass_of_four(batch, spare, factors, stride)
        else:
            _pass(batch, spare, factors, stride, radix)
        batch, spare, stride = spare, batch, stride * radix
    return batch


@helper
def _pass_of_four(x: Floats, y: Floats, factors: Floats, stride: int) -> None:
    """`_pass` for a radix of 4, whose butterfly needs no multiplication."""
    part = x.shape[1] // 4
    for start in range(0, part, stride):
        c1, s1 = factors[0, start], factors[1, start]
        c2, s2 = factors[0, 2 * start], factors[1, 2 * start]
        c3, s3 = factors[0, 3 * start], factors[1, 3 * start]
        for i in range(start, start + stride):
            j, k, m, out = i + part, i + 2 * part, i + 3 * part, i + 3 * start
            for f in LANES:
                a, b, c, d = x[0, i, f], x[1, i, f], x[0, k, f], x[1, k, f]
                sum_re, sum_im, less_re, less_im = a + c, b + d, a - c, b - d
                a, b, c, d = x[0, j, f], x[1, j, f], x[0, m, f], x[1, m, f]
                a, b, c, d = a + c, b + d, b - d, c - a  # Their sum, and -i times their difference.
                y[0, out, f], y[1, out, f] = sum_re + a, sum_im + b
                at, re, im = out + stride, less_re + c, less_im + d
                y[0, at, f], y[1, at, f] = c1 * re - s1 * im, c1 * im + s1 * re
                at, re, im = at + stride, sum_re - a, sum_im - b
                y[0, at, f], y[1, at, f] = c2 * re - s2 * im, c2 * im + s2 * re
                at, re, im = at + stride, less_re - c, less_im - d
                y[0, at, f], y[1, at, f] = c3 * re - s3 * im, c3 * im + s3 * re


@helper
def _pass(x: Floats, y: Floats, factors: Floats, stride: int, radix: int) -> None:
    """Split each of `stride` interleaved transforms of `x` into `radix` shorter ones in `y`."""
    length, part = x.shape[1], x.shape[1] // radix
    for start in range(0, part, stride):
        for k in range(radix):
            for i in range(start, start + stride):
                for f in LANES:
                    re, im, turn = 0.0, 0.0, k * start
                    for j in range(i, length, part):
                        cos, sin, a, b = factors[0, turn], factors[1, turn], x[0, j, f], x[1, j, f]
                        re, im = re + (cos * a - sin * b), im + (cos * b + sin * a)
                        turn += k * part - length * (turn + k * part >= length)
                    out = i + (radix - 1) * start + k * stride
                    y[0, out, f], y[1, out, f] = re, im


@helper
def untangle(batch: Floats, factors: Floats, out: Floats) -> None:
    """Write the spectra (2, length + 1, N_LANES) of real signals of twice the batch's length.

    `batch` is their `transform`, with even samples as the real parts and odd ones as the imaginary.
    `factors` are the `twiddles` of the signals' own length.
    """
    length = batch.shape[1]
    for k in range(length + 1):
        own, mirror = k * (k < length), (length - k) * (k > 0)
        cos, sin = factors[0, k], factors[1, k]
        for f in LANES:
            a, b = batch[0, own, f], batch[1, own, f]
            c, d = batch[0, mirror, f], batch[1, mirror, f]
            out[0, k, f] = 0.5 * (a + c + cos * (b + d) + sin * (a - c))
            out[1, k, f] = 0.5 * (b - d + sin * (b + d) - cos * (a - c))
