"""Fits a layout of microphones and the takes' true directions together, to the measured leads.

A stated direction is only a prior: people stand a few degrees off, and seldom know their elevation.
Every unknown has a Gaussian prior, so layouts of different complexity are compared by their
evidence, in Laplace's approximation (MacKay, 1992). All lengths are in units of the array's extent.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sbldoa.aliases import Floats
from sbldoa.diagnostics.calibration.diffuse import MAX_MICROPHONES, Distances
from sbldoa.diagnostics.calibration.direct_sound import Leads
from sbldoa.geometry.directions import unit_vectors

# Priors, as a standard deviation or as a mean and one.
_POINTING_DEG = 3.0  # Of a stated angle. It doubles towards the zenith.
_DOUBT_DEG = 30.0  # Of a stated azimuth that may be a mistake.
_HEIGHT_SCATTER_DEG = 6.0  # Of an unstated elevation, about that of all takes.
_INVERSE_RANGE_PER_M = 0.6, 0.8
_DELAY = 0.5  # Of a channel's fixed delay, as a path.
_ECHO_SHORTFALL = 0.8, 0.5  # The share by which echoes shorten the leads, over their error.
# Reverberation is strongest along a room's long axes, which stretches distances along them.
_STRETCH_STD, _FLATTENING, _DISTANCE_STD = 0.045, (0.05, 0.04), 0.07
_OUTLIER_STDS = 3.0  # The scale of the Cauchy loss on measurements.


class Stated(NamedTuple):
    """A take's direction as the user gave it."""

    azimuth_deg: float
    elevation_deg: float | None = None

    @property
    def vector(self) -> Floats:
        return unit_vectors(self.azimuth_deg, self.elevation_deg or 0.0)


class Layout(NamedTuple):
    """Positions (N, 3) as a function of parameters with standard normal priors, and their start."""

    positions: Callable[[Floats], Floats]
    start: Floats
    has_delays: bool = False


class Fit(NamedTuple):
    """The most probable values. `cost` is the negative log evidence, up to a common constant.

    Attributes:
        directions, curvature_s: Each take's unit vector, and its leads (N,) less a plane wave's.
        unexplained: Each take's RMS error of the leads, over the array's extent.
        disagreement: The median relative error of the reverberation's distances, or 0 with none.
        draws_m: Positions (draws, N, 3) one standard deviation along each axis of the posterior.
    """

    cost: float
    positions_m: Floats
    delays_s: Floats
    directions: Floats
    curvature_s: Floats
    unexplained: Floats
    disagreement: float
    draws_m: Floats


