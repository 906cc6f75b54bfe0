"""Joins all features, and keeps the running sums that they need of each candidate's past."""

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats, Indices
from sbldoa.audio.candidates import MAX_CANDIDATES, Active
from sbldoa.audio.features import State, echo, evidence, spatial, spectral
from sbldoa.audio.matching import MASKED, WhiteningTables
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.points import Points
from sbldoa.audio.worker import SblResult
from sbldoa.dsp import fft
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.geometry.space import LINE, PLANE
from sbldoa.jit.compiler import kernel
from sbldoa.jit.simd import N_LANES

_CONTEXT = spectral.START + spectral.SIZE  # The last columns describe the array and the band.
N_FEATURES = _CONTEXT + 11


class Features(NamedTuple):
    """Of the K active candidates in one block.

    Attributes:
        values: (K, N_FEATURES).
        steps: The proposed ones (K, N_STEPS, 4), as `scoring_step` writes them.
        support, power: Each one's score over all weights, and its mean square at a microphone (K,).
        diffuse: The share of the sound that SBL puts in the diffuse field.
    """

    values: Floats
    steps: Floats
    support: Floats
    power: Floats
    diffuse: float


def new_state(plan: AudioPlan, whitening: WhiteningTables) -> State:
    """Return the state for one band and one set of microphones."""
    width, n_bins = plan.bins_per_band, plan.last_bin - plan.first_bin + 1
    shares = np.arange(BANDS) * width / n_bins
    n_lags = max(2 * spectral.FINE_BINS, 1 << (BANDS * width - 1).bit_length())
    sharpness = plan.model.sharpness(plan.model.speed / plan.band_hz[1])
    context = (
        2 / len(whitening.order),
        math.log(len(whitening.order)),
        plan.space.kind == LINE,
        plan.space.kind == PLANE,
        plan.model.is_free_air,
        math.log(sharpness[0]),
        sharpness[plan.space.kind - 1] / sharpness[0],
        math.log(n_bins),
        math.log(plan.band_hz[0] / plan.band_hz[1]),
        whitening.chance[: math.ceil(n_bins / width)].mean(),
    )
    return State(
        np.array(context),
        n_bins,
        fft.twiddles(n_lags),
        spectral.lag_zones(n_lags),
        np.r_[0, np.searchsorted(shares, evidence.REGION_EDGES, "right"), BANDS],
        whitening.chance,
        np.array(plan.space.axes[0 if plan.space.kind == LINE else 2]),
        np.zeros((MAX_CANDIDATES, MAX_CANDIDATES, width, 2, BANDS), f32),
        np.zeros((MAX_CANDIDATES, MAX_CANDIDATES)),
        np.zeros(MAX_CANDIDATES),
        np.zeros((MAX_CANDIDATES, BANDS)),
        np.zeros((MAX_CANDIDATES, spectral.FINE_BINS)),
        np.zeros((MAX_CANDIDATES, 2)),
    )


@kernel
def extract(
    state: State,
    age: Indices,
    active: Active,
    block: Points,
    result: SblResult,
    units: Floats,
    beams: Floats,
    scores: Floats,
    gains: Floats,
    steps: Floats,
) -> Features:
    """`units`, `beams` and `scores` come from `match_points`, and `gains` from SBL."""
    slots, n_active = active.slots, len(active.slots)
    width, weights = state.cross.shape[2], block.weights
    features, power = np.empty((n_active, N_FEATURES), f32), np.zeros(n_active)
    n_batches, totals = (2 * n_active + N_LANES - 1) // N_LANES, np.zeros(n_active)
    series = np.zeros((n_batches, 2, state.twiddles.shape[1], N_LANES), f32)
    for k in range(n_active):
        features[k, _CONTEXT] = math.log(len(weights) // width)
        for column in range(len(state.context)):
            features[k, _CONTEXT + 1 + column] = state.context[column]
        for f in range(BANDS):
            totals[k] += scores[k, MASKED, f]
            power[k] += block.unit * active.power[k, f] * block.power[f]
    references = _references(totals)
    echo_rows = echo.echo_test(state, age, slots, references, units, beams, weights, series)
    support = evidence.write(
        state.starts,
        active,
        weights,
        result.bands,
        result.noise,
        scores,
        echo_rows,
        gains,
        features,
    )
    spatial.write(state, age, active, references, steps, support, scores, features)
    spectral.write_spectra(state, age, slots, references, beams, block, series, features)
    spectral.write_lags(state, series, features)
    return Features(features, steps, support, power, result.diffuse)


@kernel
def _references(totals: Floats) -> Indices:
    """Return each candidate's reference: the other one with the highest score, or itself."""
    references = np.empty(len(totals), np.int64)
    for k in range(len(totals)):
        best = k
        for j in range(len(totals)):
            if j != k and (best == k or totals[j] > totals[best]):
                best = j
        references[k] = best
    return references
