"""A simulated site: talkers who walk among the arrays, in free air."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sbldoa.aliases import Floats, Vector
from sbldoa.fusion.layout import Site, centres_of, spacing_of
from sbldoa.fusion.placement import Placement
from sbldoa.fusion.rays import units
from sbldoa.geometry.array import side_of
from sbldoa.geometry.directions import unit_vectors
from sbldoa.inputs.simulator import Emitter, Simulator

_DEMO_POSES = {"door": (1.0, 1.0, 30), "desk": (6.0, 1.2, 120), "window": (3.4, 5.2, -75)}


def demo_site() -> Site:
    """Return three rings of 6 in a room of 7 by 6 m."""
    arrays = {
        name: {"array": "ring:6:0.0463", "position_m": [x_m, y_m, 0.9], "yaw_deg": yaw_deg}
        for name, (x_m, y_m, yaw_deg) in _DEMO_POSES.items()
    }
    return Site(arrays, [[0, 0, 0], [7, 6, 3]])


@dataclass(frozen=True)
class Walker:
    """A talker who circles `centre_m`, and talks for `on_s` and rests for `off_s` in turn."""

    centre_m: Vector
    radius_m: float = 0.0
    lap_s: float = 40.0
    start_deg: float = 0.0
    on_s: float = 1e12
    off_s: float = 0.0

    def position_m(self, time_s: float) -> Floats:
        angle_deg = self.start_deg + 360 * time_s / self.lap_s
        point_m: Floats = np.add(self.centre_m, self.radius_m * unit_vectors(angle_deg))
        return point_m


@dataclass(frozen=True, kw_only=True)
class _WalkerEmitter(Emitter):
    """A walker as an emitter in one array's axes."""

    walker: Walker
    placement: Placement = field(repr=False)

    def direction(self, time_s: float) -> Floats:
        offset_m = self.walker.position_m(time_s) - self.placement.centre_m
        return units(offset_m @ self.placement.rotation)


class SiteSimulator:
    """Every array gets the same signals, at equal level and with no propagation delay.

    Attributes:
        sources: Each array's audio, by name.
    """

    def __init__(
        self,
        site: Site,
        walkers: Sequence[Walker] | None = None,
        *,
        duration_s: float | None = None,
        seed: int = 0,
    ) -> None:
        self.walkers = _default_walkers(site) if walkers is None else walkers
        self.sources: dict[str, Simulator] = {}
        for name, placement in site.arrays.items():
            emitters = [
                _WalkerEmitter(0.0, on_s=w.on_s, off_s=w.off_s, walker=w, placement=placement)
                for w in self.walkers
            ]
            simulator = Simulator(placement.array, emitters, duration_s=duration_s, seed=seed)
            self.sources[name] = simulator

    def truth(self, time_s: float) -> list[dict[str, Any]]:
        """Return each talker's `position_m`, and whether it is `active`."""
        emitters = next(iter(self.sources.values())).emitters
        return [
            {"position_m": walker.position_m(time_s).tolist(), "active": emitter.sounds(time_s)}
            for walker, emitter in zip(self.walkers, emitters, strict=True)
        ]


def _default_walkers(site: Site) -> list[Walker]:
    """Two talkers on opposite sides of a circle, where the arrays face and their bearings cross."""
    centres_m, spacing_m = centres_of(site), spacing_of(site)
    placements = site.arrays.values()
    sides = [p.rotation @ side for p in placements if (side := side_of(p.array)) is not None]
    facing = np.mean(sides, axis=0) if sides else np.zeros(3)
    centre_m = centres_m.mean(axis=0)
    _, spreads_m, axes = np.linalg.svd(centres_m[:, :2] - centre_m[:2])
    if len(spreads_m) < 2 or spreads_m[1] < 0.15 * spreads_m[0]:  # The arrays stand in a row.
        room_m = np.zeros(3) if site.bounds_m is None else site.bounds_m.mean(axis=0) - centre_m
        way = np.sign(axes[1] @ (facing + 0.01 * room_m)[:2]) or 1.0
        centre_m[:2] += 0.7 * spacing_m * way * axes[1]
    x_m, y_m, z_m = (centre_m + np.array([0, 0, 0.6 * facing[2]])).tolist()
    return [
        Walker((x_m, y_m, z_m), 0.28 * spacing_m, start_deg=20),
        Walker((x_m, y_m, z_m), 0.22 * spacing_m, start_deg=190, on_s=11, off_s=1.5),
    ]
