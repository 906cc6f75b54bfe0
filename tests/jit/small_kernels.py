"""Small kernels that use all of `sbldoa.jit`, for subprocesses that vary the compiler."""

from typing import NamedTuple

import numpy as np

from sbldoa.jit.compiler import helper, kernel, linked
from sbldoa.jit.pinning import pinned
from sbldoa.jit.simd import BAND_GROUPS, BANDS, floor, maximum, minimum, reduce_sum, sqrt
from sbldoa.jit.stack import scratch


@helper
def copy_row(source, row, target, target_row):
    for f in BAND_GROUPS:
        target[target_row, f] = source[row, f]


@helper
def element(values, index):
    return values[index, 0]


@kernel
def copy(source, row, target, target_row, index):
    copy_row(source, row, target, target_row)
    return element(source, index)


@helper
def terms(x, out):
    work = scratch(1)
    for f in BAND_GROUPS:
        work[0, f] = x[0, f]
        first = alias = work[0, f]
        work[0, f] = 2.0  # Neither this nor the next line may change `first`.
        alias *= 3
        out[f] = -sqrt(maximum(first, 0.25)) / (work[0, f] - minimum(x[1, f], 1)) + floor(alias)


@kernel
def formula(x, out):
    terms(x, out)
    total = 0.0
    for f in BAND_GROUPS:
        for i in range(len(x)):
            total += x[i, f]
    return reduce_sum(total)


class State(NamedTuple):
    is_on: bool
    pair: tuple
    sums: np.ndarray


@linked
def accumulate(state, value):
    if value < 0:
        raise ValueError("negative")
    state.sums[1, 2] += value * state.pair[1] * state.is_on
    return state.sums[1].copy()


@kernel
def twice(state, value):
    accumulate(state, 1)
    return accumulate(state, value), state.sums


def check():
    state = pinned(State(True, (np.float32(1), 0.5), np.zeros((2, 3))))
    row, sums = twice(state, 3)
    assert row.tolist() == [0, 0, 2] and sums is state.sums and accumulate(state, 2)[2] == 3
    with np.testing.assert_raises_regex(ValueError, "negative"):
        twice(state, -1)
    x, out = np.random.default_rng(0).normal(size=(3, BANDS)).astype("f"), np.empty(BANDS, "f")
    np.testing.assert_allclose(formula(x, out), x.sum(), atol=1e-4)
    expected = -np.sqrt(x[0].clip(0.25)) / (2 - x[1].clip(None, 1)) + np.floor(3 * x[0])
    np.testing.assert_allclose(out, expected, atol=1e-5)
