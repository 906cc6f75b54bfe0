"""Candidates: the few directions that are examined in every block.

A peak of gamma starts one, and it stays until its score has decayed. So a source is still examined
while a louder one hides it from SBL, and the network sees each candidate's history.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from sbldoa.aliases import Floats, Indices, Vector
from sbldoa.audio import network
from sbldoa.audio.matching import MIN_POWER
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.geometry.chart import dot, mix, row, step, tangents
from sbldoa.geometry.space import LINE, PLANE, Chart
from sbldoa.jit.compiler import helper, kernel
from sbldoa.stream.detection import ELEVATION_WEIGHT, MIN_LOG_ODDS

MAX_CANDIDATES = 10
MIN_SPACING = math.radians(7.5)  # In `distance`. Nearer candidates are merged.
_WANDER = math.radians(5.5)  # In one second, as a random walk: enough to follow a walker.
_SCORE_MEMORY_S, _MIN_SCORE = 10.0, 0.03  # How fast a score decays, and where its slot is freed.


class Candidates(NamedTuple):
    """S slots. One whose `score` is 0 is free.

    Attributes:
        direction, variance: A unit vector (S, 3), and its variance along the tangents (S, 2).
        score: The decaying maximum of its probability plus its shares of match and gamma (S,).
        age: In blocks (S,).
        power: Its SBL power in each band (S, BANDS).
    """

    direction: Floats
    variance: Floats
    score: Floats
    age: Indices
    power: Floats

    @classmethod
    def empty(cls) -> Self:
        n = MAX_CANDIDATES
        age, power = np.zeros(n, np.int64), np.zeros((n, BANDS), f32)
        return cls(np.zeros((n, 3)), np.zeros((n, 2)), np.zeros(n), age, power)


class Active(NamedTuple):
    """The K active candidates, which a block examines.

    Attributes:
        slots: Their slots (K,).
        directions, distances: Where they are examined (K, 3), and how far apart (K, K).
        power, mass: Their powers (K, BANDS), and the gamma of their peaks (K,).
    """

    slots: Indices
    directions: Floats
    distances: Floats
    power: Floats
    mass: Floats


@helper
def _put(matrix: Floats, index: int, u: Vector) -> None:
    matrix[index, 0], matrix[index, 1], matrix[index, 2] = u


@kernel
def distance(chart: Chart, u: Vector, v: Vector) -> float:
    """Return the distance in what the array senses, with elevation given less weight."""
    difference = mix(1.0, v, -1.0, u)
    if chart.rank == LINE:
        return abs(dot(difference, chart.first))
    if chart.rank == PLANE:
        difference = mix(1.0, difference, -dot(difference, chart.normal), chart.normal)
    middle = mix(0.5, u, 0.5, v)
    if dot(middle, middle) < 0.5:
        return math.sqrt(dot(difference, difference))
    # Overhead there is no azimuth, so elevation regains its full weight there.
    around, up = tangents(chart, mix(1 / math.sqrt(dot(middle, middle)), middle, 0.0, middle))
    height = dot(middle, chart.normal) if chart.rank == PLANE else middle[2]
    weight = max(ELEVATION_WEIGHT, height * height * height * height)
    return math.hypot(dot(difference, around), weight * dot(difference, up))


@kernel
def admit(
    pool: Candidates, chart: Chart, peaks: Floats, mass: Floats, max_step: float, n_slots: int
) -> Active:
    """Assign each peak to the candidate beside it, or start one in the slot with the lowest score.

    Only the first `n_slots` slots take new candidates.
    """
    peak_mass, starts, score = np.zeros(MAX_CANDIDATES), pool.direction.copy(), pool.score
    for p in range(len(mass)):
        u, nearest, least, weakest = row(peaks, p), -1, MIN_SPACING, -1
        for slot in range(MAX_CANDIDATES):
            gap = distance(chart, row(pool.direction, slot), u) if score[slot] else least
            if gap < least:
                nearest, least = slot, gap
            is_open = slot < n_slots and not peak_mass[slot]
            if is_open and (weakest < 0 or score[slot] < score[weakest]):
                weakest = slot
        if nearest < 0:
            nearest = weakest
            score[nearest], pool.age[nearest] = _MIN_SCORE, 0
            _put(pool.direction, nearest, u)
            _put(starts, nearest, u)
        elif not peak_mass[nearest]:
            # One step may not reach a source that has moved, so start nearer to a strong peak.
            difference = mix(1.0, u, -1.0, row(starts, nearest))
            length = math.sqrt(dot(difference, difference) + 1e-20)
            share = max(0.0, 1 - max_step / length) * min(1.0, 4 * mass[p])
            _put(starts, nearest, step(chart, mix(1.0, u, share - 1, difference), 0.0, 0.0))
        peak_mass[nearest] += mass[p]
    slots, n_active = np.empty(MAX_CANDIDATES, np.int64), 0
    for slot in range(MAX_CANDIDATES):
        slots[n_active] = slot
        n_active += score[slot] > 0
    power, distances = np.empty((n_active, BANDS), f32), np.zeros((n_active, n_active))
    for k in range(n_active):
        slot = slots[k]
        peak_mass[k] = peak_mass[slot]
        _put(starts, k, row(starts, slot))
        for f in range(BANDS):
            before = pool.power[slot, f] if pool.age[slot] else peak_mass[k]
            power[k, f] = (peak_mass[k] + before) / 2 + MIN_POWER
        for j in range(k):
            distances[k, j] = distances[j, k] = distance(chart, row(starts, k), row(starts, j))
    return Active(slots[:n_active], starts[:n_active], distances, power, peak_mass[:n_active])


@kernel
def update(
    pool: Candidates,
    chart: Chart,
    active: Active,
    outputs: Floats,
    support: Floats,
    elapsed_s: float,
) -> None:
    """Move `active.directions` by the network's steps, and Kalman-filter the pool towards them.

    Then the scores decay, and of two candidates that have met the weaker is dropped.
    """
    slots, directions = active.slots, active.directions
    merit, moves, score = np.empty(len(slots)), np.empty(2), pool.score
    for k in range(len(slots)):
        slot, output = slots[k], outputs[k]
        sounding = 1 / (1 + math.exp(-output[network.SOUNDING])) if pool.age[slot] else 1.0
        present = 1 / (1 + math.exp(-output[network.PRESENT]))
        u, start = row(pool.direction, slot), row(directions, k)
        for axis in range(2):
            variance = pool.variance[slot, axis] + _WANDER**2 * elapsed_s
            variance = min(variance if pool.age[slot] else 1.0, MIN_SPACING**2)
            gain = sounding * variance / (variance + output[network.DEVIATION + axis] ** 2)
            offset = dot(mix(1.0, start, -1.0, u), tangents(chart, u)[axis])
            moves[axis] = gain * (offset + output[network.STEP + axis])
            pool.variance[slot, axis] = (1 - gain) * variance
        u = step(chart, u, moves[0], moves[1])
        _put(pool.direction, slot, u)
        if output[network.SOUNDING] > MIN_LOG_ODDS:
            u = step(chart, start, output[network.STEP], output[network.STEP + 1])
        _put(directions, k, u)
        own = score[slot] * math.exp(-elapsed_s / _SCORE_MEMORY_S)
        own = max(own, present + support[k] + active.mass[k] / 2)
        for f in range(BANDS):
            pool.power[slot, f] = active.power[k, f]
        score[slot], merit[k] = own * (own > _MIN_SCORE), own + present
        pool.age[slot] += 1
    for k in range(len(slots)):
        for j in range(k):
            u, v = row(pool.direction, slots[k]), row(pool.direction, slots[j])
            if score[slots[k]] and score[slots[j]] and distance(chart, u, v) < MIN_SPACING:
                score[slots[k if merit[k] < merit[j] else j]] = 0.0
