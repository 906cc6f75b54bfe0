"""The sources that the finder follows, and their joint Kalman prediction."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from sbldoa.aliases import Floats, Vector
from sbldoa.geometry.chart import step, tangents
from sbldoa.narrowband.setup import Setup
from sbldoa.snapshots.blur import Scene

# In units of `Setup.max_step`, about a beam width, and of blocks: the deviations of a new source's
# direction and speed, and the first, least and greatest deviation of its acceleration.
_BIRTH_STD, _BIRTH_SPEED_STD = 0.7, 0.3
_BIRTH_ACCELERATION, _ACCELERATION_RANGE = 0.02, (0.002, 0.5)
_INNOVATION_WEIGHT = 0.4  # Of the last block in the running mean of normalised innovations.
_TRAVEL_STD = 0.4  # Of the distance moved. A uniform motion has 0.29, and the rest is a margin.
_MAX_SPREAD_RAD = 0.3  # The RMS phase that a bandwidth may add. A wider source is taken for two.


@dataclass(eq=False)
class FollowedSource:
    """One source.

    Attributes:
        label: Its number, which the tracker's id follows.
        power: SBL's gamma at each frequency (F,).
        speed: The chart's step in one block along each angle.
        process_noise: The variance of the speed's change in one block.
        innovation: The running mean of the normalised innovations along each angle.
        spread: The share of its power that a bandwidth may put outside its steering vector.
        error: The squared relative error of its steering vector. Reflections count as such.
        evidence: A capped sum of the log-likelihood ratios for its presence.
        n_hidden: For how many blocks a stronger source has covered it.
        age: The blocks that have updated it.
    """

    label: int
    direction: Vector
    power: Floats
    speed: Floats
    process_noise: float
    innovation: Floats
    evidence: float
    spread: float = _MAX_SPREAD_RAD**2
    error: float = 0.0
    n_hidden: int = 0
    age: int = 0
    is_reported: bool = False


class Sources:
    """The sources, and the `covariance` of their directions and speeds.

    It is ordered (source, direction or speed, angle), and joint because crossing sources are
    measured well together and poorly apart.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup, self.n_angles = setup, setup.space.n_angles
        self.all: list[FollowedSource] = []
        self.covariance = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self.all)

    @property
    def directions(self) -> Floats:
        return np.array([source.direction for source in self.all]).reshape(-1, 3)

    @property
    def powers(self) -> Floats:
        """(F, K)."""
        powers = np.array([source.power for source in self.all])
        return np.ascontiguousarray(powers.reshape(-1, len(self.setup.wavelengths_m)).T)

    @property
    def step_cov(self) -> Floats:
        """The covariance of each direction (K, angles, angles)."""
        blocks = self.covariance.reshape((len(self), 2, self.n_angles) * 2)[:, 0, :, :, 0]
        return blocks.diagonal(axis1=0, axis2=2).transpose(2, 0, 1)

    def add(self, label: int, direction: Floats, power: Floats, evidence: float) -> None:
        beam, still = self.setup.max_step, np.zeros(self.n_angles)
        process_noise = (_BIRTH_ACCELERATION * beam) ** 2
        x, y, z = direction.tolist()
        self.all.append(
            FollowedSource(label, (x, y, z), power, still, process_noise, still.copy(), evidence)
        )
        variances = np.repeat([_BIRTH_STD * beam, _BIRTH_SPEED_STD * beam], self.n_angles) ** 2
        self.covariance = block_diag(self.covariance, np.diag(variances))

    def keep(self, kept: list[int]) -> None:
        """Keep those sources, in that order."""
        if kept != list(range(len(self))):
            rows = np.arange(len(self.covariance)).reshape(len(self), -1)[kept].ravel()
            self.all, self.covariance = [self.all[k] for k in kept], self.covariance[rows][:, rows]

    def predict(self) -> None:
        """Move on by one block at constant speed, with a white-noise acceleration."""
        if not self.all:
            return
        transition, noise = _motion_model(len(self), self.n_angles)
        process_noise = np.array([source.process_noise for source in self.all]).repeat(
            2 * self.n_angles
        )
        self.covariance = transition @ self.covariance @ transition.T + noise * process_noise
        for source in self.all:
            start, source.direction = source.direction, self.moved(source.direction, source.speed)
            # At the edge of the space, as at endfire or on a plane's horizon, the source stops.
            axes = tangents(self.setup.space.chart, start)
            for axis, speed in enumerate(source.speed.tolist()):
                ends = zip(source.direction, start, axes[axis], strict=True)
                if sum((new - old) * along for new, old, along in ends) * speed < speed**2 / 2:
                    source.speed[axis] = 0.0

    def turn(self, angle_rad: float) -> None:
        """Keep the sources in place while the array turns counter-clockwise about +z."""
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        for source in self.all:
            x, y, z = source.direction
            source.direction = cos * x + sin * y, cos * y - sin * x, z

    def moved(self, direction: Vector, move: Floats) -> Vector:
        around, up = [*move.tolist(), 0.0][:2]
        return step(self.setup.space.chart, direction, around, up)

    def adapt(self, innovations: Floats) -> None:
        """Raise the process noise where the innovations (K, angles) keep a sign, or lower it."""
        weight, beam = _INNOVATION_WEIGHT, self.setup.max_step
        least, most = ((bound * beam) ** 2 for bound in _ACCELERATION_RANGE)
        for source, innovation in zip(self.all, innovations, strict=True):
            source.innovation = (1 - weight) * source.innovation + weight * innovation
            # This is 1 on average while the model holds.
            excess = float(source.innovation @ source.innovation) * (2 / weight - 1) / self.n_angles
            source.process_noise = min(
                max(source.process_noise * 2 ** min(excess / 3 - 0.5, 5), least), most
            )

    def scene(self, n_blocks: int = 1) -> Scene:
        """Return the sources as they were on average in the last `n_blocks`."""
        speeds = np.array([source.speed for source in self.all]).reshape(-1, self.n_angles)
        uncertain = self.covariance.diagonal().reshape(-1, 2, self.n_angles)[:, 1]
        travel = np.sqrt(speeds**2 + uncertain) * (_TRAVEL_STD * n_blocks)
        directions = self.directions
        for k, source in enumerate(self.all if n_blocks > 1 else ()):
            directions[k] = self.moved(source.direction, source.speed * (1 - n_blocks) / 2)
        spreads = np.array([source.spread for source in self.all])
        fixed = self.setup.manifold, self.setup.space.chart
        return Scene(*fixed, directions, self.powers, spreads, travel, min(n_blocks, 3))

    def learn_spread(self, measured: Floats) -> None:
        """Follow the `measured` spreads (K,), with a margin. They rise at once and fall slowly."""
        for source, spread in zip(self.all, measured.tolist(), strict=True):
            source.spread = min(max(0.5 * source.spread, 2 * spread, 1e-12), _MAX_SPREAD_RAD**2)


@cache
def _motion_model(n_sources: int, n_angles: int) -> tuple[Floats, Floats]:
    """Return one block's transition matrix, and its process noise at unit variance."""
    each = [[1, 1], [0, 1]], [[1 / 3, 1 / 2], [1 / 2, 1]]
    transition, noise = (np.kron(np.eye(n_sources), np.kron(m, np.eye(n_angles))) for m in each)
    return np.asarray(transition, float), np.asarray(noise, float)
