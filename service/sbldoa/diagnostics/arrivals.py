"""The delays and polarities of the dominant sound in a few frames, estimated without a geometry.

Each channel is aligned with the sum of the others by generalised cross-correlation (Knapp and
Carter, 1976). A lead is how much earlier than the mean of all channels one receives the sound.
"""

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Floats, Indices
from sbldoa.dsp import fft
from sbldoa.dsp.lengths import fast_length
from sbldoa.dsp.onsets import onset_points
from sbldoa.jit.compiler import helper, kernel, linked
from sbldoa.jit.simd import LANES, N_LANES

_LAG_STEP_RAD = 0.35  # The correlation's resolution, as a phase at the top of the band.
_SLACK_PERIODS = 5.0  # Lags this many periods of the top frequency past the aperture are plausible.
_LONG_LAG_WEIGHT = 0.6  # A longer lag is more often an echo or a pitch period.
_INVERSION_RATIO = 1.15  # A negative peak must exceed the positive one by this factor to be chosen.


class Arrival(NamedTuple):
    """Each bin's principal eigenvector (bins, N), and a weight for its reliability (bins,)."""

    vectors: Complexes
    weights: Floats


class Alignment(NamedTuple):
    """The leads and signs that align the channels best.

    Attributes:
        lead_s, signs: (N,). The sign is -1 for a channel that is inverted against most others.
        coherence: Of the aligned phases: 1 if all pairs agree in all bins, and 0 for noise.
        n_bins, frequency_hz: The effective number of coherent bins, and their RMS frequency.
        sidelobe: The correlation's highest sidelobe over its peak, which is 1 for a tone.
    """

    lead_s: Floats
    signs: Floats
    coherence: float
    n_bins: float
    frequency_hz: float
    sidelobe: float


def dominant_arrival(spectra: Complexes) -> Arrival:
    """Apply the power method to the onset-weighted covariances of spectra (N, frames, bins)."""
    points, weights, power = onset_points((spectra / (np.abs(spectra).max() or 1)).astype("F"))
    vectors = points[np.arange(len(points)), (weights * power).argmax(axis=1)]
    for _ in range(2):
        vectors = ((points.conj() @ vectors[:, :, None]).mT @ points)[:, 0]
        eigenvalues = np.linalg.norm(vectors, axis=1) + 1e-30
        vectors /= eigenvalues[:, None]
    # One point alone has rank 1 even if it is noise, so the largest weight is subtracted.
    return Arrival(vectors, np.maximum(eigenvalues - weights.max(axis=1), 0))


def phase_coherence(values: Complexes) -> Floats:
    """Return the pairs' magnitude-weighted mean cosine of phase, for each bin of (bins, N)."""
    magnitudes = np.abs(values)
    power = (magnitudes**2).sum(axis=1)
    cross = np.abs(values.sum(axis=1)) ** 2 - power
    return np.asarray(cross / (magnitudes.sum(axis=1) ** 2 - power + 1e-20))


class _Lags(NamedTuple):
    """The lags of a correlation, N_LANES for each output of one FFT.

    Attributes:
        indices, rad_per_s: Each bin's place in the FFT, and its phase for a lead of 1 s.
        shifts: The phase factors (2, bins, N_LANES) that move each lane by one more lag.
        times_s, weights: Each lag's, in the FFT's order.
    """

    indices: Indices
    rad_per_s: Floats
    shifts: Floats
    twiddles: Floats
    times_s: Floats
    weights: Floats


