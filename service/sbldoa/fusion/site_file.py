"""Reads a site file, and checks each of its entries."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.errors import InputError, LimitError, number
from sbldoa.fusion.placement import Placement, StatedRoom
from sbldoa.geometry import presets
from sbldoa.geometry.array import Array
from sbldoa.geometry.formats.files import MAX_FILE_BYTES
from sbldoa.geometry.formats.text import decode

_LIMIT_M = 1e8
_ROOM_EXAMPLE = '{"arrays": ["door", "desk"]}'
EXAMPLE = '{"array": "respeaker-usb-4", "position_m": [1.2, 1.0, 0.9], "yaw_deg": 30}'


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}); give a site file.") from None
    if len(data) > MAX_FILE_BYTES:
        raise LimitError(f"it is over {MAX_FILE_BYTES:,} bytes, the limit for a site file.")
    if not (text := decode(data)).strip():
        raise InputError('the file is empty; list each array under "arrays".')
    return text


def check_keys(
    fields: Mapping[str, Any], what: str, needed: Collection[str], optional: Collection[str]
) -> None:
    known = *needed, *optional
    if unknown := [key for key in fields if key not in known]:
        raise InputError(f"Unknown key {unknown[0]!r:.60}; {what} takes {', '.join(known)}.")
    if missing := [key for key in needed if key not in fields]:
        raise InputError(f"{missing[0]} is missing; {what} needs {' and '.join(needed)}.")


def checked_placement(name: object, entry: object, folder: Path) -> Placement:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"An array's name must be some text, not {name!r:.60}.")
    try:
        if not isinstance(entry, Mapping):
            raise InputError(f"Its value must be an object such as {EXAMPLE}.")
        check_keys(entry, "each entry", ("array", "position_m"), ("yaw_deg",))
        array = _array_of(entry["array"], folder)
        position_m = _point("position_m", entry["position_m"])
        return Placement(array, position_m, number("yaw_deg", entry.get("yaw_deg", 0.0)))
    except InputError as error:
        raise type(error)(f"In {name!r:.70}: {error}") from None


def checked_rooms(given: object, arrays: Collection[str]) -> dict[str, StatedRoom]:
    if not isinstance(given, Mapping):
        raise InputError(f'rooms must name each room, as in {{"hall": {_ROOM_EXAMPLE}}}.')
    rooms: dict[str, StatedRoom] = {}
    for name, entry in given.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A room's name must be some text, not {name!r:.60}.")
        try:
            rooms[name] = _room(entry, arrays, rooms)
        except InputError as error:
            raise type(error)(f"In the room {name!r:.70}: {error}") from None
    return rooms


def _room(entry: object, arrays: Collection[str], others: Mapping[str, StatedRoom]) -> StatedRoom:
    if not isinstance(entry, Mapping):
        raise InputError(f"Its value must be an object such as {_ROOM_EXAMPLE}.")
    check_keys(entry, "a room", ("arrays",), ("bounds_m",))
    if not isinstance(names := entry["arrays"], list | tuple) or not names:
        raise InputError(f"arrays must list its arrays' names, as in {_ROOM_EXAMPLE}.")
    for name in names:
        if not isinstance(name, str) or name not in arrays:
            raise InputError(f"The site has no array {name!r:.70}; it has {', '.join(arrays)}.")
        if other := next((key for key, room in others.items() if name in room.arrays), None):
            raise InputError(f"{name!r} is also in {other!r}; list an array in one room only.")
    bounds_m = None if entry.get("bounds_m") is None else checked_bounds(entry["bounds_m"])
    return StatedRoom(tuple(dict.fromkeys(names)), bounds_m)


def _array_of(given: object, folder: Path) -> Array:
    if isinstance(given, Array):
        return given
    if isinstance(given, Mapping):
        return Array.from_dict(given)
    if isinstance(given, str) and presets.is_name(given):
        return Array.load(given)
    if isinstance(given, str | os.PathLike) and "\0" not in str(given):
        return Array.load(folder / os.path.expanduser(given))
    raise InputError(
        f"array must be a preset, a file or an object with positions_m, not {given!r:.60}."
    )


def _point(name: str, given: object) -> Floats:
    values = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(values, list | tuple) or len(values) != 3:
        raise InputError(f"{name} must be [x, y, z] in metres, not {given!r:.60}.")
    point = np.array([number(f"Each value of {name}", v, -_LIMIT_M, _LIMIT_M) for v in values])
    point.flags.writeable = False
    return point


def checked_bounds(given: object) -> Floats:
    values = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(values, list | tuple) or len(values) != 2:
        raise InputError(
            f"bounds_m must be two corners such as [[0, 0, 0], [7, 6, 3]], not {given!r:.60}."
        )
    corners = np.sort([_point("a corner of bounds_m", corner) for corner in values], axis=0)
    if (corners[0] == corners[1]).any():
        raise InputError("bounds_m encloses no space; its corners must differ in x, y and z.")
    return corners
