"""The very first start compiles the audio path on two cores, as Numba uses only one a process.

A second process compiles the tracker and the search, and leaves them in the cache. If it fails,
those kernels are simply compiled when they are first called.
"""

from __future__ import annotations

import contextlib
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.audio import detections, network, search
from sbldoa.audio.aliasing import AliasResolver
from sbldoa.audio.candidates import Active
from sbldoa.audio.faults.common_mode import CommonModeFilter
from sbldoa.audio.features.extractor import Features
from sbldoa.audio.finder import AudioFinder
from sbldoa.audio.front_end import AudioFrontEnd, transform_if_healthy
from sbldoa.audio.long_term import offgrid
from sbldoa.audio.long_term.background import Background
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.points import Points
from sbldoa.audio.tables import TableCache
from sbldoa.audio.worker import SblResult
from sbldoa.diagnostics import band
from sbldoa.diagnostics.arrivals import dominant_arrival
from sbldoa.diagnostics.slip import SlipMonitor
from sbldoa.diagnostics.tdoa import TdoaEstimator
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.geometry.array import Array
from sbldoa.jit import cache
from sbldoa.stream.detection import Detection, packed
from sbldoa.stream.frames import Frame
from sbldoa.stream.health import Health
from sbldoa.stream.seams import Spectra
from sbldoa.stream.settings import Settings
from sbldoa.tracking.tracker import Tracker

_TIMEOUT_S = 120.0  # For the second half, once the first is done.
_ONE_AT_A_TIME = threading.Lock()


def n_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def precompile() -> None:
    with _ONE_AT_A_TIME:
        _precompile_once()


@functools.cache
def _precompile_once() -> None:
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # Not if embedded.
    if n_cores() == 1 or not is_python or not cache.is_missing(search.search):
        return
    command, nowhere = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        other = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere, env=variables
        )
        try:
            _first_half()
            other.wait(_TIMEOUT_S)
        finally:
            other.kill()
            other.communicate()


def _example() -> tuple[AudioPlan, Floats]:
    """Return a plan and a block of samples. The kernels are the same for every array."""
    plan = AudioPlan(Array.ring(4, 0.032), 16_000, Settings())
    return plan, np.random.default_rng(0).normal(size=(plan.hop * plan.frames_per_block, 4))


def _no_candidates(plan: AudioPlan) -> search.Examined:
    def ones(*shape: int) -> Floats:
        return np.ones((*shape, BANDS), f32)

    n, none, no_rows = plan.bins_per_band, np.empty(0), np.empty((0, 3))
    return search.Examined(
        Points(ones(n, 2, 4), ones(n), ones(n), ones(), 1.0, ones()),
        SblResult(ones(2, 4, 4), ones(2), ones(2), no_rows, none, 1.0, 1.0, 1),
        Active(np.empty(0, np.int64), no_rows, no_rows, ones(0), none),
        ones(0, 2),
        ones(0, n, 3),
        ones(0, 2),
        Features(ones(0), np.empty((0, 4, 4)), none, none, 1.0),
        no_rows,
    )


def _first_half() -> None:
    """It starts with the linked kernels that the other half comes to need."""
    plan, samples = _example()
    tables, examined = TableCache(plan).tables_for((0, 1, 2, 3)), _no_candidates(plan)
    prepared = AudioFinder(plan).prepare(0.0)
    assert tables is not None and prepared is not None
    Background(plan, tables.sbl).peaks()
    search.detect(prepared[0], examined, np.zeros(0, bool), 0.0)
    found, result = packed([Detection._make(np.ones(len(Detection._fields)))]), examined.result
    AliasResolver(plan).resolve(found, tables.sbl.steering, result, examined.points.frequency_hz)
    CommonModeFilter(plan).screen(found)
    front_end = AudioFrontEnd(plan)
    spectra = front_end.fill(samples)
    assert spectra is not None
    transform_if_healthy(front_end.transformer, samples.T.copy(), 0.0)
    frame = Frame(0, 0.0, [], [], np.empty(0), [], [], [], 0)
    estimator = TdoaEstimator(plan)
    estimator.measure(dominant_arrival(estimator.last_frames(spectra)))
    for stage in SlipMonitor, band.BandMonitor:
        stage(plan).apply(spectra, frame)
    band.is_apart(spectra.values, plan.first_bin, plan.last_bin, plan.hop)
    compile_long_term()


def compile_long_term() -> None:
    """These kernels run only once a stream has a steady source, or two close ones."""
    settings, directions = AudioFinder(_example()[0]).settings, np.eye(1, 3)
    detections.distances(settings.chart, directions, directions)
    detections.detections_at(settings, directions, np.ones((1, network.N_OUTPUTS)), np.ones(1))
    offgrid.tangents_of(settings.chart, directions)
    offgrid.moved(settings.chart, directions, np.zeros((1, 2)))


def _second_half() -> None:
    plan, samples = _example()
    Tracker(plan, 1).step(0.0, packed([]))
    shape = 4, plan.frames_per_block, plan.hop + 1
    values, power = np.ones(shape, np.complex64), np.ones(shape[1:], f32)
    health = Health([], [], [], (0, 1, 2, 3), np.zeros(4), 1.0)
    AudioFinder(plan).find(Spectra(values, np.ones(4), power, health, samples, samples[:0], True))


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _second_half()
    os._exit(0)
