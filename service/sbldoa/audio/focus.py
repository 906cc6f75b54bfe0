"""Autofocus for an array so large that a near source's wavefront curves across it.

Plane waves explain such a source as several. So SRP-PHAT (DiBiase, 2000) searches some blocks over
direction and inverse range, and the finder is focused on the ranges at which sources have been.
A distant source never moves the focus, and so keeps plane waves and the whole band.
"""

import math
from collections import deque

import numpy as np

from sbldoa.aliases import Complexes, Floats, Indices
from sbldoa.audio.plan import DEFOCUS_RAD, AudioPlan
from sbldoa.bayes.wideband.tables import spanning_order
from sbldoa.dsp.lengths import fast_length
from sbldoa.dsp.onsets import onset_points
from sbldoa.jit.compiler import kernel
from sbldoa.stream.seams import Spectra

_STEP_RAD, _MAX_STEPS = 0.5, 16  # Between searched ranges, as RMS phase at the top of the band.
_LAG_STEP_RAD = 0.35  # The correlations' resolution, likewise.
_MAX_SENSORS, _MAX_FRAMES = 8, 9
_MIN_COHERENCE, _MIN_SIGNIFICANCE = 0.2, 6.0  # Of a source; the second in deviations of noise's.
_MIN_BINS = 16  # A tone's standing waves fit some near place by chance.
# Another range is needed if it raises the coherence, or lowers the rest, by these factors. Two
# distant sources a beam apart gain less from a defocused beam that covers both.
_COHERENCE_GAIN, _RESIDUAL_GAIN = 1.25, 2.0
_HISTORY = 48  # Measurements. A range that none of them needs is given up.
_INTERVAL_BLOCKS = 8  # Between measurements, unless the level rises.
_RISE = 2.0  # Of the power from one block to the next.


