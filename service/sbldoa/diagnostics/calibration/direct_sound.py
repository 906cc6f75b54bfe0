"""The direct sound of a take with one source, and its delays.

Echoes come from all sides, so they pull measured delays towards zero, by a tenth in an ordinary
room. Here frames are short, and nearly all weight goes to the few points that rise 20 dB over what
came before them, which the echoes have not reached yet (the precedence effect).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Floats, Span
from sbldoa.dsp.stft import hann, stft
from sbldoa.inputs.source import Chunk

FRAME_S = 0.008  # For speech.
_MAX_BINS = 64
_PAST_FRAMES, _PAST_GAP = 8, 2  # A point is compared with the mean of frames that end before it.
_FULL_RISE = 100.0  # Up to this power ratio a point's weight grows as the ratio's cube.
_NOISE_QUANTILE = 0.05
_CHANCE_COHERENCE = 0.03  # Bins whose mean squared coherence is lower hold only noise.
_OUTLIER_RAD2 = 0.3  # A bin with a larger mean squared phase error counts less.
_TOLERANCE_RAD = 0.08  # At the top of the band: 0.6 mm for speech.
_LAGS_PER_PERIOD = 16  # Of the top frequency.


class DirectSound(NamedTuple):
    """At F frequencies, for N microphones.

    Attributes:
        vectors: Unit vectors (F, N) of the direct sound.
        weights: Their reliability (F,).
        halves: The same vectors from the first and the second half of the onsets (2, F, N).
    """

    frequency_hz: Floats
    vectors: Complexes
    weights: Floats
    halves: Complexes


class Leads(NamedTuple):
    """How much earlier than their mean each channel gets the sound (N,).

    `std_s` is the error from noise and echoes, and `tolerance_s` that of a well-made array.
    """

    lead_s: Floats
    std_s: float
    tolerance_s: float


def unbroken(chunks: Sequence[Chunk], columns: Sequence[int]) -> list[Floats]:
    """Return the stretches (samples, columns) between gaps. A splice would pass for an onset."""
    runs: list[list[Floats]] = [[]]
    for samples, lost, *_ in chunks:
        runs += [[]] if lost else []
        runs[-1].append(np.nan_to_num(samples[:, columns], posinf=0, neginf=0))
    return [np.concatenate(run) for run in runs if run]


def rising_points(
    stretches: Sequence[Floats], rate: float, band_hz: Span, frame_s: float
) -> tuple[Floats, Complexes, Floats, Floats]:
    """Return frequencies (F,), unit vectors (F, frames, N), and each point's rise and SNR."""
    length = 4 * max(round(frame_s * rate / 4), 4)
    frequency_hz = np.fft.rfftfreq(length, 1 / rate)
    bins = np.flatnonzero((frequency_hz >= band_hz[0]) & (frequency_hz <= band_hz[1]))
    bins = bins[:: max(math.ceil(len(bins) / _MAX_BINS), 1)]
    lead_in = _PAST_FRAMES + _PAST_GAP - 1
    points = [np.zeros((len(bins), 0, stretches[0].shape[1]), np.complex64)]
    ratios = [np.zeros((2, len(bins), 0))]
    for samples in (each for each in stretches if len(each) > (lead_in + 1) * length):
        scaled = ((samples - samples.mean(axis=0)) / (np.abs(samples).max() or 1)).astype("f")
        columns = [stft(column, hann(length), length // 4)[:, bins].T for column in scaled.T]
        spectra = np.stack(columns, axis=2)
        power = (np.abs(spectra) ** 2).sum(axis=2, dtype=float) + 1e-20
        windows = np.lib.stride_tricks.sliding_window_view(power, _PAST_FRAMES, axis=1)
        noise = np.quantile(power, _NOISE_QUANTILE, axis=1, keepdims=True)
        before = np.maximum(windows.mean(axis=2)[:, :-_PAST_GAP], noise)
        ratios.append(np.array([power[:, lead_in:] / before, power[:, lead_in:] / noise]))
        points.append((spectra / np.sqrt(power, dtype="f")[..., None])[:, lead_in:])
    rise, snr = np.concatenate(ratios, axis=2)
    return frequency_hz[bins], np.concatenate(points, axis=1), rise, snr


def covariance(points: Complexes, weights: Floats) -> Complexes:
    """Return the weighted sums (F, N, N) of the outer products of points (F, frames, N)."""
    return np.asarray((points * weights[..., None].astype("f")).mT @ points.conj(), complex)


def coherence_of(covariances: Complexes) -> Complexes:
    levels = np.sqrt(np.einsum("...ii->...i", covariances).real) + 1e-30
    return np.asarray(covariances / levels[..., None] / levels[..., None, :])


def direct_sound(
    stretches: Sequence[Floats],
    rate: float,
    band_hz: Span,
    frame_s: float = FRAME_S,
    rough_lead_s: Floats | None = None,
) -> DirectSound:
    """Measure a take. With `rough_lead_s` (N,) the delays may be longer than a frame."""
    n = stretches[0].shape[1]
    shifts = np.zeros(n, int) if rough_lead_s is None else (rough_lead_s * rate).round().astype(int)
    starts, spread = shifts.max() - shifts, np.ptp(shifts)
    aligned = [
        np.stack([each[start:, i][: max(len(each) - spread, 0)] for i, start in enumerate(starts)])
        for each in stretches
    ]
    frequency_hz, points, rise, _ = rising_points([a.T for a in aligned], rate, band_hz, frame_s)
    weights = rise**3 / (rise**3 + _FULL_RISE**3)
    is_first = weights.cumsum(axis=1) - weights / 2 < weights.sum(axis=1, keepdims=True) / 2
    first, second = (covariance(points, weights * part) for part in (is_first, ~is_first))
    vectors = np.linalg.eigh(np.array([first + second, first, second]))[1][..., -1]
    vectors = vectors * np.exp(2j * np.pi * np.outer(frequency_hz, shifts / rate))
    squares = np.abs(coherence_of(covariance(points, np.minimum(rise, 10)))) ** 2
    shared = (squares.sum(axis=(1, 2)) - n).clip(0) / (n * n - n)
    reliability = np.sqrt(weights.sum(axis=1)) * shared**4 / (shared**4 + _CHANCE_COHERENCE**4)
    return DirectSound(
        frequency_hz, vectors[0], reliability / (reliability.sum() or 1), vectors[1:]
    )


def correlations(sound: DirectSound) -> tuple[Floats, Floats]:
    """Return lags (L,), and the GCC-PHAT (L, N, N) that peaks at how far i leads j."""
    step_s = 1 / (_LAGS_PER_PERIOD * sound.frequency_hz[-1])
    reach_s = 0.4 / (sound.frequency_hz[1] - sound.frequency_hz[0])
    lags_s, phases = np.arange(-reach_s, reach_s, step_s), np.exp(1j * np.angle(sound.vectors))
    kernel = np.exp(-2j * np.pi * np.outer(lags_s, sound.frequency_hz)) * sound.weights
    return lags_s, np.tensordot(kernel, phases[:, :, None] * phases[:, None].conj(), 1).real


def rough_leads(sounds: Sequence[DirectSound]) -> tuple[Floats, Floats]:
    """Return the polarities (N,) and the leads (takes, N), with no knowledge of the array."""
    lags_s, each = zip(*map(correlations, sounds), strict=True)
    votes = sum(values.max(axis=0) + values.min(axis=0) for values in each)
    signs = np.where(np.linalg.eigh(votes)[1][:, -1] < 0, -1.0, 1.0)
    signs *= 1 if signs.sum() + signs[0] / 2 > 0 else -1
    pairs_s = np.array([lags_s[0][(c * np.outer(signs, signs)).argmax(axis=0)] for c in each])
    # The median over all paths through a third microphone outvotes a pair's wrong peak.
    pairs_s = np.median(pairs_s[:, :, :, None] + pairs_s[:, None], axis=2)
    return signs, pairs_s.mean(axis=2)


def phase_errors(sound: DirectSound, lead_s: Floats, channels: Complexes | Floats) -> Floats:
    """Return the phases (F, N) left by these leads and by the channels' own responses."""
    expected_rad = 2 * np.pi * np.outer(sound.frequency_hz, lead_s)
    phasors = np.exp(1j * (np.angle(sound.vectors * channels.conj()) - expected_rad))
    return np.asarray(np.angle(phasors * phasors.sum(axis=1, keepdims=True).conj()))


def refined_leads(sound: DirectSound, lead_s: Floats, channels: Complexes | Floats) -> Leads:
    """Fit the slope of each channel's phase by reweighted least squares, from rough leads (N,)."""
    rad_per_s = 2 * np.pi * sound.frequency_hz
    for _ in range(8):
        errors = phase_errors(sound, lead_s, channels)
        weights = sound.weights / (_OUTLIER_RAD2 + (errors**2).mean(axis=1))
        slopes = weights * rad_per_s / (weights @ rad_per_s**2 + 1e-30)
        lead_s = lead_s + slopes @ errors
    # Neighbouring bins overlap, and share their echoes.
    std_s = 2 * math.sqrt(slopes**2 @ (errors**2).mean(axis=1))
    return Leads(lead_s - lead_s.mean(), std_s, _TOLERANCE_RAD / rad_per_s[-1])
