"""Tracks with stable ids, by one compiled step a block. Time is passed in, never read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats, Indices
from sbldoa.dataclass_tools import replaced
from sbldoa.geometry.chart import in_sectors
from sbldoa.geometry.space import Chart
from sbldoa.jit.compiler import helper, linked
from sbldoa.jit.pinning import pinned
from sbldoa.jit.records import Records
from sbldoa.stream.detection import (
    MAX_GATE_RAD,
    Detection,
    known,
    known_score,
    packed,
    unpacked,
)
from sbldoa.stream.frames import Track
from sbldoa.stream.plan import StreamPlan
from sbldoa.tracking import assignment, course, identity, labels, state, turning
from sbldoa.tracking.state import (
    ACTIVE_S,
    CONFIRMED,
    ENDED,
    FREE,
    PASSING_RAD_S,
    STATE,
    TENTATIVE,
)

_MOST_TRACKS, _MOST_KNOWN = 12, 96  # In a frame, and with the tentative and the ended ones.
_DECAY_PER_S = 6.0  # What a second with no detection takes off the log-odds of existence.
_SHOWN_DB = 6.0  # When there are too many tracks, a listed one gives way to one this much stronger.
_N_LEVEL = 3.0  # A track's level counts in full after this many detections.
_HIDDEN = -1  # In place of an id: the detection belongs to a source that is not to be reported.
_BLANK_TRACK = Track(0, 0.0, None, 0.0, False)


class _TrackerSettings(NamedTuple):
    """The settings, as the kernel takes them. Times are at the time scale of speech."""

    chart: Chart
    is_labelled: bool
    sectors: Floats
    speech_only: bool
    ignore_steady: bool
    most: int
    hold_s: float
    remember_s: float
    lag_s: float


class TrackTable(NamedTuple):
    """`rows` has one `STATE` for each track, whether it is tentative, confirmed or ended."""

    settings: _TrackerSettings
    rows: Records


class Moment(NamedTuple):
    """The tracker's time of a block, since the last one and of the first; and the next free id."""

    time_s: float
    elapsed_s: float
    start_s: float
    next_id: int


class Report(NamedTuple):
    """The arguments of `_track` for each track to show, each detection's id, and the next id."""

    shown: Floats
    owners: Indices
    next_id: int


class Tracker:
    """Sources that the settings hide are followed too, so that they disturb no other track."""

    def __init__(self, plan: StreamPlan, first_id: int) -> None:
        self.next_id, self._time_scale = first_id, plan.time_scale
        self._time_s = self._origin_s = 0.0  # The tracker's time, and the stream's when that is 0.
        self._start_s = math.inf  # The tracker's time at the first block.
        self._rows = np.zeros(_MOST_KNOWN, STATE)
        self._last: tuple[Records, Indices] = packed([]), np.empty(0, np.int64)
        self.configure(plan)

    def configure(self, plan: StreamPlan) -> None:
        self._origin_s += self._time_s * (self._time_scale - plan.time_scale)
        settings, self._time_scale = plan.settings, plan.time_scale
        self._turning = turning.turning_for(plan.space)
        times_s = plan.hold_s, plan.scaled_s("remember_s"), plan.block_s / 2
        self._settings = _TrackerSettings(
            plan.space.chart,
            plan.is_labelled,
            plan.ignored_sectors,
            bool(settings.speech_only),
            bool(settings.ignore_steady),
            settings.n_sources or _MOST_TRACKS,
            *(time_s / plan.time_scale for time_s in times_s),
        )
        self._table = pinned(TrackTable(self._settings, self._rows))

    @property
    def assigned(self) -> list[tuple[int, Detection]]:
        """The last step's detections that may be reported, each with its track's id or with 0."""
        pairs = zip(self._last[1].tolist(), unpacked(self._last[0]), strict=True)
        return [pair for pair in pairs if pair[0] != _HIDDEN]

    def pause(self, pause_s: float) -> None:
        """Let time pass that the stream does not count. Tracks end, and are remembered as usual."""
        if pause_s / self._time_scale > self._settings.hold_s + self._settings.remember_s:
            return self.clear()
        self._origin_s -= pause_s
        self._time_s, self._start_s = self._time_s + pause_s / self._time_scale, math.inf
        self._rows["status"][self._rows["status"] == TENTATIVE] = FREE

    @property
    def detection_ids(self) -> list[int | None]:
        """The id of the track that each of the last step's detections belongs to."""
        return [key if key > 0 else None for key in self._last[1].tolist()]

    def clear(self) -> None:
        self._rows["status"], self._start_s = FREE, math.inf

    def step(
        self, time_s: float, detections: Records, turn: turning.Turn | None = None
    ) -> list[Track]:
        """Return the tracks at `time_s`, oldest first.

        It marks the steady detections, and widens the error bars of all if the array is turning.
        """
        table, moment = self.prepare(time_s)
        if not turn:
            return self.finish(time_s, detections, advance(table, moment, detections))
        # Detections belong to the block's middle, and tracks are reported at its end.
        turning.blur(detections, turn.sweep_deg)
        self._turning.rotate(table.rows, turn.middle_deg - turn.last_end_deg)
        self._turning.choose_sides(table.rows, detections, moment.time_s)
        owners = _step(table, moment, detections)
        self._turning.rotate(table.rows, turn.end_deg - turn.middle_deg)
        tracks = self.finish(time_s, detections, _report(table, moment, detections, owners))
        return [self._turning.in_world(table.rows, track, turn.end_deg) for track in tracks]

    def prepare(self, time_s: float) -> tuple[TrackTable, Moment]:
        """Return the first arguments of `advance`, for a caller that does not use `step`."""
        time_s = (time_s - self._origin_s) / self._time_scale
        start_s = min(self._start_s, time_s)
        return self._table, Moment(time_s, time_s - self._time_s, start_s, self.next_id)

    def finish(self, time_s: float, detections: Records, report: Report) -> list[Track]:
        """Take the result of `advance`, and return the tracks as `step` does."""
        self._time_s = (time_s - self._origin_s) / self._time_scale
        self._start_s, self.next_id = min(self._start_s, self._time_s), report.next_id
        self._last = detections, report.owners
        return [_track(*row) for row in sorted(report.shown.tolist())]


