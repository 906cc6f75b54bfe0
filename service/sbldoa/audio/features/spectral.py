"""Features of a candidate's masked signal: envelope, spectrum, harmonics and echo delays."""

import math

import numpy as np

from sbldoa.aliases import Floats, Indices
from sbldoa.audio.features import State, spatial
from sbldoa.audio.features.evidence import log_share
from sbldoa.audio.points import Points
from sbldoa.dsp import fft
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.jit.compiler import helper, kernel
from sbldoa.jit.simd import BAND_GROUPS, LANES, N_LANES, maximum, reduce_sum
from sbldoa.jit.stack import scratch

START, SIZE = spatial.START + spatial.SIZE, 24
FINE_BINS = 64  # The lowest ones, in which a voice's harmonics stand apart.
_LEVEL_DECAY = 0.05  # Nepers a block, or 3.4 dB a second: how fast the highest level is forgotten.
_MAX_FALL = 5.8  # Nepers, or 50 dB. A highest level further over a block's is that of a bang.


@kernel
def write_spectra(
    state: State,
    age: Indices,
    slots: Indices,
    references: Indices,
    beams: Floats,
    block: Points,
    series: Floats,
    features: Floats,
) -> None:
    """Write the features of the block's magnitudes under each candidate's squared mask.

    For each slot, `harmonics` (S, FINE_BINS) keeps the last spectrum divided by its moving average,
    and `levels` (S, 2) the last and the decaying highest log-level. The harmonics also go to
    lane 2 k + 1 of `series`, whose transform shows a pitch.
    """
    magnitudes, unit, width = block.magnitudes, block.unit, state.cross.shape[2]
    n_bins, harmonics, levels = state.n_bins, state.harmonics, state.levels
    n_frames, sum_of_all = len(magnitudes) // width, 1e-20
    by_bin, by_frame = np.empty(BANDS * width), np.empty((n_frames, BANDS), f32)
    by_band = scratch(1)[0]
    for k in range(len(slots)):
        slot, out, known = slots[k], features[k, START:], age[slots[k]] > 0
        onsets = lasting = 0.0
        for t in range(n_frames):
            for f in BAND_GROUPS:
                by_frame[t, f] = 0.0
        for g in range(width):
            for f in BAND_GROUPS:
                own = weighted = 0.0
                for t in range(n_frames):
                    at = t * width + g
                    mask = beams[k, at, 2, f] * beams[k, at, 2, f]
                    own, lasting = own + mask * magnitudes[at, f], lasting + weighted * mask
                    by_frame[t, f] += mask * magnitudes[at, f]
                    weighted = block.weights[at, f] * mask
                    onsets += weighted
                by_band[f] = own
            for band in range(BANDS):
                by_bin[band * width + g] = by_band[band]
        # After an onset, a real source keeps a bin's mask in the next frame. Noise does not.
        out[21] = log_share(reduce_sum(lasting) + 0.0, reduce_sum(onsets) + 0.0)
        out[22] = math.log(reduce_sum(onsets) + 0.1)

        product, squares, before = 0.0, 1e-9, 1e-9
        for b in range(3, min(FINE_BINS, len(by_bin) - 3)):
            around = 1e-20
            for near in range(b - 3, b + 4):
                around += by_bin[near] / 7
            now, last = by_bin[b] / around - (around > 1e-19), harmonics[slot, b] * known
            product += now * last
            squares += now * now
            before += last * last
            series[2 * k // N_LANES, 0, b, 2 * k % N_LANES + 1] = harmonics[slot, b] = now
        out[8], out[9] = math.log(0.1 + squares), product / math.sqrt(squares * before)

        total, highest, lowest, late = 1e-20, 0.0, math.inf, 0.0
        for t in range(n_frames):
            value = 0.0
            for f in BAND_GROUPS:
                value += reduce_sum(by_frame[t, f])
            total, highest, lowest = total + value, max(highest, value), min(lowest, value)
            late += value * (t + 0.5) / n_frames
        out[10], out[11] = highest * n_frames / total, log_share(lowest * n_frames, total)
        out[12] = late / total
        for octave in range(5):
            size = 0.0
            for b in range((n_bins >> (5 - octave)) * (octave > 0), n_bins >> (4 - octave)):
                size += by_bin[b]
            out[13 + octave] = log_share(size, total)
        level = math.log(total) + 0.5 * math.log(unit + 1e-300)
        last, top = (levels[slot, 0], levels[slot, 1]) if known else (level, level)
        out[18], out[19], out[20], sum_of_all = level - last, level - top, total, sum_of_all + total
        levels[slot, 0], levels[slot, 1] = level, max(level, top - _LEVEL_DECAY)
    block_level = math.log(sum_of_all) + 0.5 * math.log(unit + 1e-300)
    for k in range(len(slots)):
        if levels[slots[k], 1] > block_level + _MAX_FALL:
            levels[slots[k], 1] = block_level
        features[k, START + 20] = log_share(features[k, START + 20] / sum_of_all, 1.0)
        # An echo has its reference's harmonics, and another voice has its own.
        product, squares, theirs = 0.0, 1e-9, 1e-9
        for b in range(FINE_BINS):
            mine, other = harmonics[slots[k], b], harmonics[slots[references[k]], b]
            product, squares = product + mine * other, squares + mine * mine
            theirs += other * other
        features[k, START + 23] = product / math.sqrt(squares * theirs)


def lag_zones(n_lags: int) -> Indices:
    """Return the indices that split the lags into zones.

    For speech, lags in either direction are split at 0.4 and 2.7 ms. The last two numbers
    bound a pitch from 440 Hz down to 62 Hz.
    """
    near, far, half = n_lags // 85 + 1, n_lags // 12 + 1, n_lags // 2
    return np.array([1, near, far, half, n_lags // 14, half])


@kernel
def write_lags(state: State, series: Floats, features: Floats) -> None:
    """Transform the cross-spectra and harmonics in `series`, and write their peaks in each zone."""
    zones, n_lags = state.lag_zones, series.shape[2]
    # For each lane: the peaks at later lags, at earlier ones and of the pitch, and the total.
    peaks = np.empty((8, N_LANES), f32)
    for k in range(len(features)):
        out, lane = features[k, START:], 2 * k % N_LANES
        if lane == 0:
            _lag_peaks(fft.transform(series[2 * k // N_LANES], state.twiddles), zones, peaks)
        for zone in range(6):
            out[zone] = math.log(math.sqrt(peaks[zone, lane]) + 0.01)
        out[6] = math.log(math.sqrt(peaks[7, lane] / n_lags) + 0.01)
        out[7] = math.log(1 + math.sqrt(peaks[6, lane + 1]))


@helper
def _lag_peaks(lags: Floats, zones: Indices, peaks: Floats) -> None:
    """Write the highest squared magnitude of each zone, and the sum over the first six."""
    for f in LANES:
        total = 0.0
        for zone in range(7):
            highest, edge = 0.0, 4 if zone == 6 else zone % 3
            for lag in range(zones[edge], zones[edge + 1]):
                at = lags.shape[1] - lag if zone // 3 == 1 else lag
                square = lags[0, at, f] * lags[0, at, f] + lags[1, at, f] * lags[1, at, f]
                highest, total = maximum(highest, square), total + f32(zone < 6) * square
            peaks[zone, f] = highest
        peaks[7, f] = total
