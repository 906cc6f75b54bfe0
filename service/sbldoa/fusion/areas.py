"""A site's zones: named areas of its floor plan."""

from collections.abc import Mapping

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.errors import InputError, number
from sbldoa.stream.zones import MAX_ZONES, check_name

_MAX_CORNERS = 64
_LIMIT_M = 1e8
_FORM = "{\"corners_m\": [[x, y], ...]}, with a rectangle's 2 opposite corners or a polygon's"


class Areas:
    """Where areas overlap, a point belongs to the smallest."""

    def __init__(self, given: object) -> None:
        if not isinstance(given, Mapping) or len(given) > MAX_ZONES:
            raise InputError(f"zones must map up to {MAX_ZONES} names, each to {_FORM}.")
        self._polygons_m = {name: _polygon_m(name, entry) for name, entry in given.items()}
        self._by_size = sorted(self._polygons_m, key=lambda name: _size_m2(self._polygons_m[name]))

    def name_at(self, position_m: Floats) -> str | None:
        return next((n for n in self._by_size if _contains(self._polygons_m[n], position_m)), None)

    def to_dict(self) -> dict[str, dict[str, list[list[float]]]]:
        return {name: {"corners_m": corners.tolist()} for name, corners in self._polygons_m.items()}


def _polygon_m(name: str, entry: object) -> Floats:
    """Return the corners (count, 2)."""
    check_name(name)
    is_entry = isinstance(entry, Mapping) and [*entry] == ["corners_m"]
    given = entry["corners_m"] if isinstance(entry, Mapping) and is_entry else None
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if not (
        isinstance(given, list | tuple)
        and 2 <= len(given) <= _MAX_CORNERS
        and all(isinstance(corner, list | tuple) and len(corner) == 2 for corner in given)
    ):
        raise InputError(f"The zone {name!r} must be {_FORM} 3 to {_MAX_CORNERS}.")
    label = f"Each value of the zone {name!r}"
    corners = np.array([[number(label, v, -_LIMIT_M, _LIMIT_M) for v in pair] for pair in given])
    if len(corners) == 2:
        corners = np.c_[corners[[0, 1, 1, 0], 0], corners[[0, 0, 1, 1], 1]]
    if _crosses_itself(corners):
        raise InputError(f"The edges of the zone {name!r} cross; list its corners in order.")
    if _size_m2(corners) < 1e-9:
        raise InputError(f"The zone {name!r} encloses no area; list its corners in order round it.")
    return corners


def _size_m2(corners: Floats) -> float:
    """The shoelace formula."""
    x, y = (corners - corners[0]).T
    return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2


def _crosses_itself(corners: Floats) -> bool:
    """Two edges cross if each has the other's ends on opposite sides."""
    points = corners @ np.array([1, 1j])
    edges = np.roll(points, -1) - points
    sides = (edges.conj()[:, None] * (points - points[:, None])).imag  # (edges, corners)
    parts = sides * np.roll(sides, -1, axis=1) < -1e-12
    return bool((parts & parts.T).any())


def _contains(corners: Floats, position_m: Floats) -> bool:
    """The even-odd rule: count the edges that a ray towards +x crosses."""
    x, y = (corners - position_m[:2]).T
    next_x, next_y = np.roll(x, -1), np.roll(y, -1)
    spans, is_ahead = (y > 0) != (next_y > 0), (x * next_y - next_x * y > 0) == (next_y > y)
    return bool(np.count_nonzero(spans & is_ahead) % 2)
