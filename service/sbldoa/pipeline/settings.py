"""What a user may set about the analysis of audio. The defaults are meant to serve everyone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from sbldoa.errors import InputError, number, whole
from sbldoa.geometry.space import Span, checked_span, sector

MAX_SOURCES = 8
MAX_SECTORS = 32


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Options of `Localizer`, `locate` and streams.

    Attributes:
        n_sources: The number of sources, or None to find it. Fewer are reported if the data
            support fewer.
        band_hz: The (lowest, highest) frequency. None fits it to the array and the sample rate.
        block_s: The audio in one frame, rounded to whole STFT hops.
        sensitivity_db: Raise it to admit fainter sources, lower it against false ones.
        hold_s: How long a track outlives its sound.
        ignore_sectors_deg: Azimuth sectors, each counter-clockwise (from, to), never to report.
    """

    n_sources: int | None = None
    band_hz: Span | None = None
    block_s: float = 0.128
    sensitivity_db: float = 0.0
    hold_s: float = 2.0
    ignore_sectors_deg: Sequence[Span] = ()

    def __post_init__(self) -> None:
        if self.n_sources is not None:
            whole("n_sources", self.n_sources, 1, MAX_SOURCES)
        if self.band_hz is not None:
            low, high = checked_span("band_hz", self.band_hz, 0, 384_000)
            if low >= high:
                raise InputError(f"band_hz runs from {low:g} to {high:g}; put the lower one first.")
        number("block_s", self.block_s, 0.03, 2.0)
        number("sensitivity_db", self.sensitivity_db, -20, 20)
        number("hold_s", self.hold_s, 0.1, 600)
        sectors = self.ignore_sectors_deg
        if not isinstance(sectors, Sequence) or len(sectors) > MAX_SECTORS:
            raise InputError(f"ignore_sectors_deg must be a list of up to {MAX_SECTORS} pairs.")
        for span in sectors:
            sector("Each of ignore_sectors_deg", span)

    def replace(self, **changes: Any) -> Settings:
        """Return a copy with some settings changed."""
        names = [field.name for field in fields(self)]
        if unknown := [name for name in changes if name not in names]:
            raise InputError(f"Unknown setting {unknown[0]!r}; there are {', '.join(names)}.")
        return replace(self, **changes)
