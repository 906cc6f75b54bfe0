"""Is a candidate an echo of a louder one? The network's own test reaches only one hop back.

The two beams are correlated over delays of up to 200 ms, with the phase transform (GCC-PHAT; Knapp
and Carter, 1976). Each point counts by its weight and mask, so the peak is the share of the
candidate's own evidence that is a copy of the other's earlier sound.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from sbldoa.aliases import Flags, Floats, Indices
from sbldoa.audio.candidates import MAX_CANDIDATES
from sbldoa.audio.network import SOUNDING
from sbldoa.audio.plan import AudioPlan
from sbldoa.dsp import fft
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.jit.compiler import helper, kernel
from sbldoa.jit.records import Record, Records, record_type
from sbldoa.jit.simd import BAND_GROUPS, LANES, N_LANES, maximum, reduce_sum, sqrt
from sbldoa.stream.detection import MIN_LOG_ODDS

# The lags are 1 to 13 frames, or up to 200 ms at the time scale of speech. Each serves for the
# delays within half a hop of it. Shorter delays are left to the network.
MAX_LAG_FRAMES = 13
# An echo's correlation exceeds a share of its own evidence, and a multiple of the deviation by
# chance, which reaches about 4. The second pair serves for its first few points.
_THRESHOLDS = (0.2, 5.0), (0.6, 2.5)
_HYSTERESIS = 0.5  # Of that share, for a candidate that was an echo in its last block.
_KEPT = 0.7  # Of the sums, from one block of the candidate to its next.
_FRAME_WEIGHT = 2.0  # The most of one frame, since any click correlates with any other.
_ALERT_TESTS = 16  # So many tests without a rest follow an echo.
_LONGEST_REST = 64  # In blocks, between the tests of a pair that is independent.

# A candidate and a louder one: the sum of the first's evidence, the outcome of the last test, the
# number of tests since it was an echo, and the blocks until the next.
_PAIR = record_type(total=float, is_echo=bool, n_tests=int, rest_blocks=int)


class EchoTest(NamedTuple):
    """For the S slots of the candidates. The first two arrays are ring buffers.

    Attributes:
        beams: Each one's beam times its mask (S, frames, bins of a band, 2, BANDS).
        power: Each one's in the last blocks (blocks, S), and 0 unless it sounded.
        counts: The frames and the blocks so far.
        pairs, cross, variance: By both slots: the record above; the summed cross-spectra (lags,
            bins of a band, 2, BANDS); and the variance of their correlation by chance (lags,).
        twiddles: For the FFT from a cross-spectrum to its correlation.
    """

    beams: Floats
    power: Floats
    counts: Indices
    pairs: Records
    cross: Floats
    variance: Floats
    twiddles: Floats

    @classmethod
    def of(cls, plan: AudioPlan) -> Self:
        n, frame = MAX_CANDIDATES, (plan.bins_per_band, 2, BANDS)
        length = min(2 * plan.hop, 2 << (BANDS * plan.bins_per_band - 1).bit_length())
        return cls(
            np.zeros((n, MAX_LAG_FRAMES + plan.frames_per_block, *frame), f32),
            np.zeros((1 + math.ceil(MAX_LAG_FRAMES / plan.frames_per_block), n)),
            np.zeros(2, np.int64),
            np.zeros((n, n), _PAIR),
            np.zeros((n, n, MAX_LAG_FRAMES, *frame), f32),
            np.zeros((n, n, MAX_LAG_FRAMES)),
            fft.twiddles(length),
        )


@kernel
def mark_echoes(
    test: EchoTest,
    slots: Indices,
    age: Indices,
    beams: Floats,
    weights: Floats,
    outputs: Floats,
    power: Floats,
    is_copy: Flags,
) -> None:
    """Set `is_copy` (K,) for the active candidates that are echoes.

    `age` is the pool's, `beams` are as `match_points` gives them, and `power` (K,) is theirs.
    """
    _add_beams(test, slots, beams)
    now, pairs = test.power[test.counts[1] % len(test.power)], test.pairs
    test.counts[1] += 1
    for slot in range(MAX_CANDIDATES):
        now[slot] = 0.0
    for k in range(len(slots)):
        if not age[slots[k]]:
            _forget(test, slots[k], len(weights) // test.beams.shape[2])
        now[slots[k]] = power[k] * (outputs[k, SOUNDING] > MIN_LOG_ODDS)
    for k in range(len(slots)):
        slot = slots[k]
        for other in range(MAX_CANDIDATES):
            pair, is_louder = pairs[slot, other], False
            for block in range(len(test.power)):
                is_louder |= test.power[block, other] > now[slot]
            if (now[slot] > 0) & (other != slot) & (is_louder | pair.is_echo):
                pair.rest_blocks -= 1
                if pair.rest_blocks < 0:
                    _test_pair(test, slot, other, weights)
            is_copy[k] |= pair.is_echo


@helper
def _add_beams(test: EchoTest, slots: Indices, beams: Floats) -> None:
    """Append the block's masked beams. Those of the free slots are zero."""
    length, width = test.beams.shape[1], test.beams.shape[2]
    n_frames, k = beams.shape[1] // width, 0
    for slot in range(MAX_CANDIDATES):
        is_active = k < len(slots) and slots[k] == slot
        for t in range(n_frames):
            out = test.beams[slot, (test.counts[0] + t) % length]
            for g in range(width):
                for f in BAND_GROUPS:
                    re = im = 0.0
                    if is_active:
                        point, mask = t * width + g, beams[k, t * width + g, 2, f]
                        re, im = mask * beams[k, point, 0, f], mask * beams[k, point, 1, f]
                    out[g, 0, f], out[g, 1, f] = re, im
        k += is_active
    test.counts[0] += n_frames


