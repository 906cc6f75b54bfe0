"""One source's detections over a whole recording, as running sums."""

from __future__ import annotations

import math

import numpy as np

from sbldoa.aliases import Floats, Vector
from sbldoa.geometry.directions import turn_deg, unit_vectors
from sbldoa.geometry.space import LINE
from sbldoa.results import Source
from sbldoa.stream.detection import (
    ELEVATION_WEIGHT,
    LOUD_SHARE,
    MAX_GATE_RAD,
    MIN_LOG_ODDS,
    SURE_LOG_ODDS,
    Detection,
    known,
)
from sbldoa.stream.frames import Track
from sbldoa.stream.plan import StreamPlan
from sbldoa.tracking.state import STEADY_S

_SURE = 1.5  # Only the part of a detection's log-odds above this counts as sure evidence.
_CLEAR = 0.55  # The sure share of its evidence from which a track is a source, however brief.
_ECHO_SHARE = 0.2  # With less than this of a neighbour's sure evidence, a track may be its echo.
_ECHO_REACH = 3.125  # Times the resolution: the furthest that such a neighbour lies.
_PLAUSIBLE = 0.02  # The mean odds from which a loud source is listed although it is doubtful.
PAUSE_S = 0.7  # A shorter silence does not split a time of activity.
# Against a source's mean level: a doubtful block sounds above the first, and is silent below the
# second.
_LOUD_DB, _FAINT_DB = -3.0, -12.0
_MOVED_RAD = math.radians(16)  # A track that spans more has moved; reflections shift one less.
_MOST_POINTS = 1024  # Of a path. A longer one keeps every other point.


def is_pause(gap_s: float, plan: StreamPlan) -> bool:
    """Sounds start and end within blocks, so a silence is about a block longer than their gap."""
    pause_s = PAUSE_S * plan.time_scale
    return gap_s + min(plan.block_s, pause_s / 2) >= pause_s