class Aligner:
    """Aligns channels in evenly spaced `bins`, for an array that sound crosses in `crossing_s`."""

    def __init__(self, bins: Indices, bin_hz: float, crossing_s: float) -> None:
        stride = int(bins[1] - bins[0])
        self.frequency_hz, indices = bins * bin_hz, bins // stride
        length = fast_length(math.ceil(2 * np.pi * indices[-1] / _LAG_STEP_RAD / N_LANES))
        times_s = np.fft.fftfreq(N_LANES * length) / (stride * bin_hz)
        short = np.abs(times_s) < 1.5 * crossing_s + _SLACK_PERIODS / self.frequency_hz[-1]
        rad_per_s = -2 * np.pi * self.frequency_hz
        self._rad_per_s, self._n_short = rad_per_s.astype(np.float32), short.sum() // 2
        angles = np.outer(rad_per_s, np.arange(N_LANES) * times_s[1]).astype(np.float32)
        tables = np.array([np.cos(angles), np.sin(angles)]), fft.twiddles(length)
        self._lags = _Lags(
            indices, rad_per_s, *tables, times_s, np.where(short, 1, _LONG_LAG_WEIGHT)
        )

    def compensation(self, lead_s: Floats) -> Complexes:
        """Return the phase factors (bins, N) that remove these leads (N,)."""
        angles = np.outer(self._rad_per_s, lead_s.astype(np.float32))
        return np.cos(angles) + 1j * np.sin(angles)

    def coherence(self, values: Complexes, weights: Floats, lead_s: Floats) -> float:
        """Return the weighted mean coherence of `values` (bins, N) with these leads removed."""
        coherences = phase_coherence(values * self.compensation(lead_s))
        return float(weights @ coherences / (weights.sum() + 1e-30))

    def align(self, values: Complexes, weights: Floats) -> Alignment:
        """Add the channels of `values` (bins, N) to a sum one by one, then realign each once."""
        first = int(np.abs(values).sum(axis=0).round(1).argmax())
        aligned = np.array(values.T, np.complex64, order="C")
        lead_s, signs = _align(self._lags, aligned, weights.astype(np.float32), first)
        signs *= 1.0 if signs.sum() + signs[0] / 2 > 0 else -1.0  # Channel 0 breaks a tie.
        coherences = phase_coherence(aligned.T)
        support = weights * np.maximum(coherences, 0) ** 3 + 1e-12
        lobes = _correlation(self._lags, support.astype(np.complex64))[: self._n_short + 1]
        rising = np.flatnonzero(np.diff(lobes) > 0)
        coherence = float(weights @ coherences / (weights.sum() + 1e-30))
        n_bins = float(support.sum() ** 2 / (support @ support))
        rms_hz = math.sqrt(support @ self.frequency_hz**2 / support.sum())
        sidelobe = float(lobes[rising[0] :].max() / lobes[0]) if len(rising) else 0.0
        return Alignment(lead_s - lead_s.mean(), signs, coherence, n_bins, rms_hz, sidelobe)


@kernel
def _align(lags: _Lags, values: Complexes, weights: Floats, first: int) -> tuple[Floats, Floats]:
    """Return the leads and signs, and remove them from `values` (N, bins) in place."""
    n, n_bins = values.shape
    lead_s, signs, cross = np.zeros(n), np.ones(n), np.empty(n_bins, np.complex64)
    given, total = values.copy(), values[first].copy()
    for turn in range(n - 1 + n * (n > 2)):
        is_in_total = turn >= n - 1
        i = turn - n + 1 if is_in_total else turn + (turn >= first)
        for b in range(n_bins):
            total[b] -= values[i, b] * np.float32(is_in_total)
            cross[b] = weights[b] * given[i, b] * total[b].conjugate()
        lead_s[i], signs[i] = _peak(lags, _correlation(lags, cross))
        for b in range(n_bins):
            angle = np.float32(lags.rad_per_s[b] * lead_s[i])
            factor = np.complex64(complex(signs[i] * math.cos(angle), signs[i] * math.sin(angle)))
            values[i, b] = given[i, b] * factor
            total[b] += values[i, b]
    return lead_s, signs


@linked
def _correlation(lags: _Lags, cross: Complexes) -> Floats:
    """Return the correlation at each lag, from a cross-spectrum (bins,)."""
    batch = np.zeros((2, lags.twiddles.shape[1], N_LANES), np.float32)
    for b in range(len(cross)):
        re, im, at = cross[b].real, cross[b].imag, lags.indices[b]
        for f in LANES:
            cos, sin = lags.shifts[0, b, f], lags.shifts[1, b, f]
            batch[0, at, f], batch[1, at, f] = re * cos - im * sin, re * sin + im * cos
    real: Floats = fft.transform(batch, lags.twiddles)[0]
    return real.reshape(-1)


@helper
def _peak(lags: _Lags, correlation: Floats) -> tuple[float, float]:
    """Return the time and the sign of the highest peak, at the vertex of a parabola through it."""
    top = bottom = 0
    highest, lowest = -math.inf, math.inf
    for lag in range(len(correlation)):
        value = correlation[lag] * lags.weights[lag]
        if value > highest:
            top, highest = lag, value
        if value < lowest:
            bottom, lowest = lag, value
    is_inverted = -lowest > _INVERSION_RATIO * highest
    lag = bottom if is_inverted else top
    before, after = correlation[lag - 1], correlation[(lag + 1) % len(correlation)]
    curvature = 4 * correlation[lag] - 2 * before - 2 * after
    offset = min(0.5, max(-0.5, (after - before) / curvature)) if curvature else 0.0
    return lags.times_s[lag] + offset * lags.times_s[1], -1.0 if is_inverted else 1.0
