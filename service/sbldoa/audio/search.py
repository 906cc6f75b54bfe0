"""The compiled search of one block: from its spectra to its detections.

    points -> SBL -> peaks of gamma -> candidates -> features -> network -> detections

A few corrections are rare, and are written with NumPy. `search` stops early where one of them may
apply, and `AudioFinder` goes on from there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Flags, Floats
from sbldoa.audio import candidates, detections, late_echoes, matching, network, silence, worker
from sbldoa.audio.faults.common_mode import Axis, is_near_axis
from sbldoa.audio.features import State, extractor
from sbldoa.audio.long_term import background
from sbldoa.audio.narrow_sounds import Lobes, are_unambiguous
from sbldoa.audio.points import Points, Weighting, points_of
from sbldoa.audio.standing_waves import may_hold_tone
from sbldoa.audio.tables import Tables
from sbldoa.bayes.wideband.powers import update_powers
from sbldoa.bayes.wideband.steering import steer_all
from sbldoa.jit.compiler import kernel, linked
from sbldoa.jit.records import Records

_SPARE_CANDIDATES = 3  # Beyond the sources that the array can resolve in one block.


class Searcher(NamedTuple):
    """All that the search reads, and all that it keeps from one block to the next."""

    settings: detections.DetectionSettings
    tables: Tables
    silence: silence.SilenceTest
    weighting: Weighting
    background: background.Sums
    sbl: worker.SblState
    pool: candidates.Candidates
    features: State
    network: network.Network
    memory: Floats
    echoes: late_echoes.EchoTest
    axis: Axis
    lobes: Lobes


class Request(NamedTuple):
    """What the finder asks for one block.

    Attributes:
        may_skip: Whether a block of unchanged noise may go without a search.
        will_correct, will_review: The finder needs the network's outputs before there are
            detections; or it needs all that was examined, after that.
        steering_std_rad: The error that the array's mismatch adds to each direction.
        time_s: The block's end, on the clock of `AliasResolver`.
    """

    may_skip: bool
    will_correct: bool
    will_review: bool
    steering_std_rad: float
    time_s: float


class Examined(NamedTuple):
    """What each step up to the network has made of the block and of its K active candidates."""

    points: Points
    result: worker.SblResult
    active: candidates.Active
    gains: Floats
    beams: Floats
    scores: Floats
    features: extractor.Features
    outputs: Floats


class Detected(NamedTuple):
    """The detections, the active candidates that are echoes or playback (K,), and SBL's figures."""

    found: Records
    is_copy: Flags
    diffuse: float
    iterations: int


# A skipped block has neither part. The first is there only if the finder has to go on from it.
Searched = tuple[Examined | None, Detected | None]


@linked
def search(
    searcher: Searcher,
    request: Request,
    spectra: Complexes,
    power: Floats,
    rms: float,
    padded: bool,
    mask: Floats,
) -> Searched:
    """Take the fields of `Spectra`. `mask` (frames, bins) scales the weights, if not empty."""
    if silence.is_unchanged(searcher.silence, power, rms * rms, len(spectra)) & request.may_skip:
        return None, None
    order = searcher.tables.whitening.order
    points = points_of(searcher.weighting, spectra, order, power, rms, padded, mask)
    background.add(searcher.background, points, len(power) - padded)
    examined = examine(searcher, points)
    result, outputs, active = examined.result, examined.outputs, examined.active
    width = searcher.weighting.width
    has_tone = may_hold_tone(outputs, active.mass, points, width, examined.gains, result.diffuse)
    if request.will_correct | has_tone:
        return examined, None
    is_playback = np.zeros(len(outputs), np.bool_)
    detected = detect(searcher, examined, is_playback, request.steering_std_rad)
    if request.will_review | is_near_axis(searcher.axis, detected.found):
        return examined, detected
    sound = searcher.tables.sbl.steering, result.covariance, points.frequency_hz, result.bands
    if not are_unambiguous(searcher.lobes, *sound, detected.found, request.time_s):
        return examined, detected
    return None, detected


@kernel
def examine(searcher: Searcher, points: Points) -> Examined:
    """Run SBL, admit its peaks as candidates, and have the network judge each of these."""
    (sbl, whitening), state = searcher.tables, searcher.sbl
    chart, max_step = searcher.settings.chart, searcher.settings.beam_rad / 2
    result = worker.update(state, sbl, chart, points)
    active = admitted(searcher, result)
    vectors = steer_all(whitening.steering, points.frequency_hz, chart, active.directions)
    steps = np.empty((len(active.slots), network.N_STEPS, 4))
    model = sbl, result.covariance, result.bands[0], result.noise
    gains = update_powers(*model, vectors, max_step, active.power, steps, state.past)
    return judged(searcher, points, result, active, vectors, gains, steps)


@kernel
def judged(
    searcher: Searcher,
    points: Points,
    result: worker.SblResult,
    active: candidates.Active,
    vectors: Floats,
    gains: Floats,
    steps: Floats,
) -> Examined:
    """Match the points with the candidates' `vectors`, and run the network on their features."""
    whitening, pool = searcher.tables.whitening, searcher.pool
    max_step = searcher.settings.beam_rad / 2
    beams, scores = matching.match_points(
        whitening, points.snapshots, points.weights, vectors, active.power, max_step, steps
    )
    features = extractor.extract(
        searcher.features, pool.age, active, points, result, vectors[0], beams, scores, gains, steps
    )
    history = active.slots, pool.age, searcher.memory
    outputs = network.predict(searcher.network, features.values, steps, active.distances, *history)
    return Examined(points, result, active, gains, beams, scores, features, outputs)


@kernel
def admitted(searcher: Searcher, result: worker.SblResult) -> candidates.Active:
    """Return the active candidates, once the block's peaks have been assigned to them."""
    settings, n_slots = searcher.settings, searcher.sbl.max_peaks + _SPARE_CANDIDATES
    reach_rad = max(settings.beam_rad / 2, result.peak_width_rad)
    peaks = result.peaks, result.mass
    return candidates.admit(searcher.pool, settings.chart, *peaks, reach_rad, n_slots)


@linked
def detect(
    searcher: Searcher, examined: Examined, is_copy: Flags, steering_std_rad: float
) -> Detected:
    """Update the candidates. `is_copy` (K,) marks the device's own sound, and gains the echoes."""
    points, result, active, _, beams, _, features, outputs = examined
    pool, sound = searcher.pool, (beams, points.weights, outputs, features.power)
    late_echoes.mark_echoes(searcher.echoes, active.slots, pool.age, *sound, is_copy)
    found = detections.detect(
        searcher.settings, pool, active, features, outputs, is_copy, steering_std_rad
    )
    silence.note_detections(searcher.silence, found)
    return Detected(found, is_copy, result.diffuse, result.iterations)
