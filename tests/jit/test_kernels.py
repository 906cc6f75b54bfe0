"""The compiled building blocks of the audio path, against NumPy and SciPy."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import fft, special

from sbldoa.audio import network
from sbldoa.dsp.lengths import fast_length


def test_fast_lengths_are_scipys():
    lengths = [*range(1, 1200), 4_000_001]
    assert [fast_length(n) for n in lengths] == [fft.next_fast_len(n, real=True) for n in lengths]


def test_the_network_equals_a_numpy_forward_pass():
    rng, model, count = np.random.default_rng(0), network.trained(), 5
    features = rng.uniform(*model.limits, (count, model.limits.shape[1])).astype("f")
    steps, distances = (
        rng.normal(size=(count, network.N_STEPS, 4)),
        rng.uniform(0, 1, (count, count)),
    )
    memory = rng.uniform(-1, 1, (count, network.MEMORY)).astype("f")

    def layer(weights, *inputs):
        return np.c_[*inputs, np.ones(count)] @ weights.reshape(len(weights), -1)

    first = layer(model.first, features).clip(0)
    new = np.split(layer(model.from_input, first), 3, axis=1)
    old = np.split(layer(model.from_memory, memory), 3, axis=1)
    reset, kept = special.expit(new[0] + old[0]), special.expit(new[1] + old[1])
    state = (1 - kept) * np.tanh(new[2] + reset * old[2]) + kept * memory
    sent = np.split(layer(model.message, first, state).clip(0), 3, axis=1)
    fading = [(1 - np.eye(count)) / (1 + (distances / reach) ** 4) for reach in network.RANGES]
    hidden = layer(model.second, first, state, *map(np.matmul, fading, sent)).clip(0)
    expected = layer(model.last, hidden, features)[:, : network.BIAS].clip(-30, 30)

    slots, age = np.arange(count), np.ones(count, np.int64)
    outputs = network.predict(model, features, steps, distances, slots, age, memory)
    assert outputs[:, : network.BIAS] == pytest.approx(expected, abs=0.02)
    assert memory == pytest.approx(state, abs=1e-3)


def test_precompilation_leaves_only_the_kernel_that_joins_the_others():
    script = """
import gc, sbldoa
from sbldoa.jit.dispatchers import Kernel
from sbldoa.pipeline import precompile
from tests.support.audio import RATE, RING, scene

def versions():
    kernels = [k for k in gc.get_objects() if isinstance(k, Kernel)]
    return {(k.__name__, types) for k in kernels for types in k.overloads}

precompile._first_half(), precompile._second_half()
before = versions()
assert sbldoa.Localizer(RING, RATE).process(scene())[-1].tracks
assert [name for name, _ in versions() - before] == ["_run"]
assert len({name for name, _ in before}) == len(before) > 10, "A kernel is compiled twice."
"""
    subprocess.run([sys.executable, "-c", script], check=True)
