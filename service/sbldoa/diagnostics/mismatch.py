"""Array mismatch from several TDOA measurements, for the live monitor, `check` and `calibrate`.

Errors from echoes differ between measurements and those from the array do not, so each test is on a
weighted quantile. Each limit lies above what correct arrays reach in benchmarks/arrays.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.diagnostics import tdoa
from sbldoa.diagnostics.arrivals import Arrival
from sbldoa.diagnostics.reverberation import CosineSpan
from sbldoa.diagnostics.size import wrong_size
from sbldoa.diagnostics.tdoa import MIN_MEASUREMENTS, TdoaEstimator, TdoaMeasurement
from sbldoa.geometry.array import Array

_MAX_LOSS, _MAX_CURVATURE_GAIN = 0.17, 0.4  # See `TdoaMeasurement`.
_MAX_RESIDUAL = 0.027  # Of the time to cross the array. It shifts a direction by a few degrees.
_PART_TOLERANCE_RAD = 0.2  # By how much microphones and boards differ at the top of the band.
_ROOM_ERROR_RAD = 0.07  # The persistent error that echoes alone cause at the top of the band.
_MAX_SPAN_CENTRE = 0.15  # In cosine.
_CLOSE_SIZES = 0.95, 1.02  # Of a slowness. On a line or plane, any shorter one may be right too.
_INVERTED_MEAN_SIGN = -0.2  # A channel is inverted if 60% of the weight says so.
_AMBISONIC_RATIOS = {"ambix-1": (0.7, 1.4), "fuma-1": (1.6, 2.4)}
_MIN_IN_PHASE = 0.8  # The mean cosine of twice the phase, which is 1 for coincident channels.
_MIN_GAIN, _SIMILAR_GAIN = 0.2, 0.7  # Of one working microphone relative to another.


class Mismatch(NamedTuple):
    """The faults that the measurements show. The defaults mean none.

    Attributes:
        size: The true aperture over the stated one.
        has_delay_gradient: A line's channels are delayed in proportion to their positions.
        inverted: The microphones with the wrong polarity, as indices among those in use.
        residual_s: The leads (N,) that no wave explains.
        is_near: The sources are so near that plane waves explain them poorly. This is no fault.
    """

    size: float | None = None
    has_delay_gradient: bool = False
    inverted: Sequence[int] = ()
    residual_s: Floats | None = None
    is_near: bool = False

    @property
    def found(self) -> bool:
        has_residual = self.residual_s is not None
        return bool(self.size or self.has_delay_gradient or self.inverted or has_residual)


def polarity(measurements: Sequence[TdoaMeasurement]) -> Floats:
    """Return -1 for each inverted microphone and 1 for the others (N,)."""
    weights = tdoa.weights_of(measurements)
    mean_signs = weights @ np.array([each.signs for each in measurements]) / weights.sum()
    return np.where(mean_signs < _INVERTED_MEAN_SIGN, -1.0, 1.0)


def tolerance_s(estimator: TdoaEstimator) -> float:
    """Return the RMS of the unexplained leads above which the array counts as wrong."""
    parts_s = _PART_TOLERANCE_RAD / (2 * np.pi * estimator.plan.band_hz[1])
    return max(_MAX_RESIDUAL * estimator.plan.crossing_s, parts_s)


def find_mismatch(
    estimator: TdoaEstimator,
    measurements: Sequence[TdoaMeasurement],
    span: CosineSpan | None = None,
) -> Mismatch:
    if span is not None and span.size < 1 and _is_curved(measurements):
        span = None  # A near source's direct sound alone fills a span of cosines.
    size = wrong_size(estimator, measurements, span)
    has_gradient = span is not None and abs(span.centre) > _MAX_SPAN_CENTRE
    if len(measurements) < MIN_MEASUREMENTS:
        return Mismatch(size, has_gradient)
    weights = tdoa.weights_of(measurements)
    inverted = np.flatnonzero(polarity(measurements) < 0).tolist()
    figures = np.array([(each.loss, each.curvature_gain, each.std_s) for each in measurements])
    loss, curvature_gain, std_s = tdoa.weighted_quantile(figures, weights)
    is_wrong = loss > _MAX_LOSS and not inverted
    if estimator.model.is_free_air:
        rms_s = np.sqrt(np.mean(_persistent_residual_s(measurements) ** 2))
        is_wrong |= rms_s > max(tolerance_s(estimator), 1.5 * std_s)
    residuals_s = np.array([each.residual_s for each in measurements])
    residual_s = tdoa.weighted_quantile(residuals_s, weights) if is_wrong else None
    return Mismatch(size, has_gradient, inverted, residual_s, curvature_gain > _MAX_CURVATURE_GAIN)


def fits_closely(estimator: TdoaEstimator, measurement: TdoaMeasurement) -> bool:
    """Whether one measurement is so far within every limit that the next ones are not urgent."""
    size, residual_s = math.hypot(*measurement.slowness.tolist()), measurement.residual_s
    is_sized = size < _CLOSE_SIZES[1] and (size > _CLOSE_SIZES[0] or not estimator.is_solid)
    is_one_wave = measurement.loss < _MAX_LOSS / 4 and measurement.signs.min() > 0
    rms_s = math.sqrt(residual_s @ residual_s / len(residual_s))
    return bool(is_sized and is_one_wave and rms_s < tolerance_s(estimator) / 2)


def _is_curved(measurements: Sequence[TdoaMeasurement]) -> bool:
    gains = [each.curvature_gain for each in measurements]
    return sum(gain > _MAX_CURVATURE_GAIN for gain in gains) > len(gains) / 4


def _persistent_residual_s(measurements: Sequence[TdoaMeasurement]) -> Floats:
    """Return the part of the unexplained leads (N,) that three in four measurements show."""
    residuals_s = np.array([each.residual_s for each in measurements])
    weights = tdoa.weights_of(measurements)
    quartiles = (tdoa.weighted_quantile(residuals_s, weights, q) for q in (0.25, 0.75))
    return np.clip(0, *quartiles)


def steering_error(estimator: TdoaEstimator, measurements: Sequence[TdoaMeasurement]) -> float:
    """Return the relative RMS error of the steering vectors, or 0 if none shows.

    Only errors that no wave explains are observable. The others are assumed to be as large.
    """
    n_observable = len(estimator.sensors) - 1 - estimator.plan.space.kind
    if len(measurements) < MIN_MEASUREMENTS or n_observable < 1 or not estimator.model.is_free_air:
        return 0.0
    residual_s = _persistent_residual_s(measurements)
    rms_s = math.sqrt(residual_s @ residual_s / n_observable)
    variance = max((2 * math.pi * estimator.plan.band_hz[1] * rms_s) ** 2 - _ROOM_ERROR_RAD**2, 0.0)
    # Few values often understate their spread, and delays show only a part of the phase errors.
    margin = 2 * (1 + 1 / n_observable)
    # Gain errors add as much variance again, and speech centres on a third of the top frequency.
    return min(margin * math.sqrt(2 * variance) / 3, 1.0)


def ambisonic_ratio(arrival: Arrival) -> float:
    """Return the power of channels 1 to 3 over that of channel 0, or 0 unless they are coincident.

    In any sound field it is 1 for AmbiX and 2 for FuMa. Equal spaced microphones give 3.
    """
    if arrival.vectors.shape[1] < 4:
        return 0.0
    weights, vectors = arrival.weights, arrival.vectors[:, :4]
    cross = vectors[:, 1:] * vectors[:, :1].conj()
    if (weights @ (cross**2).real).sum() <= _MIN_IN_PHASE * (weights @ np.abs(cross) ** 2).sum():
        return 0.0
    power = weights @ np.abs(vectors) ** 2
    low, middle, high = sorted((weights @ cross.real / power[0]).tolist())
    # Spaced microphones are in phase too for a source at broadside, but have similar gains.
    if low > _MIN_GAIN and (middle > _SIMILAR_GAIN or low > _SIMILAR_GAIN * high):
        return 0.0
    return float(power[1:].sum() / power[0])


def unexpected_ambisonics(ratios: Sequence[float], array: Array) -> str | None:
    """Return the ambisonic preset that most of these ratios indicate, unless it is the array's."""
    for name, (low, high) in _AMBISONIC_RATIOS.items():
        if sum(low < ratio < high for ratio in ratios) >= max(MIN_MEASUREMENTS, len(ratios) / 2):
            return None if name == array.body else name
    return None