def _track(*row: float) -> Track:
    track_id, azimuth_deg, elevation_deg, std_deg, active, speech, hz, power_db, steady = row
    return replaced(
        _BLANK_TRACK,
        id=int(track_id),
        azimuth_deg=azimuth_deg,
        elevation_deg=known(elevation_deg),
        std_deg=std_deg,
        active=bool(active),
        speech=known_score(speech),
        frequency_hz=known(hz),
        power_db=power_db,
        steady=bool(steady),
    )


@linked
def advance(tracks: TrackTable, moment: Moment, detections: Records) -> Report:
    """Take one block's detections, for an array that has no heading."""
    return _report(tracks, moment, detections, _step(tracks, moment, detections))


@linked
def _step(tracks: TrackTable, moment: Moment, detections: Records) -> Indices:
    """End, predict, assign and start tracks. Returns each detection's row, or -1."""
    settings, table, (time_s, elapsed_s, start_s, _) = tracks.settings, tracks.rows, moment
    used = 0
    for row in range(len(table)):
        silence_s = time_s - table[row].detected_s
        if (table[row].status == CONFIRMED) & (silence_s > settings.hold_s):
            identity.retire(table[row])
        if (table[row].status == ENDED) & (silence_s >= settings.hold_s + settings.remember_s):
            table[row].status = FREE
        used = used if table[row].status == FREE else row + 1
    table = table[: used + len(detections)]
    _predict(table, time_s, elapsed_s)
    if settings.is_labelled:
        owners = labels.follow(table, detections, time_s)
    else:
        owners = assignment.assign(table, detections, time_s)
        identity.drop_duplicates(table, elapsed_s)
        identity.identify(table, time_s, elapsed_s)
    for row in range(len(table)):
        if (table[row].status == CONFIRMED) | (table[row].status == ENDED):
            course.follow(table, row, time_s, elapsed_s)
        if table[row].status != FREE:
            state.update_steady(table[row], time_s, start_s)
    return owners


@helper
def _predict(table: Records, time_s: float, elapsed_s: float) -> None:
    for row in range(len(table)):
        one = table[row]
        one.passing = 0
        for other in range(len(table) * _has_sounded(table, row, time_s)):
            is_other = abs(state.speed(one) - state.speed(table[other])) > PASSING_RAD_S
            if is_other & _has_sounded(table, other, time_s):
                one.passing |= state.distance(one, table[other]) < MAX_GATE_RAD
    for row in range(len(table)):
        one = table[row]
        if (one.status == TENTATIVE) | (one.status == CONFIRMED):
            state.predict(one, elapsed_s)
            if one.detected_s < time_s - 1.5 * elapsed_s:
                one.existence -= _DECAY_PER_S * elapsed_s


@helper
def _has_sounded(table: Records, row: int, time_s: float) -> bool:
    return bool((table[row].status == CONFIRMED) & (time_s - table[row].active_s < 1.0))


@linked
def _report(tracks: TrackTable, moment: Moment, detections: Records, owners: Indices) -> Report:
    """Return the tracks that the settings let through.

    A track gets its id when it first shows. `owners` changes from each detection's row to its id,
    0 for none, or `_HIDDEN`.
    """
    settings, table, time_s, next_id = tracks.settings, tracks.rows, moment.time_s, moment.next_id
    shown, ids, count = np.empty((settings.most + 1, 9)), np.zeros(len(table), np.int64), 0
    for _ in range(len(table)):
        row = _highest_priority(table, ids, time_s)
        if row < 0:
            break
        one, out, ids[row] = table[row], shown[count], _HIDDEN
        state.report(one, settings.chart, time_s, settings.lag_s, out[1:])
        is_masked = in_sectors(out[1], settings.sectors)
        is_masked |= settings.ignore_steady & (one.steady > 0)
        is_masked |= settings.speech_only & (not one.speech >= 0.5)
        one.shown = (not is_masked) & (count < settings.most)
        if one.shown:
            if not one.id:
                one.id, next_id = next_id, next_id + 1
            out[0], ids[row], count = one.id, one.id, count + 1
    for column in range(len(detections)):
        row, detection = owners[column], detections[column]
        detection.steady, owners[column] = (table[row].steady, ids[row]) if row >= 0 else (0, 0)
        if settings.ignore_steady & (detection.steady > 0):
            # `locate` must see these, to leave out the whole source.
            owners[column] = table[row].id
        if (owners[column] == 0) & (detection.ignored > 0):
            owners[column] = _HIDDEN
    return Report(shown[:count], owners, next_id)


@helper
def _highest_priority(table: Records, done: Indices, time_s: float) -> int:
    """Return the next row to report: sounding tracks go first, and among them the strongest."""
    best, most = -1, -math.inf
    for row in range(len(table)):
        one = table[row]
        if (one.status == CONFIRMED) & (done[row] == 0):
            level_db = 10 * math.log10(one.power * min(one.weight / _N_LEVEL, 1.0) + 1e-300)
            silence_s = max(time_s - one.active_s - ACTIVE_S, 0.0)
            priority = level_db + _SHOWN_DB * one.shown - 1e9 * silence_s
            if priority > most:
                best, most = row, priority
    return best
