"""Each stretch of each source, with its own direction, power and band."""

from __future__ import annotations

import bisect
import dataclasses
import math
from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from sbldoa.aliases import Floats, Span
from sbldoa.geometry.directions import turn_deg, unit_vectors
from sbldoa.offline.tables.bands import Band, meter_for
from sbldoa.offline.tables.rows import row_of
from sbldoa.offline.track_summary import PAUSE_S, TrackSummary, is_pause
from sbldoa.pipeline.zones import in_zones
from sbldoa.results import Source
from sbldoa.stream.detection import Detection
from sbldoa.stream.frames import Frame
from sbldoa.stream.plan import StreamPlan
from sbldoa.stream.seams import Spectra
from sbldoa.tracking.tracker import Tracker

_MOST_DOUBTFUL = 1024  # Segments with no likely detection. They serve only a source that has none.
_LEAST_SHARE = 0.01  # A segment with less of its stretch's energy does not widen the band.


class _Segment:
    """Detections of one track or place, with no pause between them."""

    def __init__(self, plan: StreamPlan, start_s: float, first: Detection) -> None:
        self.summary, self.last = TrackSummary(plan, None), first
        self.start_s = self.end_s = start_s
        self.track_id = 0
        self.sums: Floats | float = 0.0
        self.band: Band | None = None

    @property
    def is_likely(self) -> bool:
        return bool(self.summary.activity_s)


class Stretches:
    """A pipeline stage that gathers segments. `rows` then gives them to the recording's sources."""

    def __init__(self, plan: StreamPlan, tracker: Tracker) -> None:
        self._plan, self._tracker = plan, tracker
        self._meter = meter_for(plan)
        self._waiting: tuple[Spectra, dict[_Segment, Detection]] | None = None
        self._open: list[_Segment] = []
        self._likely: list[_Segment] = []
        self._doubtful: deque[_Segment] = deque(maxlen=_MOST_DOUBTFUL)

    def configure(self, plan: StreamPlan) -> None:
        """A recording's settings never change."""

    def apply(self, spectra: Spectra, frame: Frame) -> Frame:
        start_s = max(0.0, frame.time_s - self._plan.block_s)
        for segment in [*self._open]:
            if is_pause(start_s - segment.end_s, self._plan):
                self._close(segment)
        detected = [self._add(start_s, frame, *pair) for pair in self._tracker.assigned]
        self._measure_waiting()
        if detected:
            copied = spectra._replace(values=spectra.values.copy())
            self._waiting = copied, {segment: segment.last for segment in detected}
        return frame

    def _measure_waiting(self) -> None:
        """A block is measured after the next, since a rival is often detected a block late."""
        if self._waiting is None:
            return
        (spectra, detected), self._waiting = self._waiting, None
        ordered = sorted(self._open, key=lambda segment: not segment.is_likely)
        ordered = [s for s in ordered if s.is_likely or s in detected]
        n_likely = sum(segment.is_likely for segment in ordered)
        terms = self._meter.measure(spectra, [detected.get(s, s.last) for s in ordered], n_likely)
        for segment, own in zip(ordered, terms, strict=True):
            if segment in detected:
                segment.sums = segment.sums + own

    def _add(self, start_s: float, frame: Frame, track_id: int, detection: Detection) -> _Segment:
        same = (s for s in self._open if track_id and s.track_id == track_id)
        near = (
            s for s in self._open if not (track_id and s.track_id) and s.summary.is_near(detection)
        )
        segment, is_likely = next(same, None) or next(near, None), detection.log_odds > 0
        is_old = segment and start_s - segment.start_s > PAUSE_S * self._plan.time_scale
        if segment and is_old and is_likely and not segment.is_likely:
            self._close(segment)  # What came long before is no part of this stretch.
            segment = None
        if segment is None:
            self._open.append(segment := _Segment(self._plan, start_s, detection))
        segment.summary.add(frame.time_s, detection)
        segment.track_id = segment.track_id or track_id
        if is_likely or not segment.is_likely:
            segment.last, segment.end_s = detection, frame.time_s
        for track in frame.tracks:
            if track.active and track.id == track_id:
                segment.summary.follow(frame.time_s, track)
        return segment

    def _close(self, segment: _Segment) -> None:
        if self._waiting and segment in self._waiting[1]:
            self._measure_waiting()
        sums, segment.sums = segment.sums, 0.0
        if isinstance(sums, np.ndarray):
            segment.band = self._meter.band(sums)
        self._open.remove(segment)
        (self._likely if segment.is_likely else self._doubtful).append(segment)

    def rows(self, sources: list[Source], file: str | None) -> list[dict[str, Any]]:
        """Return a row for each time of activity, in order of time. Call it once, at the end."""
        for segment in [*self._open]:
            self._close(segment)
        owned: dict[int, list[_Segment]] = {index: [] for index in range(len(sources))}
        for segment in (*self._likely, *self._doubtful):
            if (index := self._owner(segment, sources)) is not None:
                owned[index].append(segment)
        rows, unused = [], max((source.id or 0 for source in sources), default=0)
        for index, source in enumerate(sources):
            unused += not source.id
            for span_s, segments in _by_stretch(source.activity_s or [], owned[index]):
                own, band_hz = _joined(segments) if segments else (source, None)
                (own,) = in_zones([_with_spread(own, source, span_s)], self._plan.settings)
                rows.append(row_of(own, file, source.id or unused, span_s, band_hz))
        return sorted(rows, key=lambda row: (row["start_s"], row["source"]))

    def _owner(self, segment: _Segment, sources: list[Source]) -> int | None:
        """Return the source of its track, or else one that stands still at its place."""
        same = (i for i, source in enumerate(sources) if source.id == segment.track_id)
        near = (
            i
            for i, source in enumerate(sources)
            if source.path is None and segment.summary.is_near(_placed(segment.last, source))
        )
        return next(chain(same, near), None)


