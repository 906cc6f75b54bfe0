"""A stream's definition, and the versioned form in which a broker stores it."""

from __future__ import annotations

import json
import zlib
from functools import cached_property
from typing import Any

from pydantic import BaseModel, Field

from sbldoa.errors import InputError
from sbldoa.geometry.array import side_of
from sbldoa.server.schemas.requests import ArrayDescription, AudioSettings, NewStream
from sbldoa.stream.plan import StreamPlan
from sbldoa.stream.settings import TIME_SETTINGS, Settings

Changes = dict[str, dict[str, Any]]  # By a checksum of the array, then by setting.

LATEST_VERSION = 3
# Versions 1 and 2 write these numbers for times that are not stated. Version 3 writes null.
_DEFAULT_TIMES_S = {name: float(getattr(Settings, name)) for name in TIME_SETTINGS}
_VERSION_1_KEYS = {
    *("id", "array", "sample_rate", "sample_format", "n_channels", "source", "derived"),
    *("n_sources", "band_hz", "block_s", "sensitivity_db", "hold_s", "ignore_sectors_deg"),
    *("positions_m", "sound_speed", "channels", "facing", "device_channels", "name", "version"),
}
_VERSION_3_KEYS = {"ignore_steady", "snapshots", "zones"}


class Definition(NewStream):
    """A validated stream. It holds its whole array, so a change to a preset cannot affect it.

    Attributes:
        changes: The settings that were changed while it ran. They are stored beside the stream's
            keys, where older releases ignore them, and are no part of its `revision`.
    """

    source: str | None = None
    derived: dict[str, Any]
    changes: Changes = Field(default_factory=dict, exclude=True)

    @classmethod
    def of(
        cls, request: NewStream, source: str | None = None, changes: Changes | None = None
    ) -> Definition:
        plan = request.plan()
        fields = {name: getattr(request, name) for name in NewStream.model_fields}
        fields["array"] = ArrayDescription(**plan.array.to_dict())
        fields["n_channels"] = request.n_channels or plan.array.device_channels
        return cls(**fields, source=source, changes=changes or {}, derived=_derived(plan))

    @classmethod
    def decode(cls, data: bytes) -> Definition:
        try:
            stored = json.loads(data)
            if (version := stored["version"]) not in range(1, LATEST_VERSION + 1):
                raise InputError(
                    f"it has format version {version!r} and this release reads up to "
                    f"{LATEST_VERSION}"
                )
            stream = dict(stored["stream"])
            if version < 3:
                stream |= {k: None for k, v in _DEFAULT_TIMES_S.items() if stream.get(k) == v}
            return cls.model_validate(stream | {"changes": stored.get("changes", {})})
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"A stored stream cannot be read: {error}.") from None

    def encode(self) -> bytes:
        changes = {"changes": self.changes} if self.changes else {}
        return json.dumps(self._versioned() | changes).encode()

    @cached_property
    def revision(self) -> str:
        """A checksum that identifies this definition on every replica."""
        return f"{zlib.crc32(json.dumps(self._versioned()).encode()):08x}"

    @cached_property
    def grid(self) -> dict[str, Any]:
        """The first call makes a plan, so keep it off the event loop."""
        return self.plan().grid.to_dict()

    @cached_property
    def default_band_hz(self) -> tuple[float, float] | None:
        """The first call may make plans, so keep it off the event loop."""
        return self.plan().default_band_hz() if self.band_hz else self.derived["analysed_band_hz"]

    def describe(self) -> dict[str, Any]:
        unstated = self._unstated_times_s
        stated = {"stated": [name for name in TIME_SETTINGS if name not in unstated]}
        unstated |= {"block_s": self.snapshots.block_s} if self.snapshots else {}
        return self.model_dump(exclude={"derived"}) | unstated | stated | self.derived

    def request(self) -> dict[str, Any]:
        """Return the body of a POST that makes this stream."""
        return self.model_dump(include={*NewStream.model_fields})

    def same_audio(self, other: Definition) -> bool:
        """Whether only settings differ, which a running pipeline can take over."""
        return not self._differences(other)

    def same_receiver(self, other: Definition) -> bool:
        """Whether one is a server's own radio, and the other is that radio retuned."""
        is_radio = self.source and self.center_frequency_hz and other.center_frequency_hz
        return bool(is_radio) and self._differences(other) <= {"center_frequency_hz", "sample_rate"}

    @property
    def _unstated_times_s(self) -> dict[str, float]:
        return {name: s for name, s in _DEFAULT_TIMES_S.items() if getattr(self, name) is None}

    def _versioned(self) -> dict[str, Any]:
        """Use the lowest version that holds it, so that older replicas read all they can."""
        assert isinstance(self.array, ArrayDescription)
        stream, array = _without_unused_keys(self), _without_unused_keys(self.array)
        states_default = any(stream.get(name) == s for name, s in _DEFAULT_TIMES_S.items())
        if states_default or _VERSION_3_KEYS & {*stream}:
            version = 3
        else:
            version = 1 if {*stream, *array} <= _VERSION_1_KEYS else 2
            stream |= {name: s for name, s in self._unstated_times_s.items() if name in stream}
        return {"version": version, "stream": stream | {"array": array}}

    def _differences(self, other: Definition) -> set[str]:
        names = {*NewStream.model_fields, "source"} - {*AudioSettings.model_fields}
        return {name for name in names if getattr(self, name) != getattr(other, name)}


def _without_unused_keys(model: BaseModel) -> dict[str, Any]:
    fields = type(model).model_fields
    return {
        key: value
        for key, value in model.model_dump().items()
        if key in _VERSION_1_KEYS or value != fields[key].default
    }


def _derived(plan: StreamPlan) -> dict[str, Any]:
    """The plan's values that listings show, stored so that a listing needs no plan."""
    side = side_of(plan.array)
    return {
        "ambiguity": plan.array.ambiguity,
        "analysed_band_hz": [float(edge) for edge in plan.band_hz],
        "facing": None if side is None else side.tolist(),
    }
