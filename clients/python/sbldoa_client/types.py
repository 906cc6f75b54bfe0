"""The server's JSON, as typed dictionaries. Its /docs page describes each field."""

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


class Track(TypedDict):
    id: int
    azimuth_deg: float
    elevation_deg: float | None
    std_deg: float
    active: bool


class Frame(TypedDict):
    seq: int
    time_s: float
    sources: list[Source]
    tracks: list[Track]
    spectrum: list[float] | None
    warnings: list[str]
    levels_db: list[float]
    channel_states: list[str]


class Result(TypedDict):
    sources: list[Source]
    spectrum: list[float]
    ambiguity: str
    warnings: list[str]
    grid: dict[str, list[float] | None]
