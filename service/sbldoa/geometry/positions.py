"""Validates sensor positions, and finds whether they form a line, a plane or a solid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbldoa.aliases import Ambiguity, Floats
from sbldoa.errors import InputError, LimitError, number

MAX_SENSORS = 512
_FLATNESS = 5e-3  # An extent below this share of the aperture is taken for rounding error.


def checked_positions(positions_m: ArrayLike) -> tuple[Floats, float]:
    """Return read-only positions (sensors, 3) and their aperture, in metres."""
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


def checked_facing(facing: Any) -> tuple[float, ...]:
    if isinstance(facing, Sequence | np.ndarray) and len(facing) == 3:
        vector = tuple(number("Each part of facing", part, -1e12, 1e12) for part in facing)
        if math.hypot(*vector) > 1e-12:
            return vector
    raise InputError(f"facing must be a vector such as [0, 0, -1], not {facing!r:.60}.")


def classify(
    positions_m: Floats, aperture_m: float, facing: tuple[float, ...] | None
) -> tuple[Ambiguity, Floats]:
    """Return the ambiguity of the positions, and the array's own axes as rows (3, 3)."""
    centred = (positions_m - positions_m.mean(axis=0)) / aperture_m
    principal = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    rank = int((np.ptp(centred @ principal.T, axis=0) > _FLATNESS).sum())
    if rank == 3:
        return "none", np.eye(3)
    defining = principal[0] if rank == 1 else principal[2]  # A line's axis, or a plane's normal.
    defining = np.where(np.abs(defining) < _FLATNESS, 0.0, defining)
    defining /= np.linalg.norm(defining)
    across = np.cross([0.0, 0.0, 1.0], defining) if defining[:2].any() else np.eye(3)[0]
    across /= np.linalg.norm(across)
    side = across if rank == 1 else defining
    if facing is None:
        sign = next(part for part in side[::-1] if part != 0)
    elif abs(sign := float(side @ facing)) < 1e-6 * math.hypot(*facing):
        raise InputError(
            f"facing {list(facing)} points to neither side of the array; use "
            f"{(side.round(3) + 0.0).tolist()} or its opposite."
        )
    side = side * math.copysign(1.0, sign) + 0.0
    if rank == 2:
        return "mirror", np.array([across, np.cross(side, across), side])
    # Counter-clockwise from the first axis, seen from above, reaches the side that it faces.
    along = defining if np.cross(defining, side)[2] > 0 else -defining
    return "cone", np.array([along, side, np.cross(along, side)]) + 0.0


def spread_out(positions_m: Floats, most: int) -> list[int]:
    """Return the indices of up to `most` positions, in order, by farthest-point sampling."""
    if len(positions_m) <= most:
        return list(range(len(positions_m)))
    chosen, apart_m = [0], np.linalg.norm(positions_m[:, None] - positions_m, axis=2)
    np.fill_diagonal(apart_m, -1)
    while len(chosen) < most:
        chosen.append(int(apart_m[chosen].min(axis=0).argmax()))
    return sorted(chosen)
