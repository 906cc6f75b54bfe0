"""From spectra to weighted time-frequency points, the snapshots of SBL.

Direct sound arrives before its reflections (the precedence effect), so a point's weight is high
where its bin's power rises over a decaying envelope, and stands over the noise floor.
"""

from typing import NamedTuple, Self

import numpy as np

from sbldoa.aliases import Complexes, Floats, Indices
from sbldoa.audio.plan import AudioPlan
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.jit.compiler import kernel

# Rates are for each STFT frame, which is 16 ms at the time scale of speech.
_SMOOTHING = 0.2  # The noise floor follows the smoothed power, not its dips.
_FLOOR_RISE = 1.01  # 2.7 dB a second, so that a sentence does not lift it; it falls at once.
_ENVELOPE_DECAY = 0.8  # 60 dB a second: slower than most rooms, so that reflections stay under it.
_HALF_WEIGHT_SNR = 8.0  # The power over the floor at which the SNR factor is one half.
_ONSET_RISE = 1.5  # The power over the envelope from which a point counts as an onset.
_STEADY_WEIGHT = 0.01  # Of an onset's weight: what sound over the floor keeps, such as a fan's.
_BASE_WEIGHT = 0.001  # What every point keeps, for a source that is itself the floor.
AT_FLOOR = 3 * _BASE_WEIGHT  # A point with less weight is within about 8 dB of the floor.
_LEVEL_JUMP = 1e7  # A power ratio that only an unmuting gives, so the floor starts again.
_MAX_FALL = 1e4  # An envelope this far over a whole block holds a bang or a bad sample.
_LEAKAGE, _LEAKAGE_FALL = 3e-3, 0.45  # The Hann window's power two bins away, and its fall a bin.
NO_MASK: Floats = np.empty((0, 0), f32)


class Points(NamedTuple):
    """One block. A band's points are its bins in each STFT frame: point = frame x width + bin.

    Attributes:
        snapshots: Unit vectors (points, 2, microphones, BANDS), real and imaginary part.
        weights: (points, BANDS), from 0 to about 1.
        magnitudes: The norms that the snapshots had (points, BANDS).
        power: Each band's (BANDS,); times `unit` it sums to the mean square at one microphone.
        frequency_hz: Each band's weighted mean frequency (BANDS,), which is exact for a tone.
    """

    snapshots: Floats
    weights: Floats
    magnitudes: Floats
    power: Floats
    unit: float
    frequency_hz: Floats


class Weighting(NamedTuple):
    """The analysed bins, as in `AudioPlan`, and what each bin keeps of its past.

    Attributes:
        levels: The envelope, the smoothed power and the noise floor (3, hop + 1). All are causal.
    """

    first_bin: int
    last_bin: int
    width: int
    bin_hz: float
    levels: Floats

    @classmethod
    def of(cls, plan: AudioPlan, old: "Weighting | None" = None) -> Self:
        """The `old` one's levels carry on, unless the hop has changed."""
        shape = 3, plan.hop + 1
        levels = old.levels if old and old.levels.shape == shape else np.zeros(shape)
        return cls(plan.first_bin, plan.last_bin, plan.bins_per_band, plan.bin_hz, levels)


@kernel
def points_of(
    weighting: Weighting,
    spectra: Complexes,
    order: Indices,
    power: Floats,
    rms: float,
    padded: bool,
    mask: Floats,
) -> Points:
    """Take the fields of `Spectra`. `order` lists its rows as the snapshots should have them.

    `mask` (frames, bins) scales the weights, unless it is `NO_MASK`.
    """
    weights = _weigh(power, rms * rms, weighting.levels, int(padded))
    for t in range(len(mask)):
        for b in range(mask.shape[1]):
            weights[t, b] *= mask[t, b]
    hop = spectra.shape[2] - 1
    unit = rms * rms / (0.75 * hop * hop * len(power) * len(spectra))  # Parseval, for Hann frames.
    return _gather(weighting, spectra, order, power, weights, unit)


