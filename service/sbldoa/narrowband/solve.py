"""From a block to its sources: by ML if that passes the goodness-of-fit tests, else by WSF."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sbldoa.bayes.blocks import Block
from sbldoa.bayes.solver import Run, Solver
from sbldoa.narrowband.ml.goodness_of_fit import accept, overdispersion, solution_of
from sbldoa.narrowband.ml.selection import Model, Selector
from sbldoa.narrowband.setup import Setup
from sbldoa.narrowband.solution import Solution, count_warnings
from sbldoa.narrowband.spread.merging import merge_spread
from sbldoa.narrowband.wsf import alternatives
from sbldoa.narrowband.wsf.fitting import Fitter, WsfModel
from sbldoa.narrowband.wsf.order import Seeds, beats_noise, select_order, with_count
from sbldoa.narrowband.wsf.subspace import Eigensystem
from sbldoa.narrowband.wsf.waves import waves_for

MISMATCH_WARNING = (
    "The array does not fit the data: no set of plane waves explains them, so the directions may "
    "be false. Run `sbldoa check` to find the cause."
)
NEAR_WARNING = (
    "A source is so near that its wavefront is curved, and it does not fit a plane wave; give "
    "range_m to have its distance. If none is near, run `sbldoa check`."
)
# White noise of this relative power is added, so that noise-free data have a finite likelihood.
_LOADING = 1e-7
_FAINT_GAIN = 5.0  # Times the threshold: a weaker source can hide a residual half as strong.
_SIDE_WAVE_SHARE = 0.05  # Of a near source's power: a stronger part of it shows its coherence.
_STRONG_SHARE = 0.02  # WSF starts from every ML source with over this share of the block's power.


class MlResult(NamedTuple):
    """SBL's run on the block at unit power, and the ML model refined from its peaks."""

    selector: Selector
    run: Run
    model: Model


def fit_ml(setup: Setup, solver: Solver, block: Block, n_sources: int | None) -> MlResult:
    scaled = block.covariance * ((1 - _LOADING) / block.power)[:, None, None]
    scaled.reshape(len(scaled), -1)[:, :: scaled.shape[1] + 1] += _LOADING
    selector = Selector(setup, scaled, block.n_snapshots)
    run = solver.run(setup.dictionary, scaled, setup.grid.neighbours, n_sources)
    if n_sources is None:
        return MlResult(selector, run, selector.unknown_count(run.gamma, run.noise))
    if n_sources == 0:
        return MlResult(selector, run, selector.noise_only())
    return MlResult(selector, run, selector.given_count(run.gamma, run.noise, n_sources))


def solve(ml: MlResult, n_sources: int | None, nearest_m: float | None) -> Solution:
    """Return the block's sources, which may be more than `n_sources`.

    `nearest_m` adds ranges, from there outwards.
    """
    return merge_spread(ml.selector, _solve_waves(ml, n_sources, nearest_m), n_sources or 0)


def _solve_waves(ml: MlResult, n_sources: int | None, nearest_m: float | None) -> Solution:
    """Test the ML model, and fall back on WSF."""
    selector, _, model = ml
    warnings: list[str] = []
    if n_sources is not None:
        model = selector.supported(model, n_sources, warnings)
    if n_sources == 0:
        return solution_of(selector, model, 0.0)
    if not len(model.directions):
        rest = _solve_undetected(selector, model, nearest_m)
        return rest.with_warnings(*count_warnings(len(rest.directions), 0, n_sources or 0))
    if n_sources and selector.n_snapshots == 1 and not warnings:
        # One snapshot has no test of the residual that would reveal further sources.
        whole = selector.completed(model)
        model = whole if len(whole.directions) > n_sources else model
    accepted = None if nearest_m else accept(selector, model)
    if accepted is not None:
        accepted = accepted.with_warnings(*warnings)
        if not _may_be_split(selector, model):
            return accepted
    elif n_sources is not None and n_sources < selector.n_sensors:
        # The block may hold more sources than were asked for, which is not a mismatch.
        model = selector.completed(model)
        has_more = not nearest_m and len(model.directions) > n_sources
        if has_more and (solution := accept(selector, model)):
            return solution
    is_rejected = accepted is None and not nearest_m
    if is_rejected and (solution := _solve_saturated(selector, model, n_sources)):
        return solution
    return _solve_wsf(selector, model, n_sources, nearest_m, accepted)


