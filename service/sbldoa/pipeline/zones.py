"""The stage that names the zone of each track and source."""

from __future__ import annotations

from sbldoa.dataclass_tools import replaced
from sbldoa.results import Source
from sbldoa.stream.frames import Frame, Track
from sbldoa.stream.plan import StreamPlan
from sbldoa.stream.seams import Spectra
from sbldoa.stream.settings import Settings
from sbldoa.stream.zones import Zones


class ZoneLabeller:
    def __init__(self, plan: StreamPlan) -> None:
        self.configure(plan)

    def configure(self, plan: StreamPlan) -> None:
        self._zones = Zones(plan.settings.zones)

    def apply(self, spectra: Spectra, frame: Frame) -> Frame:
        if not self._zones:
            return frame
        return replaced(
            frame,
            tracks=[replaced(track, zone=self._name(track)) for track in frame.tracks],
            sources=[replaced(source, zone=self._name(source)) for source in frame.sources],
        )

    def _name(self, found: Track | Source) -> str | None:
        """With a heading, zones are in the world's frame."""
        in_world = found.world_azimuth_deg
        azimuth_deg = found.azimuth_deg if in_world is None else in_world
        return self._zones.name_at(azimuth_deg, found.elevation_deg)


def in_zones(sources: list[Source], settings: Settings) -> list[Source]:
    """Name the zone of each source of a recording. One that moves is judged mid-path."""
    name_at = Zones(settings.zones).name_at
    return [replaced(s, zone=name_at(s.azimuth_deg, s.elevation_deg)) for s in sources]