class Autofocus:
    """`plan` is the one to search with: the stream's own, or that focused on near sources."""

    def __init__(self, plan: AudioPlan) -> None:
        self._stated = plan
        self._restart()
        self.configure(plan)

    def _restart(self) -> None:
        self._steps, self._span = deque[int](maxlen=_HISTORY), (0, 0)  # Indices of `_per_m`.
        self._scan: _RangeScan | None = None
        self._n_confirmed, self._since, self._power = 0, _INTERVAL_BLOCKS, 0.0

    def configure(self, plan: AudioPlan) -> None:
        old, self._stated = self._stated, plan
        if (plan.analysis_key, plan.settings.range_m) != (old.analysis_key, old.settings.range_m):
            self._restart()
        curvature_rad = plan.curvature_rad_m_per_hz * plan.band_hz[1] / plan.nearest_m
        is_large = plan.model.is_free_air and curvature_rad > DEFOCUS_RAD
        self.is_on = is_large and plan.settings.range_m is None
        n_steps = min(math.ceil(curvature_rad / _STEP_RAD), _MAX_STEPS)
        self._per_m = np.linspace(0, 1 / plan.nearest_m, n_steps + 1)
        self._focus()

    def update(self, spectra: Spectra) -> bool:
        """Take a block before it is searched. Returns whether `plan` has changed."""
        if not (self.is_on and self._is_due(spectra)):
            return False
        if self._scan is None or self._scan.usable != spectra.health.usable:
            self._scan = _RangeScan(self._stated, spectra.health.usable, self._per_m)
        if (coherence := self._scan.coherence(spectra.values)) is None:
            return False
        low, high = self._span
        best, served = int(coherence.argmax()), low + int(coherence[low : high + 1].argmax())
        is_needed = coherence[best] > _COHERENCE_GAIN * coherence[served]
        is_needed |= 1.05 - coherence[served] > _RESIDUAL_GAIN * (1.05 - coherence[best])
        self._steps.append(best if is_needed else served)
        self._n_confirmed = 0 if is_needed else self._n_confirmed + 1
        self._span = min(self._steps), max(self._steps)
        if self._span == (low, high):
            return False
        self._focus()
        return True

    def _focus(self) -> None:
        (low, high), self.plan = self._span, self._stated
        if high:
            margin = self._per_m[1]
            self.plan = self.plan.focused(self._per_m[low] - margin, self._per_m[high] + margin)

    def _is_due(self, spectra: Spectra) -> bool:
        """A new sound is measured at once, though less eagerly while the focus proves right."""
        before, self._power = self._power, spectra.health.rms**2
        self._since += 1
        soonest = min(self._n_confirmed // 4, _INTERVAL_BLOCKS // 2)
        wait = soonest if self._power > _RISE * before else _INTERVAL_BLOCKS
        if self._since < wait or len(spectra.health.usable) < 3:
            return False
        self._since = 0
        return True


class _RangeScan:
    """SRP-PHAT over the plan's grid at each inverse range, with a few microphones far apart."""

    def __init__(self, plan: AudioPlan, usable: tuple[int, ...], per_m: Floats) -> None:
        self.usable, self._bins = usable, slice(plan.first_bin, plan.last_bin + 1)
        positions_m = plan.model.positions_m[list(usable)]
        self._rows = spanning_order(positions_m, _MAX_SENSORS)[:_MAX_SENSORS]
        positions_m = positions_m[self._rows]
        self._n_lags = fast_length(math.ceil(2 * np.pi * plan.last_bin / _LAG_STEP_RAD))
        ahead_m, squares = plan.grid.directions @ positions_m.T, (positions_m**2).sum(axis=1)
        # The range less the path, in a form that holds at an inverse range of 0 too.
        curvature = per_m[:, None, None]
        paths = np.sqrt(1 - 2 * curvature * ahead_m + curvature**2 * squares)
        lead_m = (2 * ahead_m - curvature * squares) / (1 + paths)
        leads = np.rint(lead_m / plan.model.speed * plan.bin_hz * self._n_lags)
        self._leads = np.ascontiguousarray(leads.mT, np.int32)
        self._reach = int(np.ptp(leads, axis=2).max())

    def coherence(self, spectra: Complexes) -> Floats | None:
        """Return the best direction's coherence at each range, if a broadband source dominates."""
        values = spectra[self._rows, -_MAX_FRAMES:, self._bins]
        points, weights, _ = onset_points(values / (np.abs(values).max() + 1e-30))
        points *= np.sqrt(weights)[:, :, None] / (np.abs(points) + 1e-20)
        later, earlier = np.tril_indices(len(self._rows), -1)
        cross = np.zeros((len(later), self._n_lags // 2 + 1), np.complex64)
        cross[:, self._bins] = (points.conj().mT @ points)[:, later, earlier].T
        lags = np.arange(-self._reach, self._reach + 1)
        correlation = np.fft.irfft(cross, self._n_lags).take(lags, axis=1, mode="wrap")
        total = weights.sum() * len(later) * 2 / self._n_lags
        coherence: Floats = _highest_sums(correlation, self._leads) / total
        noise_std = math.sqrt((weights**2).sum() / len(later)) / weights.sum()
        strengths = (np.abs(cross) ** 2).sum(axis=0)
        n_bins = strengths.sum() ** 2 / (strengths @ strengths + 1e-30)
        is_source = coherence.max() > max(_MIN_COHERENCE, _MIN_SIGNIFICANCE * noise_std)
        return coherence if is_source and n_bins >= _MIN_BINS else None


@kernel
def _highest_sums(correlation: Floats, leads: Indices) -> Floats:
    """Sum the pairs' correlations (P, lags) at `leads` (R, N, M). Returns the maximum over M."""
    n_ranges, n, n_directions = leads.shape
    highest, sums = np.zeros(n_ranges), np.empty(n_directions, np.float32)
    middle = correlation.shape[1] // 2
    for r in range(n_ranges):
        for m in range(n_directions):
            sums[m] = 0
        for i in range(n):
            for j in range(i):
                values, one, two = correlation[i * (i - 1) // 2 + j], leads[r, i], leads[r, j]
                for m in range(n_directions):
                    sums[m] += values[np.uint32(middle + one[m] - two[m])]
        for m in range(n_directions):
            highest[r] = max(highest[r], sums[m])
    return highest
