"""TDOA measurements: the measured delays of an arrival, compared with the array's geometry.

If the array is described correctly, one wave explains the phases nearly as well as free delays do.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Floats
from sbldoa.audio.plan import AudioPlan
from sbldoa.diagnostics.arrivals import Aligner, Arrival, phase_coherence
from sbldoa.geometry.array import model_of, sensed_axes
from sbldoa.stream.seams import Spectra

N_FRAMES = 8  # In one measurement.
MIN_MEASUREMENTS = 3  # Fewer support no conclusion.
_MAX_BINS = 128
_MIN_COHERENCE = 0.4  # Below it no single source dominates, and the delays would mix several.
# The same for coincident channels. One near its null hears only echoes, and takes any delay.
_MIN_COINCIDENT_COHERENCE = 0.8
_MIN_SIGNIFICANCE = 3.0  # Of the coherence, in standard deviations of that of noise.
_MIN_BINS, _MAX_SIDELOBE = 10.0, 0.7  # The delays of tones are ambiguous by whole periods.
_BLEND_RATIO = 0.8  # Of two incoherent shares. A choice in each bin gains a little on noise alone.
# A wave owns a bin if its incoherent share is this part of the delays', and this small. Delays are
# a blend if waves own this share of the bins.
_OWN_RATIO, _OWN_REST, _OWN_SHARE = 0.3, 0.05, 0.25
_WAVE_LOSS, _WAVE_SIZES = 0.02, (0.9, 1.03)  # Delays within this loss and slowness are one wave's.
_FAR_LOSS, _FAR_SIZE = 0.5, 1.3  # Delays with this loss, or this slowness, are far from any wave's.
_RIVAL_SHARE = 0.85  # Of their coherence. Free delays gain the rest by fitting noise and echoes.


class TdoaMeasurement(NamedTuple):
    """The delays of one arrival, and how well a wave explains them.

    Attributes:
        lead_s, signs, coherence, frequency_hz: As in `Alignment`.
        weight: Higher for a clear onset of a single source.
        slowness: Of the best plane wave (3,), times the speed of sound. If the array's size is
            right, it is the unit direction's projection on the array's line or plane.
        residual_s: The leads (N,) that the best spherical wave leaves unexplained.
        std_s: The standard deviation of one lead.
        loss: The share of the coherence that is lost with the spherical wave's leads.
        curvature_gain: The share that the spherical wave gains over the plane wave.
    """

    arrival: Arrival
    lead_s: Floats
    signs: Floats
    coherence: float
    frequency_hz: float
    weight: float
    slowness: Floats
    residual_s: Floats
    std_s: float
    loss: float
    curvature_gain: float


def weights_of(measurements: Sequence[TdoaMeasurement]) -> Floats:
    return np.array([each.weight for each in measurements])


def weighted_quantile(values: Floats, weights: Floats, share: float = 0.5) -> Floats:
    """Return the quantile along the first axis; by default the median."""
    columns = values.reshape(len(values), -1)
    order = columns.argsort(axis=0)
    sums, each = weights[order].cumsum(axis=0), np.arange(columns.shape[1])
    rank = (sums[:-1] < share * weights.sum()).sum(axis=0)
    quantile: Floats = columns[order[rank, each], each].reshape(values.shape[1:])[()]
    return quantile


class TdoaEstimator:
    """Takes measurements in a plan's band, with all of its microphones or those selected.

    Attributes:
        positions_s: The centred positions (N, 3) over the speed of sound.
        to_slowness: Their pseudo-inverse (3, N), which fits a plane wave to leads.
        is_solid: Whether the microphones span three dimensions.
    """

    def __init__(self, plan: AudioPlan) -> None:
        self.plan, self.model = plan, model_of(plan.array)
        stride = math.ceil((plan.last_bin - plan.first_bin + 1) / _MAX_BINS)
        self.bins = np.arange(stride * -(-plan.first_bin // stride), plan.last_bin + 1, stride)
        self.aligner = Aligner(self.bins, plan.bin_hz, plan.crossing_s)
        self._max_curvature = self.model.speed / plan.nearest_m
        self.select(tuple(range(plan.array.n_sensors)))

    def select(self, sensors: tuple[int, ...]) -> None:
        """Use only these microphones from now on. No steering vectors are recomputed."""
        self.sensors, axes = sensors, sensed_axes(self.plan.array)
        positions_s = self.model.positions_m[list(sensors)] @ axes.T @ axes / self.model.speed
        self.positions_s = positions_s - positions_s.mean(axis=0)
        self.to_slowness = np.linalg.pinv(self.positions_s, rcond=0.02)
        self.is_solid = len(axes) == 3 and np.linalg.matrix_rank(self.to_slowness) == 3

    def last_frames(self, spectra: Spectra) -> Complexes:
        """Return a block's end (N, frames, bins) at the input's levels, in double precision."""
        return spectra.values[:, -N_FRAMES:, self.bins] / spectra.scales[:, None, None]

    def measure(self, arrival: Arrival) -> TdoaMeasurement | None:
        """Return None unless one broadband source dominates."""
        weights, free_air = arrival.weights, self.model.is_free_air
        if free_air:
            values = arrival.vectors / (np.abs(arrival.vectors) + 1e-20)
        else:
            direction, values = self._without_response(arrival)
        lead_s, signs, coherence, n_bins, rms_hz, sidelobe = self.aligner.align(values, weights)
        noise_std = 1 / math.sqrt(weights.sum() ** 2 / (weights @ weights + 1e-30) + 1e-9)
        least = _MIN_COHERENCE
        if self.model.is_coincident:  # An inverted channel only mirrors the direction.
            least, signs = _MIN_COINCIDENT_COHERENCE, np.ones_like(signs)
        is_coherent = coherence > max(least, _MIN_SIGNIFICANCE * noise_std)
        if not is_coherent or n_bins < _MIN_BINS or sidelobe > _MAX_SIDELOBE:
            return None
        weight = (coherence - _MIN_COHERENCE / 2) ** 3 * math.sqrt(weights.mean())
        std_s = math.sqrt(max(1 - coherence, 1e-4) / coherence / n_bins) / (2 * math.pi * rms_hz)
        slowness = self.to_slowness @ lead_s
        plane_s = self.positions_s @ slowness
        curved_s = plane_s + self.curvature_s(lead_s) * free_air
        plane = self.aligner.coherence(values, weights, plane_s) / coherence
        curved = self.aligner.coherence(values, weights, curved_s) / coherence
        errors = lead_s - curved_s, std_s, 1 - curved, curved - plane
        if not free_air:
            lead_s, slowness = lead_s + self.positions_s @ direction, direction
        return TdoaMeasurement(arrival, lead_s, signs, coherence, rms_hz, weight, slowness, *errors)

    def is_blend(self, measurement: TdoaMeasurement, directions: Floats) -> bool:
        """Return whether waves from `directions` (K, 3) explain the arrival better than its delays.

        Free delays fit any one wave. So if the best of these waves in each bin fits better, the
        delays are a compromise between sources. If they are far from those of any wave and yet fit
        hardly better, they have slipped by a period.
        """
        size = float(np.linalg.norm(measurement.slowness))
        is_sized = size < _WAVE_SIZES[1] and (size > _WAVE_SIZES[0] or not self.is_solid)
        if is_sized and measurement.loss < _WAVE_LOSS and measurement.signs.min() > 0:
            return False  # The delays are one wave's.
        vectors, weights = measurement.arrival
        if self.model.is_free_air:
            vectors = vectors / (np.abs(vectors) + 1e-20)
        waves = self._vectors(directions, self.aligner.frequency_hz)[:, :, self.sensors].conj()
        best = np.max([phase_coherence(vectors * waves[:, k]) for k in range(len(directions))], 0)
        if self.model.is_free_air:  # One source may fill some bins, and an undetected one others.
            aligned = vectors * measurement.signs * self.aligner.compensation(measurement.lead_s)
            is_own = 1 - best < np.minimum(_OWN_RATIO * (1 - phase_coherence(aligned)), _OWN_REST)
            if weights @ is_own > _OWN_SHARE * weights.sum():
                return True
        share = float(weights @ best / weights.sum()) / measurement.coherence
        if measurement.loss > _FAR_LOSS or size > _FAR_SIZE:
            return share > _RIVAL_SHARE
        return 1 - share * measurement.coherence < _BLEND_RATIO * (1 - measurement.coherence)

    def nonplanar_s(self, lead_s: Floats) -> Floats:
        """Return the part of leads (..., N) that no plane wave explains."""
        plane_s: Floats = lead_s @ self.to_slowness.T @ self.positions_s.T
        return lead_s - plane_s

    def curvature_s(self, lead_s: Floats) -> Floats:
        """Return the part of the nonplanar leads (N,) that a source at a finite range explains."""
        slowness, nonplanar_s = self.to_slowness @ lead_s, self.nonplanar_s(lead_s)
        plane_s = self.positions_s @ (slowness / max(1.0, float(np.linalg.norm(slowness))))
        squares = (self.positions_s**2).sum(axis=1)
        curvature = 0.0  # The inverse of the travel time.
        for _ in range(3):  # The first pass is Fresnel's approximation.
            path = np.sqrt(np.maximum(1 - 2 * curvature * plane_s + curvature**2 * squares, 0))
            shape = (plane_s**2 - squares) / (path + np.maximum(1 - curvature * plane_s, 0.1))
            shape = self.nonplanar_s(shape - shape.mean())
            curvature = float(shape @ nonplanar_s / (shape @ shape + 1e-40))
            curvature = min(max(curvature, 0.0), self._max_curvature)
        return np.asarray(curvature * shape)

    @cached_property
    def _grid_vectors(self) -> Complexes:
        """The conjugate steering vectors (every fourth bin, directions, all microphones)."""
        vectors = self._vectors(self.plan.grid.directions, self.aligner.frequency_hz[::4])
        return np.ascontiguousarray(_normalised(vectors).conj(), np.complex64)

    def _vectors(self, directions: Floats, frequency_hz: Floats) -> Complexes:
        wavelength_m = self.model.speed / frequency_hz
        return self.model.with_channels(None).vectors(directions, wavelength_m).mT

    def _without_response(self, arrival: Arrival) -> tuple[Floats, Complexes]:
        """On a body, return the best direction (3,) and the arrival (bins, N) less its phases."""
        table, sensors = self._grid_vectors, list(self.sensors)
        if len(sensors) < table.shape[2]:
            table = _normalised(table[:, :, sensors])
        power = np.abs(table @ arrival.vectors[::4, :, None])[..., 0] ** 2
        direction = self.plan.grid.directions[int((arrival.weights[::4] @ power).argmax())]
        expected = self._vectors(direction[None], self.aligner.frequency_hz)[:, 0, sensors]
        return direction, (arrival.vectors * _normalised(expected).conj()).astype(np.complex64)


def _normalised(vectors: Complexes) -> Complexes:
    unit: Complexes = vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-20)
    return unit
