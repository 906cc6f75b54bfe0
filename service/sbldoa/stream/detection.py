"""What the tracker takes from any medium's finder."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from sbldoa.dataclass_tools import replaced
from sbldoa.jit.records import Records, record_type
from sbldoa.results import Source

MIN_LOG_ODDS = -1.5  # Below this, a detection says nothing about where a source is.
SURE_LOG_ODDS = 2.5  # From here, a detection or a tentative track is taken for a source.
LOUD_SHARE = 0.35  # Of the loudest source's power: from here, `locate` considers a doubtful one.
ELEVATION_WEIGHT = 0.3  # Of elevation in a distance, since rooms and small arrays blur it.
COARSEST_RESOLUTION_RAD = math.radians(8)  # That of a small array in a room.
MAX_GATE_RAD = math.radians(25)  # No gate is wider, and within it two sources bias each other.
_BLANK_SOURCE = Source(0.0, None, None, 0.0, 0.0)


class Detection(NamedTuple):
    """One block's estimate of a possible source. NaN stands for "does not apply".

    The fields up to `frequency_hz` are those of the `Source` that it would be reported as.

    Attributes:
        x, y, z: Its unit vector.
        log_odds: That it is a source. From 0 up it is listed in the frame; 3 is all but sure.
        bandwidth_hz: Detections and tracks over half of this apart in frequency never join.
        ignored: 1 if it lies in a sector that the user has masked, or is otherwise unwanted.
        presence: From a finder with a memory: the log-odds that it has sounded in the last moments.
        bias: The share of the source's deviation that averaging cannot remove, from 0 to 1.
        speech: For audio: how much it sounds like speech, from 0 to 1.
        resolution_rad: Nearer directions are the same source. The tracker's distances follow it.
        steady: 1 if its track is steady. The tracker sets this, whatever the finder has left here.
        label: From a finder that follows its sources itself: which one this is.
    """

    azimuth_deg: float
    elevation_deg: float
    broadside_deg: float
    std_deg: float
    power_db: float
    elevation_std_deg: float
    frequency_hz: float
    x: float
    y: float
    z: float
    log_odds: float
    bandwidth_hz: float = 0.0
    ignored: float = 0.0
    presence: float = math.nan
    bias: float = 0.0
    speech: float = math.nan
    resolution_rad: float = COARSEST_RESOLUTION_RAD
    steady: float = 0.0
    label: float = 0.0

    @classmethod
    def of(cls, source: Source, direction: Iterable[float], *rest: float, **named: float) -> Self:
        given = (getattr(source, name) for name in cls._fields[: cls._fields.index("x")])
        return cls(*(math.nan if v is None else v for v in given), *direction, *rest, **named)

    def source_of(self, track_id: int | None) -> Source:
        return replaced(
            _BLANK_SOURCE,
            azimuth_deg=self.azimuth_deg,
            elevation_deg=known(self.elevation_deg),
            broadside_deg=known(self.broadside_deg),
            std_deg=self.std_deg,
            power_db=self.power_db,
            elevation_std_deg=known(self.elevation_std_deg),
            id=track_id,
            speech=known_score(self.speech),
            frequency_hz=known(self.frequency_hz),
            steady=bool(self.steady),
        )

    @property
    def direction(self) -> tuple[float, float, float]:
        return self.x, self.y, self.z

    @property
    def odds(self) -> float:
        """The odds: 1 or more for a source."""
        return math.exp(min(self.log_odds, 50.0))


DETECTION = record_type(**dict.fromkeys(Detection._fields, float))  # As the kernels take it.


def known(value: float) -> float | None:
    return value if value == value else None


def known_score(value: float) -> float | None:
    """Round it to three decimals too. `round(value, 3)` takes several times as long."""
    return round(1e3 * value) / 1e3 if value == value else None


def packed(detections: Iterable[Detection]) -> Records:
    return np.array(list(detections), DETECTION)


def unpacked(detections: Records) -> list[Detection]:
    return list(map(Detection._make, detections.tolist()))