@helper
def _forget(test: EchoTest, slot: int, n_frames: int) -> None:
    """Drop all that the slot held before this block, since it has a new candidate."""
    for other in range(MAX_CANDIDATES):
        for pair in test.pairs[slot, other], test.pairs[other, slot]:
            pair.total, pair.is_echo, pair.n_tests, pair.rest_blocks = 0.0, False, 0, 0
    for block in range(len(test.power)):
        test.power[block, slot] = 0.0
    length = test.beams.shape[1]
    for t in range(length - n_frames):
        out = test.beams[slot, (test.counts[0] + t) % length]
        for g in range(len(out)):
            for f in BAND_GROUPS:
                out[g, 0, f] = out[g, 1, f] = 0.0


@kernel
def _test_pair(test: EchoTest, slot: int, other: int, weights: Floats) -> None:
    pair, cross, variance = (
        test.pairs[slot, other],
        test.cross[slot, other],
        test.variance[slot, other],
    )
    length, width = test.beams.shape[1], test.beams.shape[2]
    n_frames, kept = len(weights) // width, _KEPT * (pair.total > 0)
    start = test.counts[0] - n_frames + length
    own = np.empty((n_frames, width, 2, BANDS), f32)
    pair.total = kept * pair.total + 1e-30
    for t in range(n_frames):
        pair.total += _weigh(test.beams[slot, (start + t) % length], weights[t * width :], own[t])
    batch = np.zeros((2, test.twiddles.shape[1], N_LANES), f32)
    for lag in range(MAX_LAG_FRAMES):
        squares = _correlate(own, test.beams[other], start - lag - 1, f32(kept), cross[lag])
        variance[lag] = kept * kept * variance[lag] + squares
        for b in range(min(BANDS * width, batch.shape[1])):
            at = np.uint32(b) % np.uint32(width), np.uint32(b) // np.uint32(width)
            batch[0, b, lag] = cross[lag, at[0], 0, at[1]]
            batch[1, b, lag] = cross[lag, at[0], 1, at[1]]
    _judge(pair, fft.transform(batch, test.twiddles), variance)


@helper
def _weigh(beam: Floats, weights: Floats, out: Floats) -> float:
    """Write one frame of a beam times its weights, and return the sum of its magnitudes."""
    sizes = 0.0
    for g in range(len(beam)):
        for f in BAND_GROUPS:
            re, im = beam[g, 0, f], beam[g, 1, f]
            sizes += weights[g, f] * sqrt(re * re + im * im)
    size = reduce_sum(sizes) + 0.0
    scale = 1 / max(size / _FRAME_WEIGHT, 1.0)
    for g in range(len(beam)):
        for part in range(2):
            for f in BAND_GROUPS:
                out[g, part, f] = scale * weights[g, f] * beam[g, part, f]
    return float(scale * size)


@helper
def _correlate(own: Floats, ring: Floats, start: int, kept: np.float32, cross: Floats) -> float:
    """Add Σ conj(own[t]) ring[start + t] to `cross`. Returns the sum of the terms' squares."""
    squares = 0.0
    for g in range(len(cross)):
        for f in BAND_GROUPS:
            re, im, at = kept * cross[g, 0, f], kept * cross[g, 1, f], start % len(ring)
            for t in range(len(own)):
                a, b, c, d = own[t, g, 0, f], own[t, g, 1, f], ring[at, g, 0, f], ring[at, g, 1, f]
                re, im = re + (a * c + b * d), im + (a * d - b * c)
                squares += (a * a + b * b) * (c * c + d * d)
                at = (at + 1) * (at + 1 < len(ring))
            cross[g, 0, f], cross[g, 1, f] = re, im
    return float(reduce_sum(squares))


@helper
def _judge(pair: Record, correlation: Floats, variance: Floats) -> None:
    """Decide from each lag's `correlation` (2, delays, N_LANES), which is overwritten."""
    length = correlation.shape[1]
    for f in LANES:
        highest = 0.0
        for delay in range(length - length // 4, length + length // 4):
            at = delay - length * (delay >= length)
            re, im = correlation[0, at, f], correlation[1, at, f]
            highest = maximum(highest, re * re + im * im)
        correlation[0, 0, f] = sqrt(highest)
    total, is_echo = pair.total * (_HYSTERESIS if pair.is_echo else 1.0), False
    for lag in range(MAX_LAG_FRAMES):
        for share, n_deviations in _THRESHOLDS:
            least = max(share * total, n_deviations * math.sqrt(variance[lag]))
            is_echo |= correlation[0, 0, lag] > least
    pair.is_echo, pair.n_tests = is_echo, -_ALERT_TESTS if is_echo else pair.n_tests + 1
    pair.rest_blocks = int(min(3.0 ** (pair.n_tests - 2.0), _LONGEST_REST))
