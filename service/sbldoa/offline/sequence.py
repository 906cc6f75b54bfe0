"""A stored sequence of snapshot blocks, through `SnapshotLocalizer`."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sbldoa.errors import InputError, count
from sbldoa.geometry.array import Array
from sbldoa.geometry.directions import turn_deg, unit_vectors
from sbldoa.geometry.space import SearchSpace
from sbldoa.inputs.block_file import read_block
from sbldoa.results import Source
from sbldoa.stream.frames import Frame, Track

_PATH_STEP_DEG = 1.0  # A path gets a point when its source has moved this far.
_MOVED_DEVIATIONS = 4.0


def read_sequence(
    path: str | os.PathLike[str], variable: str | None, array: Array, n_frequencies: int
) -> Any:
    """Return (blocks, sensors, snapshots), or with an axis of frequencies before the sensors."""
    values = read_block(path, variable, is_sequence=True)[0]
    wanted = (n_frequencies, array.n_sensors)
    shape = np.shape(values)
    if not (np.size(values) and wanted in (shape[1:-1], (1, *shape[1:-1]))):
        layout = "blocks, sensors" if n_frequencies == 1 else "blocks, frequencies, sensors"
        raise InputError(
            f"{os.path.basename(path)} has the shape {shape}, for "
            f"{count(array.n_sensors, 'sensor')} and {count(n_frequencies, 'wavelength')}; "
            f"--sequence takes ({layout}, snapshots)."
        )
    return values


@dataclass
class _Record:
    """One track while it was active."""

    last: Track
    activity_s: list[tuple[float, float]] = field(default_factory=list)
    path: list[tuple[float, float, float | None]] = field(default_factory=list)
    std_deg: float = 0.0  # This and `power` are sums over `n_frames`.
    power: float = 0.0
    n_frames: int = 0


class SequenceSummary:
    """Collects frames into one source for each track, at its last direction."""

    def __init__(self, array: Array, block_s: float) -> None:
        self._array, self._block_s = array, block_s
        self._records: dict[int, _Record] = {}
        self.warnings: dict[str, None] = {}  # In the order in which they first came.

    def add(self, frame: Frame) -> None:
        self.warnings |= dict.fromkeys(frame.warnings)
        for track in (track for track in frame.tracks if track.active):
            record = self._records.setdefault(track.id, _Record(track))
            spans, start_s = record.activity_s, max(frame.time_s - self._block_s, 0.0)
            if spans and start_s - spans[-1][1] < self._block_s / 2:
                start_s = spans.pop()[0]
            spans.append((start_s, frame.time_s))
            if not record.path or _apart_deg(record.path[-1], track) > _PATH_STEP_DEG:
                record.path.append((frame.time_s, track.azimuth_deg, track.elevation_deg))
            record.last, record.n_frames = track, record.n_frames + 1
            record.std_deg += track.std_deg
            record.power += 10 ** ((track.power_db or 0.0) / 10)

    def sources(self) -> list[Source]:
        """Return them strongest first. Only one that has moved has a path."""
        sources = [self._source(record) for record in self._records.values()]
        return sorted(sources, key=lambda source: -source.power_db)

    def _source(self, record: _Record) -> Source:
        last, std_deg = record.last, record.std_deg / record.n_frames
        end = record.activity_s[-1][1], last.azimuth_deg, last.elevation_deg
        path = record.path + [end] * (record.path[-1] != end)
        turns_deg = [abs(turn_deg(point[1], last.azimuth_deg)) for point in path]
        has_moved = max(turns_deg) > max(_MOVED_DEVIATIONS * std_deg, _PATH_STEP_DEG)
        direction = unit_vectors(last.azimuth_deg, last.elevation_deg or 0.0)
        return Source(
            last.azimuth_deg,
            last.elevation_deg,
            SearchSpace(self._array).angles(direction.tolist())[2],
            std_deg,
            float(10 * np.log10(record.power / record.n_frames)),
            activity_s=record.activity_s,
            id=last.id,
            path=path if has_moved else None,
        )


def _apart_deg(point: tuple[float, float, float | None], track: Track) -> float:
    rise_deg = (point[2] or 0.0) - (track.elevation_deg or 0.0)
    return float(np.hypot(turn_deg(point[1], track.azimuth_deg), rise_deg))
