"""Tracks with stable ids: a constant-velocity Kalman filter on the sphere, with gated assignment.

Each track carries a direction and a tangent velocity. Its uncertainty is kept apart for the two
tangent axes, east and north, because small arrays measure azimuth far better than elevation.
Time is passed in, never read from a clock.
"""

from __future__ import annotations

import math

from scipy.optimize import linear_sum_assignment

from sbldoa.geometry.space import LINE, PLANE, SearchSpace
from sbldoa.pipeline.detection import Detection
from sbldoa.pipeline.frames import Track

_MOST_TRACKS = 12
_ACTIVE_S = 0.3
_POLE = math.radians(89.9)
_AGILITY = math.radians(14.0) ** 2  # The variance that the speed gains in a second.
_MOVING_S, _COASTING_S = 20.0, 1.5  # How long a speed lasts while heard, and in a pause.
_FAINT, _TRUSTED = 0.4, 3.0  # The strengths at which a detection starts to count, and counts fully.
_CONFIRMED, _FADING = 3.0, 2.0  # The score that makes a track, and what a second takes off it.
_GATE, _GATE_ELEVATION = (math.radians(15.0), math.radians(22.0)), math.radians(55.0)
_TOGETHER, _TOGETHER_S = math.radians(10.0), 2.5  # Longer than a crossing takes.
_PASSING = math.radians(8.0)  # The least relative speed of a crossing.
_FAR = 1e3


class _Axis:
    """Speed and covariance along one tangent axis, in radians and seconds."""

    def __init__(self, variance: float, agility: float) -> None:
        self.speed, self._agility = 0.0, agility
        self.variance, self._shared, self._speed_variance = variance, 0.0, 3 * agility
        self.excess = math.radians(1.5) ** 2  # Scatter beyond what the detections state.

    def predict(self, elapsed_s: float, damping: float) -> float:
        """Return the distance moved."""
        noise = self._agility * elapsed_s
        self.variance += elapsed_s * (
            2 * self._shared + elapsed_s * (self._speed_variance + noise / 3)
        )
        self._shared += elapsed_s * (self._speed_variance + noise / 2)
        self._speed_variance += noise
        self.speed *= damping
        return self.speed * elapsed_s

    def correct(self, offset: float, stated: float, trust: float) -> float:
        """Take a detection at `offset`, and return the distance moved."""
        expected = self.variance + (stated + self.excess) / trust
        # An outlier counts as if its variance were large enough to make it a 2-sigma event.
        total = max(expected, offset * offset / 4)
        surprise = min(offset * offset / expected, 6.0) - 1
        self.excess = max(self.excess + 0.12 * trust * surprise * (stated + self.excess), 0.0)
        gain, speed_gain = self.variance / total, self._shared / total
        self.speed += speed_gain * offset
        self._speed_variance -= speed_gain * self._shared
        self._shared *= 1 - gain
        self.variance *= 1 - gain
        return gain * offset


class _State:
    """A track, or while `id` is 0 a candidate for one. Angles are in the tracker's own frame."""

    def __init__(self, seen: _Sighting, time_s: float) -> None:
        self.id, self.score, self.hits, self.heard_s, self.close_s = 0, 0.0, 0, time_s, 0.0
        self.azimuth, self.elevation = seen.azimuth, seen.elevation
        agility = _AGILITY
        self.east = _Axis(seen.east_variance + math.radians(1.5) ** 2, agility)
        self.north = _Axis(seen.north_variance + math.radians(3) ** 2, agility / 8)

    def offset(self, azimuth: float, elevation: float) -> tuple[float, float]:
        """Return the great-circle way to a direction, as its east and north parts."""
        turn, cos, sin = azimuth - self.azimuth, math.cos(elevation), math.sin(elevation)
        own_cos, own_sin = math.cos(self.elevation), math.sin(self.elevation)
        east, north = cos * math.sin(turn), own_cos * sin - own_sin * cos * math.cos(turn)
        aside = math.hypot(east, north)
        arc = math.atan2(aside, own_sin * sin + own_cos * cos * math.cos(turn))
        return (east * arc / aside, north * arc / aside) if aside > 1e-9 else (arc, 0.0)

    def move(self, east: float, north: float) -> None:
        """Go along a great circle. The velocity is carried along, also over a pole."""
        if (arc := math.hypot(east, north)) < 1e-12:
            return
        cos, sin, shrink = math.cos(self.elevation), math.sin(self.elevation), math.sin(arc) / arc
        outward = cos * math.cos(arc) - sin * north * shrink
        height = sin * math.cos(arc) + cos * north * shrink
        turn = math.atan2(east * shrink, outward)
        self.azimuth += turn
        self.elevation = max(
            -_POLE, min(_POLE, math.atan2(height, math.hypot(east * shrink, outward)))
        )
        spin_cos, spin_sin = math.cos(turn * sin), math.sin(turn * sin)
        self.east.speed, self.north.speed = (
            spin_cos * self.east.speed + spin_sin * self.north.speed,
            spin_cos * self.north.speed - spin_sin * self.east.speed,
        )


