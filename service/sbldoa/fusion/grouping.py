"""Which arrays hear the same sound, and so are fused together.

Each pair of arrays has a score in the manner of log odds. It is the sum of a prior from the layout,
the correlation of the two arrays' changes in level, and the agreement of their bearings. The groups
follow by average-linkage clustering, so that one chance agreement does not join two rooms.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from sbldoa.aliases import Flags, Floats, Indices
from sbldoa.fusion.layout import Site
from sbldoa.fusion.rays import Ray, Rays
from sbldoa.fusion.reports import Position

Group = tuple[str, ...]

_PRIOR, _HYSTERESIS = 2.0, 1.0  # For a pair in one cluster of the layout, and in one group now.
# Clusters are this far apart, and by this ratio farther than the neighbours within them.
_MIN_GAP_M, _GAP_RATIO = 5.0, 1.2
_MIN_WIDTH_M = 1.0  # The arrays of a narrower cluster stand in a row, as along one wall.
_PERIOD, _WINDOW, _MAX_LAG = 4, 48, 3  # In fusion steps.
_MAX_CHANGE_DB = 6.0  # Changes are clipped, so that one onset does not decide a correlation.
_STEADY_DB = 1.0  # Changes smaller than this carry no information.
# In simulated rooms with two talkers, the median correlation is about 0.65 in one, 0.2 between.
_NEUTRAL, _LEVEL_GAIN = 0.34, 10.0  # The correlation at even odds, and a period's weight.
_LEVEL_LIMITS = -10.0, 6.0  # Clear bearings outweigh these, as when rooms play one broadcast.
_BEARING_WEIGHT, _BEARING_RATE = 16.0, 0.25  # The score of full agreement, and a period's share.
_POINTING_COST = 3.0  # A ray that costs less than this at a position points at it.


class Grouping:
    """The groups among the arrays that the site file puts in no room."""

    def __init__(self, site: Site, names: Sequence[str]) -> None:
        self._names = list(names)
        self._labels = layout_clusters(np.array([site.arrays[name].centre_m for name in names]))
        self._prior = np.where(_same(self._labels), _PRIOR, -_PRIOR)
        self._by_level, self._by_bearing = np.zeros((2, len(names), len(names)))
        self._levels_db = np.full((len(names), _WINDOW + 1), np.nan)
        self._is_active = np.zeros((len(names), _WINDOW), bool)
        self._n_steps = 0

    @property
    def groups(self) -> list[Group]:
        """In the order of the site's arrays."""
        groups: dict[int, list[str]] = {}
        for name, label in zip(self._names, self._labels.tolist(), strict=True):
            groups.setdefault(label, []).append(name)
        return [tuple(group) for group in groups.values()]

    def add(
        self,
        frames: Mapping[str, Mapping[str, Any]],
        rays: Mapping[str, list[Ray]],
        positions: Sequence[Position],
    ) -> None:
        """Take one step's frames and rays by array, and the positions that they gave."""
        if len(self._names) < 3:
            return
        active = [[ray for ray in rays.get(name, ()) if ray.active] for name in self._names]
        levels_db = [_level_db(frames.get(name, {})) for name in self._names]
        self._levels_db = np.c_[self._levels_db[:, 1:], levels_db]
        self._is_active = np.c_[self._is_active[:, 1:], [bool(each) for each in active]]
        self._n_steps += 1
        if self._n_steps % _PERIOD == 0:
            self._weigh_levels()
            self._weigh_bearings(active, [each for each in positions if each.active])
            self._regroup()

    def _weigh_levels(self) -> None:
        changes_db = np.nan_to_num(np.diff(self._levels_db)).clip(-_MAX_CHANGE_DB, _MAX_CHANGE_DB)
        energies = np.square(changes_db).sum(axis=1)
        units = changes_db / np.sqrt(energies + 1e-9)[:, None]
        lagged = [units[:, lag:] @ units[:, : _WINDOW - lag].T for lag in range(_MAX_LAG + 1)]
        correlations = np.maximum(best := np.max(lagged, axis=0), best.T)
        # An array gives no evidence while it detects no source, or its level is steady.
        modulation = 1 - 1 / np.maximum(energies / (_WINDOW * _STEADY_DB**2), 1)
        weights = modulation * self._is_active.mean(axis=1)
        evidence = _LEVEL_GAIN * np.minimum.outer(weights, weights) * (correlations - _NEUTRAL)
        self._by_level = np.clip(self._by_level + evidence, *_LEVEL_LIMITS)

    def _weigh_bearings(self, active: list[list[Ray]], positions: list[Position]) -> None:
        """A ray votes for the arrays whose positions it points at.

        It votes against the others only if it has a position of three arrays itself. So an array
        with a wrong pose stays in its group, where the pose check can name it.
        """
        if not positions or not any(active):
            return
        rays = Rays([ray for each in active for ray in each])
        members = np.array([[name in each.arrays for name in self._names] for each in positions])
        owners = np.repeat(np.arange(len(active)), [len(each) for each in active])
        points = rays.costs(np.array([each.position_m for each in positions])).T < _POINTING_COST
        is_member = members.T[owners]
        points &= members.sum(axis=1) - is_member >= 2  # Any two rays cross.
        is_placed = (points & is_member).any(axis=1)
        has_position = members.any(axis=0)
        votes = np.where(points @ members, 1.0, -1.0 * is_placed[:, None]) * has_position
        of_array = owners == np.arange(len(active))[:, None]
        sums, counts = of_array @ votes, np.outer(of_array.sum(axis=1), has_position)
        sums, counts = sums + sums.T, counts + counts.T
        change = sums / np.maximum(counts, 1) - self._by_bearing
        self._by_bearing += _BEARING_RATE * change * (counts > 0)

    def _regroup(self) -> None:
        # The agreement is squared, since some bearings of still talkers agree by chance.
        by_bearing = _BEARING_WEIGHT * self._by_bearing * np.abs(self._by_bearing)
        scores = self._prior + self._by_level + by_bearing
        scores += np.where(_same(self._labels), _HYSTERESIS, -_HYSTERESIS)
        tree = linkage(squareform(scores.max() - scores, checks=False), "average")
        labels = fcluster(tree, scores.max(), "distance")
        # If no two arrays agree, the levels are of local noise or the clocks differ.
        if len(set(labels)) < len(labels):
            self._labels = labels


