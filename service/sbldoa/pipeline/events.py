"""Events: one for each turn or sound, from a stream's frames."""

from __future__ import annotations

import cmath
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sbldoa.errors import number
from sbldoa.stream.frames import Frame

PAUSE_S = 1.2
# These two are shares of the pause, so that they scale with it.
_YIELDED_SHARE = 0.6  # A talker whose floor has gone to another is done after this silence.
_BESIDE_SHARE = 0.2  # Beside another sound a track must be heard this long, since echoes are brief.
# A sound fills only a part of its first and last blocks, and echoes prolong it. Whole blocks would
# add 0.1 s to each turn, so these shares of them are left out.
_FIRST_BLOCK_CUT, _LAST_BLOCK_CUT = 0.25, 0.5
_AVERAGED = "elevation_deg", "speech", "frequency_hz"
_ANGLES = "azimuth_deg", "world_azimuth_deg"
_LEFT_OUT_IF_NONE = "world_azimuth_deg", "frequency_hz"


@dataclass(frozen=True)
class Event:
    """One turn or sound. Its direction, power and speech are means over the time it was heard.

    Attributes:
        id: The same at its start and its end.
        track: The id of its track.
        zone: The zone in which it was heard longest.
        start_s, end_s: In stream time. The end is None while it lasts.
        azimuth_deg: Counter-clockwise from +x, in [0, 360).
        elevation_deg: Up from the x-y plane. None for a level line.
        power_db: Power at one sensor, in dB as for a source.
        speech: For audio: how much it sounds like speech, from 0 to 1.
        world_azimuth_deg: With a heading: the azimuth in the world's frame.
        frequency_hz: For radio: the centre of the source's channel.
    """

    id: int
    track: int
    zone: str | None
    start_s: float
    end_s: float | None
    azimuth_deg: float
    elevation_deg: float | None
    power_db: float
    speech: float | None
    world_azimuth_deg: float | None = None
    frequency_hz: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values."""
        return {k: v for k, v in vars(self).items() if v is not None or k not in _LEFT_OUT_IF_NONE}


class EventDetector:
    """Turns a stream's frames into events.

    Args:
        pause_s: The longest silence within one event.
    """

    def __init__(self, pause_s: float = PAUSE_S) -> None:
        self._pause_s = number("pause_s", pause_s, 0)
        self._stretches: dict[int, _Stretch] = {}  # By track id.
        self._n_events, self._time_s, self._step_s = 0, math.inf, math.inf

    @property
    def lasting(self) -> list[Event]:
        """The events that have started and not ended, as they stand now."""
        return [stretch.event(False) for stretch in self._stretches.values() if stretch.id]

    def update(self, frame: Frame | Mapping[str, Any]) -> list[Event]:
        """Take the next frame, or its JSON. Returns the events that end, then those that start."""
        fields = _fields(frame)
        time_s, speaker = fields["time_s"], fields.get("speaker")
        changes = self.finish() if time_s <= self._time_s else []  # The first, or a new stream.
        # A step that is longer than the one before it holds a gap.
        step_s = time_s - self._time_s if time_s > self._time_s else time_s / (fields["seq"] + 1)
        block_s, self._step_s, self._time_s = min(step_s, self._step_s), step_s, time_s
        tracks = {track["id"]: track for track in map(_fields, fields["tracks"])}
        heard = {s["id"]: s for s in map(_fields, fields["sources"]) if s.get("id") in tracks}

        for key, stretch in list(self._stretches.items()):
            has_yielded = stretch.had_floor and speaker not in (None, key)
            pause_s = max(self._pause_s * (_YIELDED_SHARE if has_yielded else 1), 1.5 * block_s)
            is_back = key in heard or (key in tracks and tracks[key]["active"])
            if is_back and time_s - block_s - stretch.active_s <= pause_s:
                stretch.active_s = time_s
            elif is_back or time_s - stretch.end_s > pause_s:
                del self._stretches[key]
                changes += [stretch.event(True)] if stretch.id else []

        n_active = sum(track["active"] for track in tracks.values())
        for key, source in heard.items():
            if key not in self._stretches:
                self._stretches[key] = _Stretch(key, max(0.0, time_s - block_s), block_s)
            stretch = self._stretches[key]
            stretch.add(tracks[key], source["power_db"], time_s)
            stretch.had_floor |= speaker == key
            is_alone = n_active <= tracks[key]["active"]
            has_lasted = stretch.n_blocks * block_s >= _BESIDE_SHARE * self._pause_s
            if not stretch.id and (is_alone or has_lasted):
                stretch.id = self._n_events = self._n_events + 1
                changes.append(stretch.event(False))
        return changes

    def finish(self) -> list[Event]:
        """End the events that last, as at the end of a recording, and return them."""
        stretches, self._stretches = self._stretches.values(), {}
        return [stretch.event(True) for stretch in stretches if stretch.id]


class _Stretch:
    """Sums over the blocks in which a track is heard. It gets an `id` once it is an event."""

    def __init__(self, track: int, start_s: float, block_s: float) -> None:
        self.id = self.n_blocks = 0
        self.had_floor = False
        self.end_s = self.active_s = start_s  # When it was last heard, and its track last active.
        self._track, self._block_s, self._power = track, block_s, 0.0
        self._start_s = start_s + _FIRST_BLOCK_CUT * block_s
        self._zones: Counter[str | None] = Counter()
        self._sums: dict[str, float] = {}
        self._phasors: dict[str, complex] = {}

    def add(self, track: Mapping[str, Any], power_db: float, time_s: float) -> None:
        self.n_blocks += 1
        self.end_s = self.active_s = time_s
        self._power += 10 ** (power_db / 10)
        self._zones[track.get("zone")] += 1
        for name in _AVERAGED:
            if (value := track.get(name)) is not None:
                self._sums[name] = self._sums.get(name, 0.0) + value
        for name in _ANGLES:
            if (value := track.get(name)) is not None:
                self._phasors[name] = self._phasors.get(name, 0) + cmath.rect(
                    1, math.radians(value)
                )

    def event(self, has_ended: bool) -> Event:
        means: dict[str, Any] = dict.fromkeys(_AVERAGED)
        means |= {name: round(total / self.n_blocks, 2) for name, total in self._sums.items()}
        for name, phasor in self._phasors.items():
            means[name] = round(math.degrees(cmath.phase(phasor)) % 360, 2) % 360
        end_s = self.end_s - (_LAST_BLOCK_CUT * self._block_s if self.n_blocks > 1 else 0)
        return Event(
            self.id,
            self._track,
            self._zones.most_common(1)[0][0],
            round(self._start_s, 3),
            round(end_s, 3) if has_ended else None,
            power_db=round(10 * math.log10(self._power / self.n_blocks + 1e-300), 1),
            **means,
        )


def _fields(item: Any) -> Mapping[str, Any]:
    return item if isinstance(item, (dict, Mapping)) else vars(item)
