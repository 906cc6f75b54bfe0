"""A track as a ray in the site's axes, and the likelihood of a source position given that ray.

An array measures a direction's components along its own axes: one for a line, two for a plane,
three otherwise. Errors count in those components alone. A line's cone and a plane's mirror image
then fit equally well, and a plane's elevation has little weight near its horizon.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sbldoa.aliases import Flags, Floats, Indices
from sbldoa.fusion.placement import Placement
from sbldoa.geometry.array import sensed_axes, side_of
from sbldoa.geometry.directions import unit_vectors

STUDENT_DOF = 4.0  # The degrees of freedom of the errors' Student distribution.
_POSE_STD = math.radians(1.0)  # The error of a carefully measured pose, and a talker's size.
_ELEVATION_STD = math.radians(8.0)  # Echoes off the floor and the ceiling bias every elevation.
# Reverberation shrinks the measured components, which biases a direction towards broadside. It
# also widens the track's deviation, so the relative shrinkage is predicted from that, in radians.
_SHRINK_PER_STD, _MAX_SHRINK, _SHRINK_STD = 1.2, 0.07, 0.045

TrackKey = tuple[str, int]  # An array's name and a track's id.


class Ray(NamedTuple):
    """One track. Vectors are (3,), in the site's axes.

    Attributes:
        array: The array's index in the site.
        whitening: (3, 3). Takes an error of direction to standard deviations, sharpest first.
            It has a row of zeros for each axis that the array does not sense.
        facing: The side that a line or plane reports, or zeros.
    """

    key: TrackKey
    array: int
    origin_m: Floats
    direction: Floats
    whitening: Floats
    facing: Floats
    active: bool


def ray_of(name: str, index: int, placement: Placement, track: Mapping[str, Any]) -> Ray:
    """Turn a track, as in a frame's JSON, into the site's axes."""
    array, rotation = placement.array, placement.rotation
    azimuth_deg = track["azimuth_deg"] + placement.yaw_deg
    elevation_deg = track.get("elevation_deg") or 0.0
    direction, up = unit_vectors(azimuth_deg, [elevation_deg, elevation_deg + 90])
    around = unit_vectors(azimuth_deg + 90)
    std = math.radians(track["std_deg"]) * math.cos(math.radians(elevation_deg))
    errors = np.array([std * around, max(std, _ELEVATION_STD) * up, _SHRINK_STD * direction])
    sensed = sensed_axes(array) @ rotation.T
    variances, axes = np.linalg.eigh(sensed @ errors.T @ errors @ sensed.T)
    whitening = np.zeros((3, 3))
    whitening[: len(sensed)] = (axes / np.sqrt(variances + _POSE_STD**2)).T @ sensed
    side = side_of(array)
    facing = np.zeros(3) if side is None else rotation @ side
    if side is not None:
        shrink = min(_SHRINK_PER_STD * std, _MAX_SHRINK)
        parts = direction @ sensed.T @ sensed
        parts /= max(1 - shrink, float(lengths(parts)))
        rest = math.copysign(math.sqrt(max(0.0, 1 - float(parts @ parts))), direction @ facing)
        direction = parts + rest * facing
    key = name, track["id"]
    return Ray(key, index, placement.centre_m, direction, whitening, facing, track["active"])


class Rays:
    """Several rays' attributes, each stacked along a first axis.

    Attributes:
        max_llrs: Each ray's log-likelihood ratio of source to clutter, for a perfect fit.
    """

    def __init__(self, rays: Sequence[Ray]) -> None:
        self.each, self.keys = rays, [ray.key for ray in rays]
        self.arrays: Indices = np.array([ray.array for ray in rays])
        self.origins_m: Floats = np.array([ray.origin_m for ray in rays])
        self.directions: Floats = np.array([ray.direction for ray in rays])
        self.whitening: Floats = np.array([ray.whitening for ray in rays])
        self.facing: Floats = np.array([ray.facing for ray in rays])
        self.active: Flags = np.array([ray.active for ray in rays])
        self.max_llrs = max_llr(self.whitening)

    def __len__(self) -> int:
        return len(self.keys)

    def costs(self, points_m: Floats) -> Floats:
        """Return the negative log-likelihood (points, rays) of a source at each of (points, 3)."""
        towards = units(points_m - self.origins_m[:, None])
        return student_cost((towards - self.directions[:, None]) @ self.whitening.mT).T


def units(vectors: Floats) -> Floats:
    """Return vectors (..., 3) at unit length."""
    return vectors / lengths(vectors)[..., None]


def lengths(vectors: Floats) -> Floats:
    """Return the lengths of vectors (..., n), kept above zero."""
    found: Floats = np.sqrt(np.einsum("...i,...i->...", vectors, vectors) + 1e-18)
    return found


def student_cost(residuals: Floats) -> Floats:
    """Return the negative log-likelihood of whitened residuals (..., n), 0 for a perfect fit."""
    factors = np.full(residuals.shape[-1], (STUDENT_DOF + 1) / 2)
    cost: Floats = np.log1p(residuals**2 / STUDENT_DOF) @ factors
    return cost


def max_llr(whitening: Floats) -> Floats:
    """Return the log of a ray's peak density over that of any azimuth, from (..., 3, 3)."""
    ratio: Floats = np.log(math.sqrt(2 * math.pi) * lengths(whitening[..., 0, :]))
    return ratio
