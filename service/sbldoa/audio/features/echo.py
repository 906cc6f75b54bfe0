"""The echo test: is a candidate's signal a delayed copy of its reference's, or the reverse?

A candidate's reference is the strongest other candidate.
"""

import numpy as np

from sbldoa.aliases import Floats, Indices
from sbldoa.audio.candidates import MAX_CANDIDATES
from sbldoa.audio.features import FORGETTING, State
from sbldoa.audio.matching import MISMATCH
from sbldoa.dsp import batched
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.jit.compiler import kernel
from sbldoa.jit.simd import BAND_GROUPS, N_LANES, maximum, minimum, reduce_sum, sqrt


@kernel
def echo_test(
    state: State,
    age: Indices,
    slots: Indices,
    references: Indices,
    units: Floats,
    beams: Floats,
    weights: Floats,
    series: Floats,
) -> Floats:
    """Beamform each candidate with a null on its reference, and correlate the two signals.

    For a delayed copy, the cross-spectrum has a linear phase. It is summed for each pair of slots
    in `cross` (S, S, bins of a band, 2, BANDS), with the magnitudes in `sizes` (S, S), and their
    ratio goes to lane 2 k of the FFT's batches in `series`.

    Returns rows (K, 3, BANDS): the weighted excess match after the null, this block's magnitudes,
    and 1 less the match of the two steering vectors.
    """
    chance, cross, sizes = state.chance, state.cross, state.sizes
    width, rows = cross.shape[2], np.empty((len(slots), 3, BANDS), f32)
    for k in range(len(slots)):
        for other in range(MAX_CANDIDATES * (age[slots[k]] == 0)):
            sizes[slots[k], other] = sizes[other, slots[k]] = 0.0
    for k in range(len(slots)):
        reference = references[k]
        pair = slots[k], slots[reference]
        kept, own = f32(FORGETTING * (sizes[pair] > 0)), cross[pair]
        size = kept * sizes[pair] + 1e-20
        for f in BAND_GROUPS:
            a, b = batched.inner(units[k], units[reference], f)
            apart, excess, magnitude = 1.001 - a * a - b * b, 0.0, 0.0
            for g in range(width):
                real, imag = kept * own[g, 0, f], kept * own[g, 1, f]
                for point in range(g, len(weights), width):
                    c, d = beams[reference, point, 0, f], beams[reference, point, 1, f]
                    weight = weights[point, f]
                    re = beams[k, point, 0, f] - a * c + b * d
                    im = beams[k, point, 1, f] - a * d - b * c
                    residual, nulled = re * re + im * im, c * c + d * d
                    real += weight * (re * c + im * d)
                    imag += weight * (im * c - re * d)
                    match = residual / (apart * (1 + MISMATCH / 10 - nulled))
                    excess += weight * maximum(minimum(match, 1.0) - chance[f], 0.0)
                    magnitude += weight * sqrt(residual * nulled)
                own[g, 0, f], own[g, 1, f] = real, imag
            rows[k, 0, f], rows[k, 1, f], rows[k, 2, f] = excess / (1 - chance[f]), magnitude, apart
            size += reduce_sum(magnitude)
        sizes[pair], scale = size, f32((reference != k) / size)
        batch, lane = series[2 * k // N_LANES], 2 * k % N_LANES
        for f in range(BANDS):
            for g in range(width):  # Conjugated, so that the FFT gives the inverse's magnitudes.
                batch[0, f * width + g, lane] = scale * own[g, 0, f]
                batch[1, f * width + g, lane] = -scale * own[g, 1, f]
    return rows