class TrackSummary:
    """Detections are weighted by their probability over their variance.

    Attributes:
        evidence: Over its detections, the sum of log(1 + odds), which is about the log-odds.
        sure_evidence: The same above `_SURE`. An echo's stays low however long it lasts.
        energy: The sum of their powers.
    """

    def __init__(self, plan: StreamPlan, track_id: int | None) -> None:
        self._plan, self.id = plan, track_id
        self.evidence = self.sure_evidence = self.energy = 0.0
        self._n_detections, self._span_s = 0, (math.inf, 0.0)
        self.activity_s: list[tuple[float, float]] = []
        self._was_steady = False
        self._best: Detection | None = None
        self._resolution_rad = math.inf  # The finest of its detections.
        # Weighted sums of 1 and the direction. Then of 1 and the bias, with weights over the
        # deviation, since those over the variance would favour the blocks that understate it.
        self._first = np.zeros(6)
        # With squared weights: sums of 1, the direction, its outer product, and both variances.
        self._second = np.zeros(15)
        self._sounding = np.zeros(3)  # Over the likely detections: their number, power and speech.
        self._range, self._range_std_m = np.zeros(2), math.inf  # Weighted sums of 1, 1 / range.
        self._path: list[tuple[float, float, float | None]] = []
        self._path_step_s = 0.2 * plan.time_scale

    @property
    def is_clear(self) -> bool:
        return self.sure_evidence > _CLEAR * self.evidence

    def add(self, time_s: float, detection: Detection) -> None:
        if self._best is None or detection.log_odds > self._best.log_odds:
            self._best = detection
        self.evidence += math.log1p(detection.odds)
        self.sure_evidence += math.log1p(detection.odds / math.exp(_SURE))
        self.energy += 10 ** (detection.power_db / 10)
        self._n_detections += 1
        self._resolution_rad = min(self._resolution_rad, detection.resolution_rad)
        self._span_s = min(self._span_s[0], time_s), time_s
        x, y, z, std_deg = *detection.direction, detection.std_deg
        probability = detection.odds / (1 + detection.odds)
        # Use the variance of what the array senses, or a line's mean would lean to its broadside.
        off_deg = known(detection.broadside_deg) or known(detection.elevation_deg) or 0
        weight = probability / ((std_deg * max(math.cos(math.radians(off_deg)), 0.3)) ** 2 + 1e-12)
        stated = std_deg**2, (known(detection.elevation_std_deg) or 0) ** 2
        outer = x * x, x * y, x * z, x * y, y * y, y * z, x * z, y * z, z * z
        self._first += weight * np.array([1, x, y, z, std_deg, detection.bias * std_deg**2])
        self._second += weight**2 * np.array([1, x, y, z, *outer, *stated])
        if self._sounds(detection):
            # What opens a recording is steady only until its first pause.
            self._was_steady &= time_s > STEADY_S * self._plan.time_scale
            self._was_steady |= bool(detection.steady)
            self._sounding += 1, 10 ** (detection.power_db / 10), detection.speech
            self._add_activity(max(0.0, time_s - self._plan.block_s), time_s)

    def _sounds(self, detection: Detection) -> bool:
        """In a doubtful block the level decides: a click is as loud as those before it."""
        count, energy, _ = self._sounding.tolist()
        if not count or not MIN_LOG_ODDS < detection.log_odds < SURE_LOG_ODDS:
            return detection.log_odds > 0
        level_db = detection.power_db - 10 * math.log10(energy / count + 1e-300)
        return level_db > (_FAINT_DB if detection.log_odds > 0 else _LOUD_DB)

    def follow(self, time_s: float, track: Track) -> None:
        """Take the source's track from a frame in which it is active."""
        if track.range_m is not None and track.range_std_m:
            # Curvature is what the array measures. Frames share their errors, so none averages out.
            weight = (track.range_m**2 / track.range_std_m) ** 2
            self._range += weight, weight / track.range_m
            self._range_std_m = min(self._range_std_m, track.range_std_m)
        if not self._path or time_s - self._path[-1][0] >= self._path_step_s:
            self._path.append((round(time_s, 3), track.azimuth_deg, track.elevation_deg))
        if len(self._path) > _MOST_POINTS:
            self._path, self._path_step_s = self._path[::2], 2 * self._path_step_s

    def is_near(self, detection: Detection) -> bool:
        """Whether a detection comes from this place and channel."""
        return self._distance(detection.direction, detection) < detection.resolution_rad

    def is_beside(self, other: TrackSummary) -> bool:
        """Whether both stand still at one place."""
        near = self._distance(other._direction(), other._best) < max(
            self._resolution_rad, other._resolution_rad
        )
        return near and not (self._moves() or other._moves())

    def stands_out(self, listed: list[TrackSummary]) -> bool:
        """Whether it holds much of SBL's power far from every listed source, and is plausible."""
        return (
            self.energy > LOUD_SHARE * max(other.energy for other in listed)
            and self.evidence > _PLAUSIBLE * self._n_detections
            and all(self._distance(d._direction(), d._best) > MAX_GATE_RAD for d in listed)
            and not any(other._moves() for other in listed)
        )

    def has_echo(self, other: TrackSummary) -> bool:
        """Whether the other is near, far less sure, and hardly ever sounds without this one."""
        if other.sure_evidence > _ECHO_SHARE * self.sure_evidence or not self.activity_s:
            return False
        if self._distance(other._direction(), other._best) >= _ECHO_REACH * other._resolution_rad:
            return False
        starts, ends = np.array(self.activity_s).T
        shared_s = sum(
            np.maximum(np.minimum(end, ends) - np.maximum(start, starts), 0).sum()
            for start, end in other.activity_s
        )
        return bool(shared_s > other._duration_s() / 2) and not other.is_clear

    def _distance(self, direction: Vector, detection: Detection | None) -> float:
        """Return the distance in what the array senses; infinite on another channel."""
        assert self._best is not None and detection is not None
        apart_hz = abs(detection.frequency_hz - self._best.frequency_hz)
        if apart_hz > max(detection.bandwidth_hz, self._best.bandwidth_hz) / 2:
            return math.inf
        own, space = self._direction(), self._plan.space
        if space.kind == LINE:
            return abs(
                sum((a - b) * x for a, b, x in zip(direction, own, space.chart.first, strict=True))
            )
        flat, other_flat = math.hypot(*own[:2]), math.hypot(*direction[:2])
        rise = math.atan2(direction[2], other_flat) - math.atan2(own[2], flat)
        turn = math.remainder(math.atan2(*direction[:2]) - math.atan2(*own[:2]), math.tau)
        return math.hypot(turn * math.sqrt(flat * other_flat), ELEVATION_WEIGHT * rise)

    def _duration_s(self) -> float:
        return sum(end - start for start, end in self.activity_s)

    def absorb(self, other: TrackSummary) -> None:
        self.evidence += other.evidence
        self.sure_evidence += other.sure_evidence
        self.energy += other.energy
        self._was_steady |= other._was_steady
        self._first += other._first
        self._second += other._second
        self._sounding += other._sounding
        self._range += other._range
        self._range_std_m = min(self._range_std_m, other._range_std_m)
        spans, self.activity_s = sorted(self.activity_s + other.activity_s), []
        for span in spans:
            self._add_activity(*span)

    def source(self, end_s: float) -> Source:
        """A source that moves is given at the middle of its path, with the path's spread.

        The recording ends at `end_s`.
        """
        assert self._best is not None
        space, direction, path = self._plan.space, np.array(self._direction()), None
        std_deg, elevation_std_deg = self._deviations_deg(direction)
        if self._moves():
            path, points = self._path, self._points()
            direction = points[np.argmax(points @ points.mean(axis=0))]
            turns_deg = turn_deg([point[1] for point in path], space.angles(direction.tolist())[0])
            std_deg = max(std_deg, math.sqrt(np.mean(turns_deg**2)))
        if not self._sounding[0]:  # No one block was sure of it.
            self._sounding += 1, self.energy, self._best.speech
            self._add_activity(max(0.0, self._span_s[0] - self._plan.block_s), self._span_s[1])
        blocks, energy, speech = self._sounding.tolist()
        power = energy / max(self._duration_s() / self._plan.block_s, 1)
        ranged = bool(self._range[0])
        return Source(
            *space.angles(direction.tolist()),
            std_deg,
            10 * math.log10(power or 1e-300),
            elevation_std_deg if space.n_angles == 2 else None,
            self.activity_s,
            self.id,
            path,
            known(round(speech / blocks, 3)),
            known(self._best.frequency_hz),
            float(self._range[0] / self._range[1]) if ranged else None,
            self._range_std_m if ranged else None,
            steady=self.is_steady(end_s),
        )

    def is_steady(self, end_s: float) -> bool:
        """Whether its track was steady, and most of its sound is in long stretches.

        In a recording too short for those, a stretch must fill nearly all of the `end_s` seconds.
        """
        long_s = min(STEADY_S * self._plan.time_scale, 0.75 * end_s)
        lasting_s = sum(end - start for start, end in self.activity_s if end - start >= long_s)
        is_speech = self._sounding[2] >= self._sounding[0] / 2
        return self._was_steady and not is_speech and lasting_s > self._duration_s() / 2

    def _add_activity(self, start_s: float, end_s: float) -> None:
        spans = self.activity_s
        if spans and not is_pause(start_s - spans[-1][1], self._plan):
            start_s, end_s = spans[-1][0], max(end_s, spans.pop()[1])
        spans.append((round(start_s, 3), round(end_s, 3)))

    def _direction(self) -> Vector:
        assert self._best is not None
        x, y, z = self._first[1:4].tolist() if self._first[0] else self._best.direction
        length = math.hypot(x, y, z) or 1.0
        return x / length, y / length, z / length

    def _deviations_deg(self, u: Floats) -> tuple[float, float]:
        """Of azimuth and elevation: the detections' scatter, as stated if few, and their bias."""
        weight, squares = self._first[0], self._second[0]
        moment = np.outer(self._second[1:4], u)
        scatter = self._second[4:13].reshape(3, 3) - moment - moment.T + squares * np.outer(u, u)
        space = self._plan.space
        if space.n_angles == 1:
            east, flat = np.cross(space.axes[2], u), 1.0
        else:
            flat = max(math.hypot(u[0], u[1]), 1e-3)
            east = np.array([-u[1], u[0], 0]) / flat
        north = np.cross(u, east)
        observed = np.degrees(1) ** 2 * np.array(
            [east @ scatter @ east / flat**2, north @ scatter @ north]
        )
        # A detection's own weight hides a part of its error in the mean; use the stated variance.
        variance = (np.maximum(observed, 0) + squares / weight**2 * self._second[13:]) / weight**2
        bias_deg = self._first[5] / self._first[4] * np.sqrt(self._second[13:] / self._second[13])
        azimuth, elevation = np.minimum(np.sqrt(variance + bias_deg**2), 180).tolist()
        return azimuth, elevation

    def _points(self) -> Floats:
        azimuths, elevations = zip(*((p[1], p[2] or 0) for p in self._path), strict=True)
        return unit_vectors(azimuths, elevations)

    def _moves(self) -> bool:
        """Whether the path, less its few furthest points, spans more than `_MOVED_RAD`."""
        if len(self._path) < 5:
            return False
        points = self._points() * [1, 1, ELEVATION_WEIGHT]
        points -= points.mean(axis=0)
        along = points @ np.linalg.svd(points, full_matrices=False)[2][0]
        return bool(np.ptp(np.quantile(along, [0.07, 0.93])) > _MOVED_RAD)
