"""`Site`: several arrays with their poses, zones and rooms."""

from __future__ import annotations

import copy
import itertools
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbldoa.aliases import Floats
from sbldoa.errors import InputError, LimitError, whole
from sbldoa.fusion.areas import Areas
from sbldoa.fusion.site_file import (
    EXAMPLE,
    check_keys,
    checked_bounds,
    checked_placement,
    checked_rooms,
    read_text,
)
from sbldoa.geometry.formats.own import parse_json

SITE_VERSION = 2  # A site without zones or rooms is written as version 1.
MAX_ARRAYS = 32


class Site:
    """Several arrays, each with a name and a pose.

    Args:
        arrays: By name, each with the keys `array` (an `Array`, its description, a preset or a
            file), `position_m` and, if it is turned, `yaw_deg`.
        bounds_m: Two opposite corners (2, 3) of the box in which sources can be, if known.
        zones: Areas of the floor plan by name, each `{"corners_m": [[x, y], ...]}`.
        rooms: Arrays that are fused by themselves, each `{"arrays": [name, ...]}`, with its own
            `bounds_m` if known. The other arrays are grouped by what they hear.
        folder: The folder that relative paths of array files start from.
    """

    def __init__(
        self,
        arrays: Mapping[str, Mapping[str, Any]],
        bounds_m: ArrayLike | None = None,
        *,
        zones: Mapping[str, Mapping[str, Any]] | None = None,
        rooms: Mapping[str, Mapping[str, Any]] | None = None,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        if not isinstance(arrays, Mapping) or not arrays:
            raise InputError(f'arrays must name each array, as in {{"door": {EXAMPLE}}}.')
        if len(arrays) > MAX_ARRAYS:
            raise LimitError(f"It has {len(arrays)} arrays and the limit is {MAX_ARRAYS}.")
        self.arrays = {
            name: checked_placement(name, entry, Path(folder)) for name, entry in arrays.items()
        }
        self.bounds_m = None if bounds_m is None else checked_bounds(bounds_m)
        self._areas = Areas({} if zones is None else zones)
        self.rooms = checked_rooms({} if rooms is None else rooms, self.arrays)
        for (one, first), (other, second) in itertools.combinations(self.arrays.items(), 2):
            if np.allclose(first.centre_m, second.centre_m, rtol=0, atol=1e-6):
                raise InputError(
                    f"{one!r} and {other!r} stand at the same place, so their bearings cannot "
                    "cross; give each its own position_m."
                )

    def __repr__(self) -> str:
        return f"<Site of {', '.join(self.arrays)}>"

    def zone_at(self, position_m: ArrayLike) -> str | None:
        """Return the name of the smallest zone that holds a point's x and y."""
        return self._areas.name_at(np.asarray(position_m, float))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Site:
        """Read a site file. The array files that it names are found from its own folder."""
        try:
            file = Path(path).expanduser()
            return cls.from_dict(parse_json(read_text(file)), folder=file.parent)
        except InputError as error:
            raise type(error)(f"Site {os.fspath(path)}: {error}") from None

    @classmethod
    def from_dict(
        cls, description: Mapping[str, Any], *, folder: str | os.PathLike[str] = "."
    ) -> Site:
        """Build a site from the contents of a site file."""
        if not isinstance(description, Mapping):
            raise InputError(f'A site is an object such as {{"arrays": {{"door": {EXAMPLE}}}}}.')
        if "positions_m" in description:
            raise InputError('This is one array, not a site; list each array under "arrays".')
        version = whole("version", description.get("version", SITE_VERSION), 1, 1000)
        if version > SITE_VERSION:
            raise InputError(
                f"The site has format version {version} and this release reads up to "
                f"{SITE_VERSION}; upgrade sbldoa."
            )
        check_keys(description, "a site", ("arrays",), ("version", "bounds_m", "zones", "rooms"))
        bounds_m, zones, rooms = map(description.get, ("bounds_m", "zones", "rooms"))
        return cls(description["arrays"], bounds_m, zones=zones, rooms=rooms, folder=folder)

    def to_dict(self) -> dict[str, Any]:
        """Return the contents of a site file with every array spelled out, for `json.dump`."""
        arrays = {name: placement.to_dict() for name, placement in self.arrays.items()}
        bounds = {} if self.bounds_m is None else {"bounds_m": self.bounds_m.tolist()}
        fields = {"version": 1, "arrays": arrays} | bounds
        rooms = {name: room.to_dict() for name, room in self.rooms.items()}
        for key, value in ("zones", self._areas.to_dict()), ("rooms", rooms):
            fields |= {"version": 2, key: value} if value else {}
        return fields


def part_of(site: Site, names: Collection[str], bounds_m: Floats | None = None) -> Site:
    """Return the site with only some of its arrays, and with other bounds if they are given."""
    part = copy.copy(site)
    part.arrays = {name: each for name, each in site.arrays.items() if name in names}
    part.rooms = {
        name: room._replace(arrays=kept)
        for name, room in site.rooms.items()
        if (kept := tuple(each for each in room.arrays if each in names))
    }
    part.bounds_m = site.bounds_m if bounds_m is None else bounds_m
    return part


def centres_of(site: Site) -> Floats:
    """Return the sensors' centre of each array (arrays, 3)."""
    return np.array([placement.centre_m for placement in site.arrays.values()])


def spacing_of(site: Site) -> float:
    """Return the median distance in metres from an array to its nearest neighbour."""
    centres_m = centres_of(site)
    if len(centres_m) < 2:
        return 1.0
    apart_m = np.linalg.norm(centres_m[:, None] - centres_m, axis=-1)
    return float(np.median(np.sort(apart_m)[:, 1]))
