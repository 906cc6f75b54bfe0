"""Which of a solution's directions are sources that last, and whether each sounds in a block."""

import math

import numpy as np

from sbldoa.aliases import Complexes, Flags, Floats
from sbldoa.audio.detections import distances
from sbldoa.audio.long_term.beams import Beams, Signals
from sbldoa.audio.long_term.clutter import DOMINANT, Clutter
from sbldoa.audio.long_term.offgrid import Problem, Solution
from sbldoa.audio.long_term.selection import CLOSE_RAD, MAX_LIKENESS

_REFLECTION = 0.2  # The correlation at a delay from which any other is taken for a reflection.
_MAX_DRIFT_RAD, _DRIFT_IN_STD = math.radians(1), 6.0  # What drifts by more than both moves.
_MOVER_NEAR, _MOVER_FAR = 10.0, 0.02  # Of its evidence: less may be a part of it, near it or not.
_MAX_ECHO_BIAS_RAD = math.radians(1)  # From echoes within the beam, which bias all bands alike.
_LEAST_COURSE = 0.25  # Of its mean share: a source with less in a part of the window has paused.
_MAX_RISE = 1.0  # Of `Signals.rise`. A source with more is loud at times, and may be speech.
_FLUCTUATING = 0.8  # The relative deviation of its share from which a source may be speech.
_MASKED = 1e3  # In a band that is this far over its floor, a source can no longer be checked.
_SOUNDING = 0.3  # Of its usual power, in one block.


class LastingSources:
    """The outcome of one analysis. Each array has one entry for each of the K directions.

    Attributes:
        is_source: It lasts through the window, and is neither a copy of another nor clutter.
        is_steady: It is a source that has sounded throughout the window, without moving.
        is_blended: It is a source that one block cannot tell from its neighbour, or two sources
            that not even this window can part.
        is_reported: Either of those.
        fluctuates: Its level varies as that of speech does.
        nearest_rad: The distance to the nearest other source.
        din_power: One number, that of `Clutter.din_power`.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        was_source: Flags,
        is_detected: Flags,
        in_background: Flags,
        is_speech: Flags,
    ) -> None:
        """`was_source` marks the last analysis's sources, and `is_detected` the network's.

        `in_background` marks the directions at which `Background` has a peak, and `is_speech`
        those from which the network has heard speech during the window.
        """
        self.problem, self.solution, self.directions = problem, solution, solution.model.directions
        self._signals = signals = Signals(problem.window, solution)
        self._clutter = clutter = Clutter(problem.window, solution)
        is_dominant = clutter.dominance > DOMINANT
        self._log_floor = problem.window.log_floor
        course, (drift, width) = signals.course(), problem.drift_and_width(solution)
        quarters = np.array([part.mean(axis=1) for part in np.array_split(course, 4, axis=1)])
        lasts = (quarters[::2] + quarters[1::2]).min(axis=0) > _LEAST_COURSE
        apart = distances(problem.chart, self.directions, self.directions)
        np.fill_diagonal(apart, np.inf)
        lasts &= self._stand_still(drift, apart)
        is_original = self._are_original(lasts)
        is_source = clutter.are_sources(lasts, is_original, was_source, is_detected)
        self.is_source, self.din_power = is_source, clutter.din_power(lasts, is_original)
        self.nearest_rad = np.where(is_source, apart, np.inf).min(axis=1)

        weights = signals.share**2 / (signals.share**2).sum(axis=0)
        variation = np.hypot(course.std(axis=1), problem.window.log_power.std(axis=1) @ weights)
        self.fluctuates = is_speech | (signals.rise() > _MAX_RISE)
        self.fluctuates |= (variation > _FLUCTUATING) & ~in_background
        self.is_steady = is_source & (quarters.min(axis=0) > _LEAST_COURSE) & ~self.fluctuates
        self._width_rad = width * (is_dominant & (drift < width))
        self.is_blended = is_source & ((self.nearest_rad < CLOSE_RAD) | (self._width_rad > 0))
        self.is_reported = self.is_steady | self.is_blended
        self._beam_rad = np.sqrt(signals.share.sum(axis=0) / (problem.beam_rad**-2 @ signals.share))

    def expire(self) -> None:
        """Report nothing further, since the window has passed."""
        self.is_reported[:] = False

    def _stand_still(self, drift: Floats, apart: Floats) -> Flags:
        """A source that moves is modelled by several directions, some of which seem to stand."""
        evidence, std = self.solution.evidence, np.sqrt(self.solution.covariance[:, 0, 0])
        least = np.maximum(np.minimum(apart.min(axis=1) / 4, _MAX_DRIFT_RAD), _DRIFT_IN_STD * std)
        moves = drift > least
        most = evidence * np.where(apart < 2 * CLOSE_RAD, _MOVER_NEAR, _MOVER_FAR)
        return np.asarray(~moves & ~(moves & (evidence[:, None] < most)).any(axis=1))

    def _are_original(self, lasts: Flags) -> Flags:
        """Return False for the copies of a stronger direction."""
        evidence, is_dominant = self.solution.evidence, self._clutter.dominance > DOMINANT
        is_original = np.ones(len(evidence), bool)
        for k in np.flatnonzero(lasts).tolist():
            stronger = np.flatnonzero((evidence > evidence[k]) & is_original)
            likenesses = (self._signals.likeness(k, j) for j in stronger.tolist())
            most = MAX_LIKENESS if is_dominant[k] else _REFLECTION
            is_original[k] = not any(a > MAX_LIKENESS or b > most for a, b in likenesses)
        return is_original

    def std_rad(self, model_error: float) -> Floats:
        """Return the error along both tangents (K, 2), with the width of a blend."""
        # Half of the steering error's variance is phase, and N microphones average it.
        bias = (self._beam_rad * model_error) ** 2 / (2 * self.solution.vectors.shape[1])
        echoes = (1 - self._clutter.dominance) * (1 - self._clutter.averaged)
        bias += echoes * np.minimum(self._beam_rad / 5, _MAX_ECHO_BIAS_RAD) ** 2
        variance = self.solution.covariance.diagonal(0, 1, 2)[:, [0, -1]]
        return np.asarray(np.sqrt(variance + (bias + self._width_rad**2)[:, None]))

    def in_block(self, points: Complexes, log_unit: float, others: Floats) -> tuple[Flags, Floats]:
        """Return whether each source sounds in a block, and its mean power at a point there.

        `points` (B, N, points) are in the unit exp(log_unit). The beams get further nulls on the
        directions `others` (M, 3), which the window may not have held.
        """
        signals, count = self._signals, len(self.directions)
        beams, others = signals.beams, others[: points.shape[1] - count]
        if len(others):
            vectors = np.concatenate([self.solution.vectors, self.problem.vectors(others)], axis=2)
            beams = Beams.of(vectors, signals.noise_inverse)
        noise, power = beams.noise_power[:, :count], signals.power
        output = np.mean(np.abs(beams.filters[:, :count] @ points) ** 2, axis=2)
        scale = np.exp(np.minimum(log_unit - self._log_floor, 100))
        is_audible = scale * np.mean(np.abs(points) ** 2, axis=(1, 2)) < _MASKED
        # The maximum-likelihood factor on the usual powers. No one band may add too much to it.
        weights = power / (power + noise) ** 2
        excess = np.minimum(scale[:, None] * output, 3 * (power + noise)) - noise
        excess *= is_audible[:, None] | self.fluctuates
        factor = (weights * excess).sum(axis=0) / (weights * power).sum(axis=0)
        return factor > _SOUNDING, factor * (np.exp(self._log_floor) @ power)
