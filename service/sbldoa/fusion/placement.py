"""The parts of a site: an array with its pose, and a room."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from sbldoa.aliases import Floats
from sbldoa.geometry.array import Array
from sbldoa.geometry.directions import rotation_about_z


@dataclass(frozen=True, eq=False)
class Placement:
    """An array and its pose.

    Attributes:
        array: In its own axes.
        position_m: Where the array's own origin stands (3,).
        yaw_deg: How far the array is turned, counter-clockwise about +z.
    """

    array: Array
    position_m: Floats
    yaw_deg: float

    @cached_property
    def rotation(self) -> Floats:
        """The matrix (3, 3) that takes a vector from the array's axes to the site's."""
        return rotation_about_z(self.yaw_deg)

    @cached_property
    def centre_m(self) -> Floats:
        """The sensors' centre in the site (3,), which is where directions start."""
        centre_m: Floats = self.position_m + self.rotation @ self.array.positions_m.mean(axis=0)
        return centre_m

    def to_dict(self) -> dict[str, Any]:
        pose = {"position_m": self.position_m.tolist(), "yaw_deg": self.yaw_deg}
        return {"array": self.array.to_dict()} | pose


class StatedRoom(NamedTuple):
    """Arrays that hear the same sound, and the box (2, 3) that it comes from, if known."""

    arrays: tuple[str, ...]
    bounds_m: Floats | None

    def to_dict(self) -> dict[str, Any]:
        bounds = {} if self.bounds_m is None else {"bounds_m": self.bounds_m.tolist()}
        return {"arrays": list(self.arrays), **bounds}