class LayoutFitter:
    """Holds the measurements.

    Args:
        extent_m: The RMS distance of the microphones from their centre, roughly.
        height_deg: The prior on the elevation that all takes share, where none is stated.
    """

    def __init__(
        self,
        leads: Sequence[Leads],
        stated: Sequence[Stated],
        reverberant: Distances | None,
        extent_m: float,
        speed: float,
        height_deg: tuple[float, float],
    ) -> None:
        self._height_deg = height_deg
        self.extent_m, self.stated, self._unit_s = extent_m, stated, extent_m / speed
        self.paths = np.array([each.lead_s for each in leads]) / self._unit_s
        self._echo_stds = np.array([each.std_s for each in leads]) / self._unit_s
        self._stds = np.hypot(self._echo_stds, leads[0].tolerance_s / self._unit_s)
        self._distances = None if reverberant is None else reverberant.travel_s / self._unit_s
        self.has_echoes = reverberant is not None
        self._pairs = np.triu_indices(min(self.paths.shape[1], MAX_MICROPHONES), 1)
        self._azimuth_deg = np.array([each.azimuth_deg for each in stated])
        self._elevation_deg = np.array([each.elevation_deg or 0.0 for each in stated])
        self._is_known = np.array([each.elevation_deg is not None for each in stated])
        self._across = unit_vectors(self._azimuth_deg + 90, 0 * self._azimuth_deg)
        self._pointing_deg = _POINTING_DEG * (1 + np.sin(np.radians(self._elevation_deg)) ** 2)
        self._aside_deg = self._pointing_deg

    def doubting(self, take: int) -> "LayoutFitter":
        """Return a fitter for which this take's stated azimuth may be far off."""
        other = copy.copy(self)
        other._aside_deg = np.where(np.arange(len(self.paths)) == take, _DOUBT_DEG, self._aside_deg)
        return other

    def fit(self, layout: Layout) -> Fit:
        n_takes, n_sensors = self.paths.shape
        ends = np.cumsum([len(layout.start), n_sensors * layout.has_delays, 3 * n_takes, 2, 4])
        # The errors of pairs that share a microphone are far from independent.
        distance_std = _DISTANCE_STD * (2 * len(self._pairs[0])) ** 0.25

        def residuals(values: Floats) -> Floats:
            own, delays, takes, common, room, _ = np.split(values, ends)
            positions = layout.positions(own)
            errors = self._errors(positions, delays, takes, common)[0] / self._stds[:, None]
            measured = np.r_[errors.ravel(), self._distance_errors(positions, room) / distance_std]
            robust = _OUTLIER_STDS * np.sqrt(np.log1p((measured / _OUTLIER_STDS) ** 2))
            return np.asarray(np.r_[np.sign(measured) * robust, values])

        start = np.r_[layout.start, np.zeros(ends[-1] - ends[0])]
        start[ends[2]] = 0.5  # The leads of a flat array have a saddle point at zero elevation.
        if layout.has_delays:
            plain = self._errors(layout.positions(layout.start), *np.split(start, ends)[1:4])[0]
            start[ends[0] : ends[1]] = -np.median(plain, axis=0) / _DELAY
        found = least_squares(residuals, start, method="lm", ftol=1e-4, max_nfev=40 * len(start))
        precision = found.jac.T @ found.jac
        own, delays, takes, common, room, _ = np.split(found.x, ends)
        positions = layout.positions(own)
        errors, directions, curvature = self._errors(positions, delays, takes, common)
        log_ratios = self._distance_errors(positions, 0 * room)
        steps = np.linalg.cholesky(np.linalg.inv(precision)[: len(own), : len(own)]).T
        return Fit(
            float(found.cost + np.linalg.slogdet(precision)[1] / 2),
            self.extent_m * positions,
            self._unit_s * _DELAY * (delays if len(delays) else np.zeros(n_sensors)),
            directions,
            self._unit_s * curvature,
            errors.std(axis=1),
            float(np.median(np.abs(log_ratios))) if len(log_ratios) else 0.0,
            self.extent_m * np.array([layout.positions(own + step) for step in steps]),
        )

    def _errors(
        self, positions: Floats, delays: Floats, takes: Floats, common: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the leads' errors (takes, N), the directions, and the curvature's part."""
        sideways, upwards, nearness = takes.reshape(3, -1)
        mean_deg, std_deg = self._height_deg
        unstated_deg = mean_deg + std_deg * common[0] + _HEIGHT_SCATTER_DEG * upwards
        stated_deg = self._elevation_deg + self._pointing_deg * upwards
        u = unit_vectors(self._azimuth_deg, np.where(self._is_known, stated_deg, unstated_deg))
        u = u + np.radians(self._aside_deg * sideways)[:, None] * self._across
        u /= np.linalg.norm(u, axis=1, keepdims=True)
        centred = positions - positions.mean(axis=0)
        plane = u @ centred.T
        inverse_range = _INVERSE_RANGE_PER_M[0] + _INVERSE_RANGE_PER_M[1] * nearness
        inverse_range = inverse_range * min(self.extent_m, 0.3)  # Large arrays have far sources.
        curvature = inverse_range[:, None] / 2 * (plane**2 - (centred**2).sum(axis=1))
        curvature -= curvature.mean(axis=1, keepdims=True)
        echo_stds = self._echo_stds.clip(0, 0.1)
        shortfall = (_ECHO_SHORTFALL[0] + _ECHO_SHORTFALL[1] * common[1]) * echo_stds
        expected = plane * (1 - shortfall[:, None]) + curvature
        if len(delays):
            expected -= _DELAY * (delays - delays.mean())
        return self.paths - expected, u, curvature

    def _distance_errors(self, positions: Floats, room: Floats) -> Floats:
        if self._distances is None:
            return np.zeros(0)
        x, y, z = (positions[self._pairs[0]] - positions[self._pairs[1]]).T
        squares = x * x + y * y + z * z + 1e-6
        shapes = np.array([squares, x * x - y * y, 2 * x * y]) / squares
        flattening = _FLATTENING[0] + _FLATTENING[1] * room[3]
        stretch = _STRETCH_STD * room[:3] @ shapes + flattening * (1 - 3 * z * z / squares)
        return np.asarray(np.log(self._distances / np.sqrt(squares)) - stretch)
