"""The sensor array: positions, channel map and what its shape can tell apart."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sbldoa.errors import InputError, LimitError, count, number, whole
from sbldoa.geometry.directions import Floats, unit_vectors

Ambiguity = Literal["cone", "mirror", "none"]

FORMAT_VERSION = 1
MAX_SENSORS = 512
MAX_CHANNELS = 1024
RATE_RANGE_HZ = 1000, 768_000
_FLATNESS = 5e-3  # An extent below this share of the aperture is rounding, not shape.
_KEYS = (
    "positions_m",
    "sound_speed",
    "channels",
    "facing",
    "device_channels",
    "sample_rate",
    "name",
)


class Array:
    """An immutable array of sensors.

    Args:
        positions_m: (sensors, 3). Missing y or z columns are taken as zero.
        sound_speed: Propagation speed in m/s (of light, for radio).
        channels: The input channel of each sensor, counted from 0. None: one channel a sensor.
        facing: A vector towards the side that a line or plane reports. By default a plane
            faces +z (if upright: +y, then +x), a line on the x axis +y, and one on the y axis +x.
        device_channels: How many channels the sound card delivers, if more than the map shows.
        sample_rate: The rate in Hz at which to open the sound card, if it has a preferred one.
        name: A label for messages and the dashboard.
    """

    def __init__(
        self,
        positions_m: ArrayLike,
        sound_speed: float = 343.0,
        channels: Sequence[int] | None = None,
        *,
        facing: ArrayLike | None = None,
        device_channels: int | None = None,
        sample_rate: int | None = None,
        name: str | None = None,
    ) -> None:
        self.positions_m, self.aperture_m = _checked_positions(positions_m)
        self.sound_speed = number("sound_speed", sound_speed, 1.0, 1e9)
        self.channels = _checked_channels(channels, self.n_sensors)
        fewest = self.n_sensors if self.channels is None else max(self.channels) + 1
        self.device_channels = (
            fewest
            if device_channels is None
            else whole("device_channels", device_channels, fewest, MAX_CHANNELS)
        )
        self.sample_rate = (
            None if sample_rate is None else whole("sample_rate", sample_rate, *RATE_RANGE_HZ)
        )
        if name is not None and not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r:.60}.")
        self.name = name
        self.facing = None if facing is None else _checked_facing(facing)
        self.ambiguity, self._axes = _classify(self.positions_m, self.aperture_m, self.facing)

    @property
    def n_sensors(self) -> int:
        return len(self.positions_m)

    def __repr__(self) -> str:
        label = f"{self.name}: " if self.name else ""
        return f"<Array {label}{self.n_sensors} sensors, aperture {self.aperture_m:.4g} m>"

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> Array:
        """Load a preset by name, or a JSON, CSV, ODAS .cfg or Acoular XML file."""
        from sbldoa.geometry.files import describe

        try:
            return cls.from_dict(describe(source))
        except InputError as error:
            raise type(error)(f"Array {os.fspath(source)}: {error}") from None

    @classmethod
    def from_dict(cls, description: Mapping[str, Any]) -> Array:
        """Build an array from the contents of an array file."""
        fields = dict(description)
        if (version := fields.pop("version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(
                f"The array has format version {version!r} and this release reads version "
                f"{FORMAT_VERSION}; upgrade sbldoa."
            )
        if unknown := [key for key in fields if key not in _KEYS]:
            raise InputError(f"Unknown key {unknown[0]!r}; an array takes {', '.join(_KEYS)}.")
        if "positions_m" not in fields:
            raise InputError("positions_m is missing; give one [x, y, z] in metres a sensor.")
        return cls(**fields)

    def to_dict(self) -> dict[str, Any]:
        """Return the contents of an array file, ready for `json.dump`."""
        fields = {key: getattr(self, key) for key in _KEYS if getattr(self, key) is not None}
        return {
            key: np.asarray(value).tolist() if isinstance(value, np.ndarray | tuple) else value
            for key, value in fields.items()
        }

    @classmethod
    def line(cls, n_sensors: int, spacing_m: float, sound_speed: float = 343.0) -> Array:
        """A uniform line on the x axis, numbered towards +x."""
        return cls.grid(n_sensors, 1, spacing_m, sound_speed)

    @classmethod
    def ring(cls, n_sensors: int, radius_m: float, sound_speed: float = 343.0) -> Array:
        """A ring in the x-y plane, the first sensor on +x, numbered counter-clockwise."""
        azimuth_deg = np.linspace(0, 360, whole("n_sensors", n_sensors, 2, MAX_SENSORS), False)
        radius_m = number("radius_m", radius_m, 1e-9, 1e9)
        return cls(radius_m * np.round(unit_vectors(azimuth_deg), 15), sound_speed)

    @classmethod
    def grid(cls, columns: int, rows: int, spacing_m: float, sound_speed: float = 343.0) -> Array:
        """A rectangular grid in the x-y plane, numbered along +x first and then along +y."""
        shape = whole("rows", rows, 1, MAX_SENSORS), whole("columns", columns, 1, MAX_SENSORS)
        cells = np.indices(shape).reshape(2, -1)[::-1].T
        spacing_m = number("spacing_m", spacing_m, 1e-9, 1e9)
        return cls((cells - cells.mean(axis=0)) * spacing_m, sound_speed)

    def rotated(self, angle_deg: float) -> Array:
        """Turn the array counter-clockwise about +z. Every azimuth grows by `angle_deg`."""
        angle = math.radians(number("The rotation", angle_deg))
        cos, sin = round(math.cos(angle), 15), round(math.sin(angle), 15)
        return self._transformed(np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]))

    def mirrored(self) -> Array:
        """Negate every x, as when a board is seen from behind. Azimuth a becomes 180 - a."""
        return self._transformed(np.diag([-1.0, 1.0, 1.0]))

    def replace(self, **changes: Any) -> Array:
        """Return a copy with some constructor arguments changed."""
        fields = self.to_dict()
        if "channels" in changes or "positions_m" in changes:
            del fields["device_channels"]
        return self.from_dict(fields | changes)

    def _transformed(self, matrix: Floats) -> Array:
        side = side_of(self)
        return self.replace(
            positions_m=self.positions_m @ matrix.T + 0.0,
            facing=None if side is None else matrix @ side + 0.0,
            device_channels=self.device_channels,
        )


def axes_of(array: Array) -> Floats:
    """Return the array's own right-handed axes as rows (3, 3).

    A line runs along the first and faces the second. A plane faces the third.
    """
    return array._axes


def side_of(array: Array) -> Floats | None:
    """Return the unit vector (3,) that a line or plane faces, or None for a solid array."""
    sides: dict[Ambiguity, Floats] = {"cone": array._axes[1], "mirror": array._axes[2]}
    return sides.get(array.ambiguity)


def columns_for(array: Array, n_channels: int, origin: str = "The audio") -> list[int]:
    """Return the column of each sensor in audio of `n_channels`, or explain the mismatch."""
    has = f"{origin} has {count(n_channels, 'channel')}"
    label = f"the array {array.name}" if array.name else "the array"
    if array.channels is not None and max(array.channels) < n_channels:
        return list(array.channels)
    if array.channels is None and n_channels in (array.n_sensors, array.device_channels):
        return list(range(array.n_sensors))
    if n_channels < array.n_sensors:
        raise InputError(
            f"{has}, but {label} needs {array.device_channels}; use raw multichannel input "
            "(many boards need other firmware for that) or the array that made it."
        )
    if array.channels is None:
        raise InputError(
            f"{has}, but {label} has {array.n_sensors} microphones; give a channel map that "
            'says which they are (--channels, or "channels" in the array, counted from 0).'
        )
    raise InputError(
        f"{has}, but {label} needs {array.device_channels} and reads channels "
        f"{list(array.channels)}; give a channel map that fits (--channels, counted from 0)."
    )


def _checked_positions(positions_m: ArrayLike) -> tuple[Floats, float]:
    form = "positions_m must hold one [x, y, z] in metres for each sensor"
    try:
        if np.iscomplexobj(positions_m):
            raise TypeError
        given = np.array(positions_m, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{form}, all numbers and all rows of one length.") from None
    if given.ndim == 1:
        given = given[:, None]
    if given.ndim != 2 or not 1 <= given.shape[1] <= 3:
        hint = "; it looks transposed" if given.ndim == 2 and len(given) <= 3 else ""
        raise InputError(f"{form}, but its shape is {given.shape}{hint}.")
    if len(given) < 2:
        raise InputError(f"An array needs at least 2 sensors, and this one has {len(given)}.")
    if len(given) > MAX_SENSORS:
        raise LimitError(f"The array has {len(given)} sensors; the limit is {MAX_SENSORS}.")
    if not (usable := (np.abs(given) < 1e12).all(axis=1)).all():
        sensor = int(np.argmin(usable))
        raise InputError(f"{form}, but sensor {sensor} is at {given[sensor].tolist()}.")
    positions = np.zeros((len(given), 3))
    positions[:, : given.shape[1]] = given
    positions.flags.writeable = False
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    aperture_m = float(distances.max())
    np.fill_diagonal(distances, np.inf)
    if distances.min() <= max(1e-9 * aperture_m, 1e-12):
        first, second = np.unravel_index(np.argmin(distances), distances.shape)
        raise InputError(
            f"Sensors {first} and {second} have the same position {positions[first].tolist()} "
            f"(aperture {aperture_m:.4g} m); correct the repeated one or leave it out."
        )
    return positions, aperture_m


def _checked_channels(channels: Sequence[int] | None, n_sensors: int) -> tuple[int, ...] | None:
    if channels is None:
        return None
    if not isinstance(channels, Sequence | np.ndarray) or isinstance(channels, str):
        raise InputError(f"channels must be a list such as [1, 2, 3, 4], not {channels!r:.60}.")
    if len(channels) != n_sensors:
        raise InputError(
            f"The channel map names {count(len(channels), 'channel')} for {n_sensors} sensors; "
            "give one for each."
        )
    checked = tuple(whole("A channel", channel, 0, MAX_CHANNELS - 1) for channel in channels)
    if len(set(checked)) < n_sensors:
        raise InputError(f"The channel map {list(checked)} repeats a channel; name each once.")
    return checked


def _checked_facing(facing: Any) -> tuple[float, ...]:
    if isinstance(facing, Sequence | np.ndarray) and len(facing) == 3:
        vector = tuple(number("Each part of facing", part, -1e12, 1e12) for part in facing)
        if math.hypot(*vector) > 1e-12:
            return vector
    raise InputError(f"facing must be a vector such as [0, 0, -1], not {facing!r:.60}.")


def _classify(
    positions_m: Floats, aperture_m: float, facing: tuple[float, ...] | None
) -> tuple[Ambiguity, Floats]:
    centred = (positions_m - positions_m.mean(axis=0)) / aperture_m
    principal = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    rank = int((np.ptp(centred @ principal.T, axis=0) > _FLATNESS).sum())
    if rank == 3:
        return "none", np.eye(3)
    defining = principal[0] if rank == 1 else principal[2]
    defining = np.where(np.abs(defining) < _FLATNESS, 0.0, defining)
    defining /= np.linalg.norm(defining)
    across = np.cross([0.0, 0.0, 1.0], defining) if defining[:2].any() else np.eye(3)[0]
    across /= np.linalg.norm(across)
    side = across if rank == 1 else defining
    if facing is None:
        lean = next(part for part in side[::-1] if part != 0)
    elif abs(lean := float(side @ facing)) < 1e-6 * math.hypot(*facing):
        raise InputError(
            f"facing {list(facing)} points to neither side of the array; use "
            f"{(side.round(3) + 0.0).tolist()} or its opposite."
        )
    side = side * math.copysign(1.0, lean) + 0.0
    if rank == 2:
        return "mirror", np.array([across, np.cross(side, across), side])
    # Counter-clockwise from the first axis, seen from above, reaches the side that it faces.
    along = defining if np.cross(defining, side)[2] > 0 else -defining
    return "cone", np.array([along, side, np.cross(along, side)]) + 0.0