class _Sighting:
    """A detection in the tracker's frame: the array's own for a line, else the world's."""

    def __init__(self, detection: Detection) -> None:
        source, self.strength = detection.source, detection.strength
        on_line = source.broadside_deg is not None
        self.azimuth = math.radians(
            (source.broadside_deg or 0) + 90 if on_line else source.azimuth_deg
        )
        self.elevation = 0.0 if on_line else math.radians(source.elevation_deg or 0)
        self.east_variance = (math.radians(source.std_deg) * math.cos(self.elevation)) ** 2
        self.north_variance = math.radians(source.elevation_std_deg or 0) ** 2


class Tracker:
    def __init__(self, space: SearchSpace, first_id: int) -> None:
        self._space, self.next_id = space, first_id
        self._states: list[_State] = []
        self._time_s = 0.0

    def clear(self) -> None:
        self._states = []

    def step(
        self, time_s: float, detections: list[Detection], hold_s: float, most: int | None
    ) -> list[Track]:
        """Predict, assign, correct, end and start. Returns at most `most` tracks, oldest first."""
        elapsed_s, self._time_s = time_s - self._time_s, time_s
        self._states = [s for s in self._states if not s.id or time_s - s.heard_s <= hold_s]
        for state in self._states:
            coasting = time_s - state.heard_s > 2 * _ACTIVE_S
            damping = math.exp(-elapsed_s / (_COASTING_S if coasting else _MOVING_S))
            state.move(
                state.east.predict(elapsed_s, damping), state.north.predict(elapsed_s, damping)
            )
            state.score -= _FADING * elapsed_s
        sightings = [_Sighting(d) for d in detections if d.strength > _FAINT and not d.ignored]
        for seen in self._assign(sightings):
            if seen.strength >= 1 and len(self._states) < _MOST_TRACKS:
                self._states.append(state := _State(seen, time_s))
                self._credit(state, seen)
        self._drop_doubles(elapsed_s)
        self._confirm(most)
        return [self._report(s) for s in sorted(self._states, key=lambda s: s.id) if s.id]

    def _assign(self, sightings: list[_Sighting]) -> list[_Sighting]:
        """Correct the tracks, and return the sightings that lie in nobody's gate."""
        sightings = [seen for seen in sightings if not self._is_crossing(seen)]
        if not sightings or not self._states:
            return sightings
        costs = [[_cost(state, seen) for state in self._states] for seen in sightings]
        for row, column in zip(*linear_sum_assignment(costs), strict=True):
            if costs[row][column] < _FAR:
                state, seen = self._states[column], sightings[row]
                east, north = state.offset(seen.azimuth, seen.elevation)
                trust = min(1.0, seen.strength / _TRUSTED)
                state.move(
                    state.east.correct(east, seen.east_variance, trust),
                    state.north.correct(north, seen.north_variance, trust),
                )
                self._credit(state, seen)
        return [seen for seen, row in zip(sightings, costs, strict=True) if min(row) >= _FAR]

    def _is_crossing(self, seen: _Sighting) -> bool:
        """Where two tracks cross, one peak stands for both. Each is then heard, and coasts."""
        offsets = ((s.offset(seen.azimuth, seen.elevation), s) for s in self._states if s.id)
        near = [(east, s) for (east, north), s in offsets if math.hypot(east, north / 4) < _GATE[0]]
        if len(near) != 2 or abs(near[0][1].east.speed - near[1][1].east.speed) < _PASSING:
            return False
        (first, one), (second, other) = near
        gap = abs(first - second)
        if gap > 1.2 * _TOGETHER and not (
            first * second < 0 and min(abs(first), abs(second)) > gap / 4
        ):
            return False
        self._credit(one, seen)
        self._credit(other, seen)
        return True

    def _credit(self, state: _State, seen: _Sighting) -> None:
        state.score = min(state.score + max(0.0, min(math.log(seen.strength), 1.5) + 0.3), 8.0)
        if seen.strength >= 1:
            state.heard_s, state.hits = self._time_s, state.hits + 1

    def _drop_doubles(self, elapsed_s: float) -> None:
        """End candidates that have faded, and the younger of two tracks that stay together."""
        kept: list[_State] = []
        for state in sorted(self._states, key=lambda s: s.id or math.inf):
            offsets = (other.offset(state.azimuth, state.elevation) for other in kept if other.id)
            close = any(math.hypot(east, north / 4) < _TOGETHER for east, north in offsets)
            state.close_s = state.close_s + elapsed_s if close else 0.0
            if state.close_s < _TOGETHER_S if state.id else state.score > 0 and not close:
                kept.append(state)
        self._states = kept

    def _confirm(self, most: int | None) -> None:
        for state in list(self._states):
            if not state.id and state.hits >= 2 and state.score >= _CONFIRMED:
                tracks = sorted((s for s in self._states if s.id), key=lambda s: s.heard_s)
                if most is not None and len(tracks) >= most:
                    if self._time_s - tracks[0].heard_s <= _ACTIVE_S:
                        continue
                    self._states.remove(tracks[0])
                state.id, self.next_id = self.next_id, self.next_id + 1
        tracks = sorted((s for s in self._states if s.id), key=lambda s: -s.heard_s)
        for surplus in tracks[most or len(tracks) :]:  # The count was lowered.
            self._states.remove(surplus)

    def _report(self, state: _State) -> Track:
        flat = math.cos(state.elevation)
        u = [
            flat * math.cos(state.azimuth),
            flat * math.sin(state.azimuth),
            math.sin(state.elevation),
        ]
        if self._space.kind == LINE:
            u = (u[0] * self._space.axes[0] + abs(u[1]) * self._space.axes[1]).tolist()
        elif self._space.kind == PLANE:
            normal = self._space.axes[2].tolist()
            below = min(0.0, sum(a * b for a, b in zip(u, normal, strict=True)))
            u = [a - below * b for a, b in zip(u, normal, strict=True)]
        azimuth, elevation, _ = self._space.angles(u)
        std_deg = min(math.degrees(math.sqrt(state.east.variance)) / flat, 180.0)
        return Track(
            state.id, azimuth, elevation, std_deg, self._time_s - state.heard_s <= _ACTIVE_S
        )


def _cost(state: _State, seen: _Sighting) -> float:
    """The negative log-likelihood of a pairing, or `_FAR` outside the gate.

    The gate is wide in elevation, so that a floor or ceiling echo joins its source's track.
    """
    east, north = state.offset(seen.azimuth, seen.elevation)
    variance = state.east.variance + state.east.excess + seen.east_variance
    gate = min(max(3.5 * math.sqrt(variance), _GATE[0]), _GATE[1])
    if math.hypot(east / gate, north / _GATE_ELEVATION) > 1:
        return _FAR
    variance += math.radians(2) ** 2
    cost = east * east / variance + math.log(variance) + (north / math.radians(20)) ** 2
    return cost - 2 * math.log(seen.strength) + (0 if state.id else 4)
