"""The warm-started SBL worker: points in, and gamma's peaks out."""

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.points import Points
from sbldoa.bayes.wideband import gamma, peaks
from sbldoa.bayes.wideband.tables import SblTables
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.geometry.space import Chart
from sbldoa.jit.compiler import kernel
from sbldoa.stream.settings import MAX_FRAME_SOURCES

_POOLING = 0.7  # Of `peak_width`: the radius within which gamma belongs to one peak.


class SblResult(NamedTuple):
    """One block's outcome.

    Attributes:
        covariance, bands: From `band_covariances`.
        noise: The white and the diffuse power (2, BANDS).
        peaks, mass: The directions (P, 3) of gamma's peaks, highest first, and gamma there (P,).
        peak_width_rad: How far a peak may lie from its source.
        diffuse: The share of the sound that is put in the diffuse field.
    """

    covariance: Floats
    bands: Floats
    noise: Floats
    peaks: Floats
    mass: Floats
    peak_width_rad: float
    diffuse: float
    iterations: int


class SblState(NamedTuple):
    """What the kernels update from one block to the next, and their limits.

    Attributes:
        gamma, noise: On the grid (M,), and as in `SblResult`.
        past: The running covariance of `update_powers`.
        pool_rad_hz, least_pool_rad: The radius of a peak over its `peak_width`, and the least one.
    """

    gamma: Floats
    noise: Floats
    past: Floats
    tolerance: float
    max_iterations: int
    max_peaks: int
    pool_rad_hz: float
    least_pool_rad: float


class SblWorker:
    """Keeps gamma and each band's noise while the settings and the usable microphones change."""

    def __init__(self, plan: AudioPlan) -> None:
        self._plan = plan
        self.tolerance, self.max_iterations = 0.1, 4
        self.gamma: Floats = np.zeros(len(plan.grid))
        self._noise = np.empty((2, BANDS), f32)
        self._past: Floats = np.empty(0, f32)
        self.reset()

    def configure(self, plan: AudioPlan) -> None:
        """Gamma outlasts a change of the analysis, unless that changes the grid."""
        old, self._plan = self._plan, plan
        if plan.analysis_key != old.analysis_key:
            self._noise[:], self._past[:] = 0.5, 0
        if plan.grid.step_deg != old.grid.step_deg:
            self.gamma = np.zeros(len(plan.grid))

    def reset(self) -> None:
        """Start cold."""
        self.gamma[:], self._noise[:], self._past[:] = 0, 0.5, 0

    def state(self, n_sensors: int) -> SblState:
        """Return the state for as many sensors as SBL uses. It holds until the next `configure`."""
        plan, shape = self._plan, (2, n_sensors, n_sensors, BANDS)
        if self._past.shape != shape:
            self._past = np.zeros(shape, f32)
        # Few microphones resolve few sources in one block. Later blocks add the others.
        n_resolved = min(max(4, n_sensors - 1), MAX_FRAME_SOURCES)
        return SblState(
            self.gamma,
            self._noise,
            self._past,
            self.tolerance,
            self.max_iterations,
            max(n_resolved, plan.settings.n_sources or 0),
            _POOLING * plan.beam_rad * plan.band_hz[1],
            1.5 * math.radians(plan.grid.step_deg),
        )


@kernel
def update(state: SblState, tables: SblTables, chart: Chart, points: Points) -> SblResult:
    """Update gamma and the noise by one block."""
    n, frequency_hz, noise = len(tables.diffuse), points.frequency_hz, state.noise
    covariance, bands = gamma.band_covariances(points.snapshots, points.weights, n)
    limits = state.tolerance, state.max_iterations
    iterations = gamma.update_gamma(
        tables, covariance, bands, frequency_hz, state.gamma, noise, *limits
    )
    width_rad = state.pool_rad_hz * peaks.peak_width(bands, frequency_hz, noise)
    radius = max(width_rad, state.least_pool_rad)
    directions, mass = peaks.pool_peaks(tables, chart, state.gamma, state.max_peaks, radius)
    total = diffuse = 0.0
    for f in range(BANDS):
        total, diffuse = total + bands[0, f], diffuse + bands[0, f] * noise[1, f]
    share = diffuse / (total + 1e-20)
    return SblResult(covariance, bands, noise, directions, mass, width_rad, share, iterations)