def layout_clusters(centres_m: Floats) -> Indices:
    """Label the arrays (n, 3) by the finest single-linkage clusters that look like rooms."""
    if len(centres_m) >= 6:
        tree = linkage(centres_m, "single")
        for within_m, gap_m in zip(tree[:-1, 2], tree[1:, 2], strict=True):
            if gap_m > max(_MIN_GAP_M, _GAP_RATIO * within_m):
                labels: Indices = fcluster(tree, within_m, "distance")
                clusters = [centres_m[labels == label] for label in set(labels)]
                sizes = [len(each) for each in clusters if _surround_a_space(each)]
                if len(sizes) >= 2 and sum(sizes) >= 0.7 * len(labels):
                    return labels
    return np.zeros(len(centres_m), int)


def _surround_a_space(centres_m: Floats) -> bool:
    """Whether these arrays can place a source, and check each other, without any others."""
    if len(centres_m) < 3:
        return False
    across = np.linalg.svd(centres_m[:, :2] - centres_m[:, :2].mean(axis=0))[2][1]
    return bool(np.ptp(centres_m[:, :2] @ across) >= _MIN_WIDTH_M)


def _level_db(frame: Mapping[str, Any]) -> float:
    levels_db = frame.get("levels_db") or [each["power_db"] for each in frame.get("sources") or ()]
    return float(max(-1e3, *levels_db)) if levels_db else np.nan


def _same(labels: Indices) -> Flags:
    same: Flags = labels[:, None] == labels
    return same
