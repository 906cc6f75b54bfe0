"""What the pipeline emits. Attributes and JSON have the same names."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from sbldoa.aliases import Floats
from sbldoa.results import Source


@dataclass(frozen=True)
class Track:
    """A source followed over time.

    Attributes:
        id: Counts from 1. A source that sounds again from the same place gets its id again.
        azimuth_deg: Counter-clockwise from +x, in [0, 360).
        elevation_deg: Up from the x-y plane. None for a level line.
        std_deg: The standard deviation of the azimuth.
        active: False while the track is held through a pause.
        speech: For audio: how much it sounds like speech, from 0 to 1.
        frequency_hz: For radio: the centre of the source's channel.
        range_m: The distance from the sensors' centre, if asked for and the aperture can tell it.
        range_std_m: The standard deviation of `range_m`.
        power_db: Its recent power at one sensor while it sounds, in dB as for a source.
        steady: It is not speech, and has sounded without a pause for 3 s or since the start.
        zone: The name of the zone that it is in.
        world_azimuth_deg: `azimuth_deg` plus the heading, once a heading is given.
    """

    id: int
    azimuth_deg: float
    elevation_deg: float | None
    std_deg: float
    active: bool
    speech: float | None = None
    frequency_hz: float | None = None
    range_m: float | None = None
    range_std_m: float | None = None
    power_db: float | None = None
    steady: bool = False
    zone: str | None = None
    world_azimuth_deg: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values. What does not apply is left out."""
        return {k: v for k, v in vars(self).items() if v is not None or k == "elevation_deg"}


@dataclass(frozen=True, eq=False)
class Frame:
    """The outcome of one block of audio.

    Attributes:
        seq: Counts the blocks from 0.
        time_s: Stream time at the block's end.
        sources: Heard in this block alone, strongest first.
        tracks: Oldest first.
        spectrum: SBL's gamma on `Localizer.grid`: each direction's share of the sound.
        warnings: Sentences for the user.
        levels_db: Each microphone's RMS level relative to full scale, -200 for none.
        channel_states: Each microphone is "ok", "dead", "clipping", "static", "duplicate" or
            "invalid".
        iterations: The SBL iterations that the block took. 0 if it held only unchanged noise.
        audio: With separation on: each track's sound (samples,) by id, for held tracks too.
        audio_start: The index of the input sample at which the pieces of `audio` start.
        speaker: The id of the track that has the floor. It keeps it through a pause.
        heading_deg: Where the array's +x points in the world at `time_s`, once a heading is given.
    """

    seq: int
    time_s: float
    sources: list[Source]
    tracks: list[Track]
    spectrum: Floats = field(repr=False)
    warnings: list[str]
    levels_db: list[float] = field(repr=False)
    channel_states: list[str] = field(repr=False)
    iterations: int = field(repr=False)
    audio: dict[int, Floats] = field(default_factory=dict, repr=False)
    audio_start: int = field(default=0, repr=False)
    speaker: int | None = None
    heading_deg: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values, without the audio. The spectrum's zeros are short integers."""
        spectrum: list[float] = [0] * len(self.spectrum)
        (filled,) = (self.spectrum != 0).nonzero()
        for index, value in zip(filled.tolist(), self.spectrum[filled].tolist(), strict=True):
            spectrum[index] = round(1e5 * value) / 1e5
        fields = vars(self).copy()
        del fields["audio"], fields["audio_start"]
        if self.heading_deg is None:
            del fields["heading_deg"]
        fields["sources"] = [source.to_dict() for source in self.sources]
        fields["tracks"] = [track.to_dict() for track in self.tracks]
        fields["spectrum"] = spectrum
        return fields