@kernel
def _weigh(power: Floats, unit: float, state: Floats, first_frame: int) -> Floats:
    """Weight each point (frames, bins) by its onset and its SNR. `unit` scales `power`."""
    n_frames, n_bins = power.shape
    weights, leak = np.zeros((n_frames, n_bins), f32), np.zeros(n_bins, f32)
    envelope, smooth, floor = state[0], state[1], state[2]
    highest = level = 0.0
    for b in range(n_bins):
        highest = max(highest, envelope[b])
        for t in range(first_frame, n_frames):
            level = max(level, unit * power[t, b])
    for b in range(n_bins * (highest > _MAX_FALL * level)):
        envelope[b], smooth[b] = min(envelope[b], level), min(smooth[b], level)
    for t in range(first_frame, n_frames):
        # A bin that holds only the window's leakage has the phases of another frequency.
        loudest = from_below = from_above = f32(0)
        for b in range(n_bins):
            from_below = max(f32(_LEAKAGE_FALL) * from_below, power[t, b - 2] if b > 1 else f32(0))
            leak[b], loudest = from_below, max(loudest, power[t, b])
        for b in range(n_bins - 3, -1, -1):
            from_above = max(f32(_LEAKAGE_FALL) * from_above, power[t, b + 2])
            leak[b] = max(leak[b], from_above)
        if loudest < 1e-12:
            continue
        unmuted = 0
        for b in range(n_bins):
            unmuted += unit * power[t, b] > _LEVEL_JUMP * floor[b]
        for b in range(n_bins):
            p, fresh = unit * power[t, b], floor[b] == 0 or 4 * unmuted > n_bins
            smooth[b] = p if fresh else smooth[b] + _SMOOTHING * (p - smooth[b])
            floor[b] = smooth[b] if fresh else min(smooth[b], floor[b] * _FLOOR_RISE)
        for b in range(n_bins):
            p = unit * power[t, b] + 1e-300
            # A steady tone lifts its own floor, so that is capped by the floor of nearby bins.
            low = min(floor[b], 4 * max(floor[max(b - 4, 0)], floor[min(b + 4, n_bins - 1)]))
            faded = envelope[b] * _ENVELOPE_DECAY
            onset = max(0.0, 1 - _ONSET_RISE * faded / p)
            snr_factor = p / (p + _HALF_WEIGHT_SNR * low)
            envelope[b] = max(faded, p)
            if power[t, b] > max(f32(_LEAKAGE) * leak[b], f32(1e-8) * loudest):
                weights[t, b] = _BASE_WEIGHT + snr_factor**2 * (_STEADY_WEIGHT + onset**2)
    return weights


@kernel
def _gather(
    weighting: Weighting,
    spectra: Complexes,
    order: Indices,
    power: Floats,
    weights: Floats,
    unit: float,
) -> Points:
    """Lay the points out by band."""
    first, last, width, bin_hz, _ = weighting
    n_channels, n_frames, _ = spectra.shape
    snapshots = np.zeros((n_frames * width, 2, n_channels, BANDS), f32)
    point_weights = np.zeros((n_frames * width, BANDS), f32)
    magnitudes = np.zeros((n_frames * width, BANDS), f32)
    scale, moments = np.empty(BANDS, f32), np.zeros((3, BANDS), f32)
    for t in range(n_frames):
        for g in range(width):
            point, used = t * width + g, (last - first - g) // width + 1
            for f in range(used):
                b = np.uint64(first + f * width + g)
                point_weights[point, f], magnitudes[point, f] = weights[t, b], power[t, b]
            for f in range(len(scale)):
                moments[0, f] += point_weights[point, f]
                moments[1, f] += point_weights[point, f] * f32(g)
                moments[2, f] += magnitudes[point, f]
                magnitudes[point, f] = np.sqrt(magnitudes[point, f])
                scale[f] = f32(1) / (magnitudes[point, f] + f32(1e-15))
            for i in range(n_channels):
                for f in range(used):
                    value = spectra[order[i], t, np.uint64(first + f * width + g)]
                    snapshots[point, 0, i, f] = value.real * scale[f]
                    snapshots[point, 1, i, f] = value.imag * scale[f]
    for f in range(BANDS):
        scale[f] = bin_hz * (first + f * width + moments[1, f] / (moments[0, f] + f32(1e-20)))
    return Points(snapshots, point_weights, magnitudes, moments[2], unit, scale)
