"""The server's JSON, as typed dictionaries. Its /docs page describes each field."""

import io
import wave
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NotRequired, TypedDict

Json = dict[str, Any]


class Source(TypedDict):
    azimuth_deg: float
    elevation_deg: float | None
    broadside_deg: float | None
    std_deg: float
    power_db: float
    elevation_std_deg: float | None
    activity_s: NotRequired[list[list[float]]]
    id: NotRequired[int]
    path: NotRequired[list[list[float | None]]]
    speech: NotRequired[float]
    frequency_hz: NotRequired[float]
    range_m: NotRequired[float]
    range_std_m: NotRequired[float]
    audio: NotRequired[bytes]
    steady: NotRequired[bool]
    coherent_with: NotRequired[int]
    zone: NotRequired[str]
    world_azimuth_deg: NotRequired[float]


class Track(TypedDict):
    id: int
    azimuth_deg: float
    elevation_deg: float | None
    std_deg: float
    active: bool
    speech: NotRequired[float]
    frequency_hz: NotRequired[float]
    range_m: NotRequired[float]
    range_std_m: NotRequired[float]
    power_db: NotRequired[float]
    steady: NotRequired[bool]
    zone: NotRequired[str]
    world_azimuth_deg: NotRequired[float]


class Frame(TypedDict):
    seq: int
    time_s: float
    sources: list[Source]
    tracks: list[Track]
    spectrum: list[float] | None
    warnings: list[str]
    levels_db: list[float]
    channel_states: list[str]
    iterations: int
    speaker: int | None
    unix_time_s: float
    heading_deg: NotRequired[float]
    truth: NotRequired[list[Json]]


class Event(TypedDict):
    id: int
    stream: str
    track: int
    zone: str | None
    start_s: float
    end_s: float | None
    start: str
    end: str | None
    azimuth_deg: float
    elevation_deg: float | None
    power_db: float
    speech: float | None
    world_azimuth_deg: NotRequired[float]
    frequency_hz: NotRequired[float]


class Result(TypedDict):
    sources: list[Source]
    spectrum: list[float]
    ambiguity: str
    warnings: list[str]
    grid: dict[str, list[float] | None]
    duration_s: NotRequired[float]
    noise_variance: NotRequired[float]
    log_evidence: NotRequired[float]
    iterations: NotRequired[int]
    history: NotRequired[Json]
    posterior: NotRequired[Json]
    model_error: NotRequired[float]
    array: NotRequired[Json]
    facing: NotRequired[list[float] | None]
    rttm: NotRequired[str]


class Audio(TypedDict):
    """A piece of mono PCM, which begins at the stream's sample `start` and time `time_s`.

    `track` is None for a beam or silence, and `dropped_s` is what was lost just before.
    """

    pcm: bytes
    samples: int
    sample_rate: int
    track: int | None
    start: int
    time_s: float
    dropped_s: float


@dataclass
class Beam:
    """A direction to listen in. Assign to it while listening, from any thread, to move it."""

    azimuth_deg: float
    elevation_deg: float | None = None


@dataclass(frozen=True)
class Heading:
    """Among the chunks of `push`: where the array's +x points after the samples so far."""

    heading_deg: float


@dataclass(frozen=True)
class Turn:
    """One event's separated audio, with a margin at both ends.

    Attributes:
        event: As the events socket gives it. Its ends are None if the clip stops before it does.
        pcm: Mono little-endian int16.
        start_s, start: The stream time and the clock time of the first sample.
        dropped_s: How much of it was lost on the way, and is silent.
    """

    event: Event
    pcm: bytes = field(repr=False)
    sample_rate: int
    start_s: float
    start: datetime
    dropped_s: float

    def wav(self) -> bytes:
        """Return the contents of a WAV file."""
        with wave.open(contents := io.BytesIO(), "wb") as file:
            file.setparams((1, 2, self.sample_rate, 0, "NONE", ""))
            file.writeframes(self.pcm)
        return contents.getvalue()