def _placed(detection: Detection, source: Source) -> Detection:
    """Return the detection, moved to the source's direction and frequency."""
    x, y, z = unit_vectors(source.azimuth_deg, source.elevation_deg or 0).ravel().tolist()
    return detection._replace(x=x, y=y, z=z, frequency_hz=source.frequency_hz or math.nan)


def _with_spread(own: Source, whole: Source, span_s: Span) -> Source:
    """Widen a stretch's deviation to cover what a moving source's path does within it."""
    passed_deg = [point[1] for point in whole.path or [] if span_s[0] < point[0] <= span_s[1]]
    spread_deg = math.sqrt(np.mean(turn_deg(passed_deg, own.azimuth_deg) ** 2)) if passed_deg else 0
    return dataclasses.replace(own, std_deg=max(own.std_deg, spread_deg))


def _by_stretch(
    activity_s: list[Span], segments: list[_Segment]
) -> Iterator[tuple[Span, list[_Segment]]]:
    """Yield each time of activity with its likely segments, or if it has none with the others."""
    starts_s = [start_s for start_s, _ in activity_s]
    groups: list[list[_Segment]] = [[] for _ in activity_s]
    for segment in segments:
        index = bisect.bisect_left(starts_s, round(segment.end_s, 3)) - 1
        if index >= 0 and round(segment.start_s, 3) < activity_s[index][1]:
            groups[index].append(segment)
    for span_s, group in zip(activity_s, groups, strict=True):
        yield span_s, [segment for segment in group if segment.is_likely] or group


def _joined(segments: list[_Segment]) -> tuple[Source, Span | None]:
    first, *rest = sorted(segments, key=lambda segment: -segment.summary.evidence)
    for segment in rest:
        first.summary.absorb(segment.summary)
    bands = [segment.band for segment in segments if segment.band]
    total = sum(band.energy for band in bands)
    bands = [band for band in bands if band.energy >= _LEAST_SHARE * total] or bands
    band_hz = (min(b.low_hz for b in bands), max(b.high_hz for b in bands)) if bands else None
    return first.summary.source(first.end_s), band_hz