def _solve_undetected(selector: Selector, noise_only: Model, nearest_m: float | None) -> Solution:
    """Look by WSF for what ML missed: near sources, a mismatch, or several in one snapshot."""
    solution = solution_of(selector, noise_only, 0.0)
    if not nearest_m and selector.n_snapshots > 1 and accept(selector, noise_only):
        return solution
    eigen = Eigensystem(selector.covariance, selector.n_snapshots, solution.noise)
    seeds = Seeds(noise_only.directions, 0)
    order = select_order(waves_for(selector.setup, nearest_m), eigen, seeds)
    has_signal = np.median(eigen.ranks()) > 0
    if beats_noise(order) or (has_signal and order.best.projection.misfit.mean() < 0.5):
        solution = order.fitter.solution(order.best, selector.covariance)
    elif not has_signal:
        return solution
    return solution.with_warnings(MISMATCH_WARNING) if order.is_mismatch else solution


def _solve_saturated(selector: Selector, model: Model, n_sources: int | None) -> Solution | None:
    """Solve a block with as many sources as sensors; None if it has fewer.

    There is no noise subspace for WSF, so the snapshot count is divided by the overdispersion.
    """
    if len(model.directions) < selector.n_sensors:
        return None
    dispersion, _, error = overdispersion(selector, model)
    n_effective = max(1, round(selector.n_snapshots / max(dispersion, 1.0)))
    tempered = Selector(selector.setup, selector.covariance, n_effective)
    model = tempered.fit(model.directions, model.powers)
    if n_sources is None or n_sources < selector.n_sensors:
        model = tempered.completed(model)
        if len(model.directions) < selector.n_sensors:
            return None
    solution = solution_of(tempered, model, 0.0)._replace(error=error)
    is_mismatch = error > selector.setup.error_prior.limit
    return solution.with_warnings(MISMATCH_WARNING) if is_mismatch else solution


def _solve_wsf(
    selector: Selector,
    model: Model,
    n_sources: int | None,
    nearest_m: float | None,
    accepted: Solution | None,
) -> Solution:
    """Solve by WSF. An `accepted` ML solution is kept unless it is a split near source."""
    setup = selector.setup
    eigen = Eigensystem(selector.covariance, selector.n_snapshots, model.powers[:, -1])
    powers = model.powers[:, :-1].mean(axis=0)
    n_strong = 0 if nearest_m else int((powers > _STRONG_SHARE).sum())  # ML splits near sources.
    seeds = Seeds(model.directions[np.argsort(-powers)], n_strong)
    order = select_order(waves_for(setup, nearest_m), eigen, seeds)
    warnings = []
    proposed = order.best.locations if accepted is None else accepted.directions
    if not nearest_m and (near := alternatives.near_field(order, proposed)):
        order, warnings = near, [NEAR_WARNING]
    elif accepted is not None:
        return accepted
    elif order.is_mismatch:
        warnings = [MISMATCH_WARNING]
    elif not nearest_m and alternatives.is_faulty(order):
        order, warnings = order._replace(best=order.minimal), [MISMATCH_WARNING]
    fitter, wsf, found = order.fitter, order.best, order.best.n_waves
    solution = fitter.solution(wsf, selector.covariance)
    if n_sources is not None and found < n_sources:
        fitter, wsf = _force_count(fitter, wsf, eigen, min(n_sources, selector.n_sensors - 1))
        warnings += count_warnings(wsf.n_waves, wsf.n_waves - found, n_sources)
        solution = fitter.solution(wsf, selector.covariance)._replace(error=solution.error)
    return solution.with_warnings(*warnings)


def _force_count(
    fitter: Fitter, wsf: WsfModel, eigen: Eigensystem, n_sources: int
) -> tuple[Fitter, WsfModel]:
    """Add sources up to the given count, from further eigenvectors or as coherent ones."""
    wider = fitter
    if fitter.subspace.has_noise:
        rank = min(n_sources, eigen.values.shape[1] - 1)
        wider = Fitter(fitter.waves, eigen.subspace(np.maximum(eigen.ranks(), rank)))
    larger = with_count(wider, wider.fit(wsf.locations, wsf), n_sources)
    return (fitter, wsf) if wider.has_collapsed(larger) else (wider, larger)


def _may_be_split(selector: Selector, model: Model) -> bool:
    """Whether the sources could be one near source, split into adjacent plane waves.

    Two plane waves explain only half of a curvature, so they pass the tests only if faint. A slight
    curvature gives waves so weak that their coherence with the main one is not significant.
    """
    setup = selector.setup
    if len(model.directions) < 2:
        return False
    if selector.may_be_coherent(model):
        is_faint = model.loss.min() < _FAINT_GAIN * setup.threshold
        return alternatives.adjacent_pairs(setup, model.directions) >= (1 if is_faint else 2)
    powers = model.powers[:, :-1].sum(axis=0)
    is_much_weaker = powers[:, None] < _SIDE_WAVE_SHARE * powers
    if not is_much_weaker.any():
        return False
    return bool((is_much_weaker & alternatives.adjacency(setup, model.directions)).any())
