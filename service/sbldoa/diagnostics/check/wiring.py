"""Searches for the channel orders and fixed delays that turn the takes' leads into plane waves."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from sbldoa.aliases import Floats
from sbldoa.diagnostics.check import remedies
from sbldoa.diagnostics.mismatch import tolerance_s
from sbldoa.diagnostics.recording import ArrayDiagnostics
from sbldoa.diagnostics.size import PLAUSIBLE
from sbldoa.diagnostics.tdoa import weighted_quantile, weights_of
from sbldoa.geometry.directions import unit_vectors

_CLUSTER_RADIUS = 0.15  # Slownesses this near to each other come from one source.
# The shortest slowness, by ambiguity. On a plane it is that of a source 60 degrees up.
_LEAST_SIZES = {"cone": 0.0, "mirror": 0.5, "none": PLAUSIBLE[0]}
_HEIGHTS = -0.12, 0.8  # The sine of a take's elevation, on a solid: from about level upwards.
_MAX_PERMUTED_CHANNELS, _MAX_ORDERS = 7, 200

Order = tuple[int, ...]


class WiringSearch:
    """`lead_s` (takes, N) is of each take's main source, whose azimuths may be `known_deg`."""

    def __init__(self, recordings: Sequence[ArrayDiagnostics], known_deg: Floats | None) -> None:
        self.estimator, self.known_deg = recordings[0].estimator, known_deg
        self.array = self.estimator.plan.array
        self.lead_s, self._slowness = map(
            np.array, zip(*map(_main_source, recordings), strict=True)
        )

    def azimuths_deg(self, lead_s: Floats) -> Floats:
        space, slowness = self.estimator.plan.space, self._slowness
        if self.estimator.model.is_free_air:
            slowness = lead_s @ self.estimator.to_slowness.T
        return np.array([space.angles(space.completed(each).tolist())[0] for each in slowness])

    def delay_s(self, pattern: Floats) -> float | None:
        """Return the factor on a pattern of delays (N,) that explains the takes, if one does."""
        pattern = pattern - pattern.mean()
        observable = self.estimator.nonplanar_s(pattern)
        if observable @ observable > 1e-6:
            residual_s = self.estimator.nonplanar_s(self.lead_s).mean(axis=0)
            factors_s = np.array([-(observable @ residual_s) / (observable @ observable)])
        else:  # It only shifts the direction.
            factors_s = np.linspace(-2, 2, 80 * (self.known_deg is not None))
            factors_s = factors_s[np.argsort(np.abs(factors_s))] * self.estimator.plan.crossing_s
        for factor_s in factors_s:
            lead_s = self.lead_s + factor_s * pattern
            if self._are_plane_waves(lead_s) and self.agree(lead_s):
                return float(factor_s)
        return None

    def agree(self, lead_s: Floats) -> bool:
        known_deg = self.known_deg
        return known_deg is None or remedies.agree(self.array, self.azimuths_deg(lead_s), known_deg)

    @cached_property
    def orders(self) -> list[Order]:
        """The orders of the channels that make plane waves, from whatever directions."""
        n = self.lead_s.shape[1]
        if not self.estimator.model.is_free_air:
            return []
        if n <= _MAX_PERMUTED_CHANNELS:
            return self._valid(list(itertools.permutations(range(n))))
        found = self._valid(list(dict.fromkeys([tuple(range(n)), *self._assignments()])))
        swaps = np.tile(np.arange(n), (n * (n - 1) // 2, 1))
        for swap, (i, j) in zip(swaps, itertools.combinations(range(n), 2), strict=True):
            swap[[i, j]] = j, i
        nearby = (self._valid(list(map(tuple, np.array(o)[swaps].tolist()))) for o in found[:20])
        return list(dict.fromkeys([*found, *itertools.chain(*nearby)]))

    def placings(self, fits_as_it_is: bool) -> list[remedies.Placing]:
        """Return the placings that explain all takes at their known azimuths."""
        assert self.known_deg is not None
        orders = [tuple(range(self.lead_s.shape[1]))] * fits_as_it_is + self.orders[:_MAX_ORDERS]
        seen = {order: self.azimuths_deg(self.lead_s[:, order]) for order in orders}
        found = (remedies.placings(self.array, o, a, self.known_deg) for o, a in seen.items())
        return list(itertools.chain(*found))

    def _assignments(self) -> Iterator[Order]:
        """Yield the best order (Kuhn, 1955) for each turn, mirroring and elevation."""
        known_deg = np.zeros(1) if self.known_deg is None else self.known_deg
        aside_deg = (-1.0) ** np.arange(len(known_deg))
        shapes = self.lead_s / (self.lead_s.std(axis=1, keepdims=True) + 1e-30)
        elevations_deg = (0, 10, 20, 35) if self.estimator.is_solid else (0,)
        grid = itertools.product(range(0, 360, 3), (1, -1), elevations_deg, (0, 5, -5))
        for turn_deg, sense, elevation_deg, error_deg in grid:
            azimuth_deg = sense * (known_deg + error_deg * aside_deg) + turn_deg
            u = unit_vectors(azimuth_deg, np.full(len(known_deg), elevation_deg))
            scores = self.estimator.positions_s @ u.T @ shapes
            yield tuple(linear_sum_assignment(scores, maximize=True)[1].tolist())

    def _valid(self, orders: list[Order]) -> list[Order]:
        is_valid = self._are_plane_waves(self.lead_s[:, orders].transpose(1, 0, 2))
        return list(itertools.compress(orders, is_valid))

    def _are_plane_waves(self, lead_s: Floats) -> Floats:
        """Test leads (..., takes, N), of which all takes must pass."""
        estimator = self.estimator
        sizes = np.linalg.norm(slowness := lead_s @ estimator.to_slowness.T, axis=-1)
        least = _LEAST_SIZES[self.array.ambiguity]
        is_plane = estimator.nonplanar_s(lead_s).std(axis=-1) <= tolerance_s(estimator)
        passes = is_plane & (sizes >= least) & (sizes <= PLAUSIBLE[1])
        if estimator.is_solid:  # Or else a symmetric solid could always be upside down.
            passes &= (slowness[..., 2] > _HEIGHTS[0]) & (slowness[..., 2] < _HEIGHTS[1])
        return np.asarray(passes.all(axis=-1) & estimator.model.is_free_air)


def _main_source(recording: ArrayDiagnostics) -> tuple[Floats, Floats]:
    """Return the leads (N,) and the slowness (3,) of the heaviest cluster of measurements."""
    lead_s = np.array([each.lead_s for each in recording.measurements])
    slowness = np.array([each.slowness for each in recording.measurements])
    weights = weights_of(recording.measurements)
    near = np.linalg.norm(slowness[:, None] - slowness, axis=2) < _CLUSTER_RADIUS
    main = near[int((near @ weights).argmax())]
    lead_s, slowness = (weighted_quantile(each[main], weights[main]) for each in (lead_s, slowness))
    return lead_s - lead_s.mean(), slowness
