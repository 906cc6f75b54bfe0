"""What the estimators return. Attributes and JSON have the same names."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sbldoa.aliases import Ambiguity, Complexes, Floats
from sbldoa.geometry.space import Grid

_NULLABLE = "elevation_deg", "broadside_deg", "elevation_std_deg"


@dataclass(frozen=True)
class Source:
    """One direction.

    Attributes:
        azimuth_deg: Counter-clockwise from +x, in [0, 360).
        elevation_deg: Up from the x-y plane. None for a level line.
        broadside_deg: For a line, the angle from its normal, in [-90, 90]. Otherwise None.
        std_deg: The standard deviation of the azimuth (for a line, of `broadside_deg`).
        power_db: Power at one sensor, in dB of the input's squared unit (audio: full scale).
        elevation_std_deg: The standard deviation of the elevation, where it is estimated.
        activity_s: From `locate` only: the (start, end) times at which the source sounded.
        id: In a frame or from `locate`: the id of the source's track, if it has one.
        path: From `locate`, for a source that moves: (time_s, azimuth_deg, elevation_deg) points.
        speech: In a frame or from `locate`: how much it sounds like speech, from 0 to 1.
        frequency_hz: For a radio stream: the centre of the source's channel.
        range_m: The distance from the sensors' centre, if asked for and the aperture resolves it.
        range_std_m: The standard deviation of `range_m`.
        audio: From `separate` only: the source's sound (samples,), aligned with the input.
        steady: It is not speech, and has sounded without a pause for 3 s or since the start.
            None for a single block of snapshots.
        coherent_with: From `estimate`: the index of the stronger source whose signal this one
            shares, as a reflection does. The sources without it are the transmitters.
        zone: The name of the zone that it is in.
        world_azimuth_deg: `azimuth_deg` plus the heading, once a heading is given.
    """

    azimuth_deg: float
    elevation_deg: float | None
    broadside_deg: float | None
    std_deg: float
    power_db: float
    elevation_std_deg: float | None = None
    activity_s: list[tuple[float, float]] | None = None
    id: int | None = None
    path: list[tuple[float, float, float | None]] | None = field(default=None, repr=False)
    speech: float | None = None
    frequency_hz: float | None = None
    range_m: float | None = None
    range_std_m: float | None = None
    audio: Floats | None = field(default=None, repr=False, compare=False)
    steady: bool | None = None
    coherent_with: int | None = None
    zone: str | None = None
    world_azimuth_deg: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values, without the audio. What does not apply is left out."""
        fields = {k: v for k, v in vars(self).items() if v is not None or k in _NULLABLE}
        fields.pop("audio", None)
        for name in "activity_s", "path":
            if name in fields:
                fields[name] = [list(point) for point in fields[name]]
        return fields


class History(NamedTuple):
    """Each iteration's `gamma` (iterations, candidates), noise and relative `change` of gamma."""

    gamma: Floats
    noise_variance: Floats
    change: Floats


class Posterior(NamedTuple):
    """The reported sources' amplitudes, with the array's centroid as the phase reference.

    `mean` is (sources, snapshots), or None if only a covariance was given, and `covariance` is
    (sources, sources). Several frequencies add a leading axis to both.
    """

    mean: Complexes | None
    covariance: Complexes


@dataclass(frozen=True, eq=False)
class Result:
    """The result of `estimate` or `locate`.

    Attributes:
        sources: Strongest first.
        spectrum: One value for each direction of `grid`; SBL's gamma by default.
        ambiguity: The directions that the array confuses: "cone", "mirror" or "none".
        warnings: Sentences for the user.
        grid: The directions that `spectrum` refers to.
        duration_s: From `locate`: the length of the audio.
        noise_variance, log_evidence: From `estimate`: those of the model of `sources`.
        iterations: From `estimate`: the solver's, if the method has any.
        history, posterior: From `estimate`, on request.
        model_error: The RMS relative error of the steering vectors, as stated or as estimated.
    """

    sources: list[Source]
    spectrum: Floats = field(repr=False)
    ambiguity: Ambiguity
    warnings: list[str]
    grid: Grid = field(repr=False)
    duration_s: float | None = None
    noise_variance: float | None = None
    log_evidence: float | None = None
    iterations: int | None = None
    history: History | None = field(default=None, repr=False)
    posterior: Posterior | None = field(default=None, repr=False)
    model_error: float | None = None
    _rows: list[dict[str, Any]] | None = field(default=None, repr=False, kw_only=True)

    def rows(self) -> list[dict[str, Any]]:
        """Return a table for `pandas.DataFrame` or `csv.DictWriter`.

        From `locate`, a row is one stretch of one source. From `estimate`, it is one source.
        """
        if self._rows is not None:
            return [dict(row) for row in self._rows]
        return [source.to_dict() for source in self.sources]

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values. Attributes that do not apply are left out."""
        fields = vars(self) | {"_rows": None}
        return {name: _plain(value) for name, value in fields.items() if value is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, Source | Grid):
        return value.to_dict()
    if isinstance(value, History | Posterior):
        return {name: _plain(part) for name, part in value._asdict().items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        if np.iscomplexobj(value):
            return {"real": value.real.tolist(), "imag": value.imag.tolist()}
        return value.tolist()
    return value
