"""Compile the kernels, or load them from the cache: python -m sbldoa.offline.warm_up

Each function covers all that its kind of stream may come to need in mid-course.
"""

import functools
import sys

import numpy as np

from sbldoa.bayes.table_one import sbl
from sbldoa.geometry.array import Array
from sbldoa.inputs.radio.simulator import RadioSimulator
from sbldoa.inputs.simulator import Simulator
from sbldoa.jit import hooks
from sbldoa.narrowband.estimate import MAX_DENSE_SENSORS, estimate
from sbldoa.offline.compile_progress import CompileMonitor
from sbldoa.offline.locate import locate
from sbldoa.pipeline.localizer import Localizer
from sbldoa.pipeline.precompile import compile_long_term
from sbldoa.pipeline.snapshot_localizer import SnapshotLocalizer
from sbldoa.separation import separator


@functools.cache
def compile_pipeline() -> None:
    """Audio, apart from separation."""
    array = Array.ring(4, 0.032)
    Localizer(array, 16_000).process(Simulator(array, duration_s=0.7).render())
    compile_long_term()
    noise = np.random.default_rng(0).normal(0, 1e-3, (8000, 4))
    time_s = np.arange(len(noise))[:, None] / 16_000 + array.positions_m[:, 0] / array.sound_speed
    tone = 0.1 * np.sin(2 * np.pi * 4000 * time_s)  # It is checked against its grating lobes.
    Localizer(array, 16_000).process(noise + tone)
    Localizer(Array.ring(4, 0.3), 16_000, band_hz=(300, 1000)).process(noise[:3000])  # Autofocus.
    # A near focus needs tabulated steering vectors, as does any model but free air.
    Localizer(Array(array.positions_m, body="cardioids"), 16_000).process(noise[:3000])


@functools.cache
def compile_radio() -> None:
    compile_narrowband()
    array, tuning_hz = Array.ring(5, 0.2), 433.92e6
    scene = RadioSimulator(array, duration_s=0.3, sample_rate=48_000, center_frequency_hz=tuning_hz)
    Localizer(array, 48_000, center_frequency_hz=tuning_hz).process(scene.render())


@functools.cache
def compile_snapshots() -> None:
    compile_narrowband()
    localizer, rng = SnapshotLocalizer(Array.line(4, 0.5), 1.0), np.random.default_rng(0)
    for _ in range(3):
        localizer.process(rng.normal(size=50) + rng.normal(0, 0.1, (4, 50)) + 0j)


@functools.cache
def compile_narrowband() -> None:
    """The default estimator. The others are left to their first use."""
    estimate(np.ones((4, 8)), Array.line(4, 0.5), wavelength_m=1.0)
    imperfect = np.outer([1, 1.3, 0.8 + 0.5j, 1], np.ones(8))
    estimate(imperfect, Array.line(4, 0.5), wavelength_m=1.0, range_m=(1, 9))
    many = MAX_DENSE_SENSORS + 1
    estimate(np.ones((many, 8)), Array.line(many, 0.5), wavelength_m=1.0)


def compile_all() -> None:
    """After this no command and no call compiles."""
    compile_pipeline()
    locate(Simulator(ring := Array.ring(4, 0.032), duration_s=1).render(), ring, sample_rate=16_000)
    separator.warm_up()
    compile_radio()
    compile_snapshots()
    two_waves = np.exp(1j * np.outer(range(4), [0, 2]))
    estimate(two_waves, Array.line(4, 0.5), 1.0, n_sources=2, method="exhaustive")
    sbl(np.eye(4), two_waves)


if __name__ == "__main__":
    hooks.observers.append(CompileMonitor(functools.partial(print, file=sys.stderr)).observe)
    compile_all()
