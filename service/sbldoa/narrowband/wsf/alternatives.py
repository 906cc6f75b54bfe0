"""Alternative hypotheses to coherent sources or a large steering error.

Enough coherent plane waves can fit any vector. So before they are reported they are compared with a
near source, and with independent sources on an array that has one common fault.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from sbldoa.aliases import Complexes, Flags, Floats
from sbldoa.dsp.peaks import highest_peaks
from sbldoa.geometry.space import LINE
from sbldoa.narrowband.setup import Setup
from sbldoa.narrowband.steering_error import NORMAL_ERROR
from sbldoa.narrowband.wsf.fitting import Fitter, WsfModel
from sbldoa.narrowband.wsf.order import Order, Seeds, search_counts, with_count
from sbldoa.narrowband.wsf.waves import PlaneWaves, waves_for

_ADJACENT_BEAMS = 5.0  # The plane waves of a split near source lie within this many `max_step`.
_NEAREST_APERTURES = 0.75  # The shortest range that is tried.
_FAULT_PENALTY = 4.0  # The log odds against one particular fault, such as two sensors swapped.
_N_EXAMINED = 8  # The sensors with the largest residuals, among which a fault is sought.
_REWIRINGS_FITTED = 2
_MAX_ERROR_LEFT = 0.3  # A rewiring that leaves more of the error only permutes ordinary errors.
_DEAD_SHARE = 0.05  # A sensor with less of its expected power is dead.
_SCALES = 0.75, 0.8, 0.85, 0.9, 1.1, 1.15, 1.2, 1.25, 1.3


def adjacency(setup: Setup, directions: Floats) -> Flags:
    """Flag the pairs (K, K) of directions (K, 3) that could be parts of one near source."""
    sensed = directions @ setup.space.axes[: setup.space.kind].T
    apart: Floats = np.linalg.norm(sensed[:, None] - sensed, axis=2)
    return apart < _ADJACENT_BEAMS * setup.max_step


def adjacent_pairs(setup: Setup, directions: Floats) -> int:
    return (int(adjacency(setup, directions).sum()) - len(directions)) // 2


def near_field(order: Order, proposed: Floats) -> Order | None:
    """Return spherical waves, if fewer than `proposed` suffice or they remove a mismatch."""
    setup, best = order.fitter.waves.setup, order.best
    is_split = len(proposed) > order.minimal.n_waves and adjacent_pairs(setup, proposed) > 0
    if not (is_split or best.posterior.is_mismatch) or not setup.steering.is_free_air:
        return None
    waves = waves_for(setup, _NEAREST_APERTURES * setup.aperture_m)
    limit = len(proposed) - (not best.posterior.is_mismatch)
    near = search_counts(Fitter(waves, order.fitter.subspace), Seeds(np.empty((0, 3)), 0), limit)
    is_better = near.best.criterion > best.criterion and not near.best.posterior.is_mismatch
    return near if is_better else None


def is_faulty(order: Order) -> bool:
    """Whether an inverted, dead or swapped sensor, or a wrong size, explains the data better."""
    subspace, found = order.fitter.subspace, order.minimal.projection
    if not subspace.has_noise:
        return False
    if order.best is not order.minimal:
        threshold = order.best.criterion + _FAULT_PENALTY
        faults = itertools.chain(_imputed(order), _rewired(order), _resized(order))
        return any(model.criterion > threshold for model in faults)
    if order.best.posterior.error < NORMAL_ERROR / 2:
        return False
    measured, fitted = (_levels(part) for part in (subspace.basis, subspace.basis - found.residual))
    if (measured < _DEAD_SHARE * fitted * (fitted > fitted.mean() / 4)).any():
        return True
    # All eigenvectors share the same errors, so the penalty applies to each.
    threshold = order.best.criterion + _FAULT_PENALTY * subspace.rank
    limit = _MAX_ERROR_LEFT * order.best.posterior.share
    return any(m.criterion > threshold and m.posterior.share < limit for m in _rewired(order))


def _levels(basis: Complexes) -> Floats:
    levels: Floats = (np.abs(basis) ** 2).sum(axis=(0, 2))
    return levels


def _rewired(order: Order) -> Iterator[WsfModel]:
    """Fit the swaps and inversions of sensors that give the highest beamformer peaks."""
    fitter, minimal = order.fitter, order.minimal
    subspace, waves, basis = fitter.subspace, fitter.waves, fitter.subspace.basis
    residual = (np.abs(minimal.projection.residual) ** 2 * subspace.energy[:, None]).sum(
        axis=(0, 2)
    )
    examined = np.argsort(-residual)[:_N_EXAMINED].tolist()
    rewirings = np.array([*_rewirings(basis, examined)])
    f = int(subspace.energy.sum(axis=1).argmax())
    rows = (rewirings[:, f] * (subspace.energy[f] > 0)).conj().transpose(0, 2, 1)
    match = (np.abs(rows @ waves.vectors[f]) ** 2).sum(axis=1) / (waves.norms[f] + 1e-30)
    neighbours = waves.setup.grid.neighbours
    scores = [one[highest_peaks(one, neighbours, minimal.n_waves)].sum() for one in match]
    for corrected in rewirings[np.argsort(scores)[::-1][:_REWIRINGS_FITTED]]:
        rewired = Fitter(waves, subspace._replace(basis=corrected))
        yield with_count(rewired, None, minimal.n_waves)


def _rewirings(basis: Complexes, sensors: list[int]) -> Iterator[Complexes]:
    for one, other in itertools.combinations_with_replacement(sensors, 2):
        corrected = basis.copy()
        corrected[:, [one, other]] = basis[:, [other, one]] * (-1 if one == other else 1)
        yield corrected


def _imputed(order: Order) -> Iterator[WsfModel]:
    """Fit with a dead sensor's values imputed from the other sensors."""
    subspace, waves, model = order.fitter.subspace, order.fitter.waves, order.minimal
    levels = _levels(subspace.basis)
    if levels[dead := levels.argmin()] < _DEAD_SHARE * levels.mean():
        corrected, leverage = subspace.basis.copy(), model.n_waves / len(levels)
        for _ in range(4):
            corrected[:, dead] -= model.projection.residual[:, dead] / (1 - leverage)
            model = Fitter(waves, subspace._replace(basis=corrected)).fit(model.locations, model)
        yield model


def _resized(order: Order) -> Iterator[WsfModel]:
    """Fit at the best scale of the array. On a line, scale cannot be told from angle."""
    setup, subspace, minimal = order.fitter.waves.setup, order.fitter.subspace, order.minimal
    if setup.space.kind != LINE:
        fitters = [Fitter(PlaneWaves(setup, scale), subspace) for scale in _SCALES]
        best = min(fitters, key=lambda fitter: fitter.misfit_at(minimal.locations))
        yield best.fit(minimal.locations)
