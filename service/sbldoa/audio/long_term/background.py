"""Wideband SBL on the points at the noise floor, where a steady source is all that has a direction.

It is cheap, and only proposes directions for the full analysis.
"""

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.points import AT_FLOOR, Points
from sbldoa.bayes.wideband.gamma import band_covariances, update_gamma
from sbldoa.bayes.wideband.peaks import pool_peaks
from sbldoa.bayes.wideband.tables import SblTables
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.jit.compiler import kernel
from sbldoa.jit.simd import BAND_GROUPS, maximum, minimum
from sbldoa.stream.settings import MAX_FRAME_SOURCES

_TOLERANCE, _MAX_ITERATIONS = 0.05, 8
_MEMORY_FRAMES = 80  # The running covariance's time constant: 1.3 s at the time scale of speech.
_ENOUGH_AT_FLOOR = 0.15  # Of all points. Fewer hold little but the reverberation of loud sounds.


class Sums(NamedTuple):
    """Running sums: of outer products (2, n, n, BANDS), and of the points at the floor, and all."""

    products: Floats
    counts: Floats


class Background:
    def __init__(self, plan: AudioPlan, tables: SblTables) -> None:
        self._plan, self._tables, n = plan, tables, len(tables.diffuse)
        self.sums = Sums(np.zeros((2, n, n, BANDS), f32), np.zeros((2, BANDS), f32))
        self._gamma, self._noise = np.zeros(len(plan.grid)), np.full((2, BANDS), 0.5, f32)

    def clear(self) -> None:
        self.sums.products[:], self.sums.counts[:], self._gamma[:], self._noise[:] = 0, 0, 0, 0.5

    def peaks(self) -> tuple[Floats, Floats]:
        """Return gamma's peaks (K, 3), and their shares of the background (K,)."""
        plan, tables, count = self._plan, self._tables, self.sums.counts[0]
        covariance = self.sums.products / (count + f32(1e-20))
        bands = np.array([count / (count.max() + 1e-20), count], f32)
        state = self._gamma, self._noise
        update_gamma(
            tables,
            covariance,
            bands,
            plan.centres_hz.astype(f32),
            *state,
            _TOLERANCE,
            _MAX_ITERATIONS,
        )
        radius = max(plan.beam_rad / 2, 1.5 * math.radians(plan.grid.step_deg))
        directions, share = pool_peaks(
            tables, plan.space.chart, self._gamma, MAX_FRAME_SOURCES, radius
        )
        at_floor = count.sum() / (self.sums.counts[1].sum() + 1e-20)
        return directions, share * min(1.0, at_floor / _ENOUGH_AT_FLOOR)


@kernel
def add(sums: Sums, points: Points, n_frames: int) -> None:
    """The small constants keep the sums out of the subnormal range, where arithmetic is slow."""
    weights, products, kept = points.weights, sums.products, math.exp(-n_frames / _MEMORY_FRAMES)
    chosen, n = np.empty((len(weights), BANDS), f32), products.shape[1]
    for f in BAND_GROUPS:
        for point in range(len(weights)):
            margin = minimum(weights[point, f], AT_FLOOR - weights[point, f])
            chosen[point, f] = minimum(maximum(1e30 * margin, 0.0), 1.0)  # 1 if it is positive.
    covariance = band_covariances(points.snapshots, chosen, n)[0]
    for f in BAND_GROUPS:
        count = every = 0.0
        for point in range(len(weights)):
            count, every = count + chosen[point, f], every + minimum(1e30 * weights[point, f], 1.0)
        sums.counts[0, f] = kept * sums.counts[0, f] + count + 1e-9
        sums.counts[1, f] = kept * sums.counts[1, f] + every + 1e-9
        for part in range(2):
            for i in range(n):
                for j in range(n):
                    new = count * covariance[part, i, j, f] + 1e-20
                    products[part, i, j, f] = kept * products[part, i, j, f] + new
