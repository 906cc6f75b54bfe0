"""Which directions are sources: sequential SBL (Tipping and Faul, 2003) on a few seeds."""

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.audio.detections import distances
from sbldoa.audio.long_term.beams import Signals
from sbldoa.audio.long_term.offgrid import Model, Problem, Solution, evidence_of, moved
from sbldoa.stream.detection import COARSEST_RESOLUTION_RAD

MIN_EVIDENCE = 20.0  # The log-likelihood ratio that keeps a direction in the model.
_DYNAMIC_RANGE = 3e-4  # Of the best one's: less may be what the model misses of that source.
_DOUBTFUL = 0.02  # Of the best one's: with less, a close neighbour is tested again.
MAX_LIKENESS = 0.5  # A source that is more like another is its reflection, or the array's error.
CLOSE_RAD = 1.5 * COARSEST_RESOLUTION_RAD  # The network may take nearer sources for one.
_OFFSETS = np.array([-2.0, -1.0, -0.4, 0.4, 1.0, 2.0])  # Of a neighbour's seeds, in beam widths.
_ITERATIONS = 10


def first_solution(problem: Problem, known: Floats) -> Solution:
    """Fit the `known` directions (K, 3), and keep those that have evidence."""
    n_bands = len(problem.window.bins)
    power = np.c_[np.full((n_bands, 2), 0.4), np.full((n_bands, len(known)), 0.05)]
    return _pruned(problem, Model(known, power))


def extended(problem: Problem, found: Solution, seeds: Floats, may_split: bool) -> Solution | None:
    """Add the best of the `seeds`, or a close neighbour of a direction. None if none holds."""
    if found.is_full:
        return None
    count = len(found.evidence)
    tried = np.r_[seeds, _neighbours(problem, found)] if may_split and count else seeds
    if (model := _with_best(problem, found, tried)) is None:
        return None
    larger = _pruned(problem, model)
    return larger if len(larger.evidence) > count else None


def _pruned(problem: Problem, model: Model) -> Solution:
    """Drop the weakest direction until each has evidence, and close ones are independent."""
    solution = problem.solve(model, _ITERATIONS if len(model.directions) else 2)
    while (surplus := _surplus(problem, solution)) is not None:
        solution = problem.solve(solution.model.without(surplus), _ITERATIONS)
    return solution


def _surplus(problem: Problem, solution: Solution) -> int | None:
    evidence, directions = solution.evidence, solution.model.directions
    order, best = np.argsort(evidence).tolist(), evidence.max(initial=0)
    least = max(MIN_EVIDENCE, _DYNAMIC_RANGE * best)
    if order and evidence[order[0]] < least:
        return int(order[0])
    is_close = distances(problem.chart, directions, directions) < CLOSE_RAD
    pairs = [(k, j) for i, k in enumerate(order) for j in order[i + 1 :] if is_close[k, j]]
    if not pairs:
        return None
    # A direction's evidence is that with its neighbours held still. They may do without it.
    if evidence[weakest := pairs[0][0]] < _DOUBTFUL * best:
        others = problem.solve(solution.model.without(weakest), _ITERATIONS)
        ratio = _ratios(problem, others, directions[[weakest]])[0]
        if evidence_of(ratio, others.n_snapshots[:, None])[0] < least:
            return int(weakest)
    signals = Signals(problem.window, solution)
    return next((k for k, j in pairs if max(signals.likeness(k, j)) > MAX_LIKENESS), None)


def _neighbours(problem: Problem, solution: Solution) -> Floats:
    directions, power = solution.model
    weights = power[:, 2:] / power.sum(axis=1, keepdims=True)
    beam_rad = np.sqrt(weights.sum(axis=0) / (problem.beam_rad**-2 @ weights))
    ways = (np.eye(2)[: problem.chart.n_angles, None] * _OFFSETS[:, None]).reshape(-1, 2)
    steps = (beam_rad[:, None, None] * ways).reshape(-1, 2)
    return moved(problem.chart, directions.repeat(len(ways), axis=0), steps)


def _with_best(problem: Problem, solution: Solution, tried: Floats) -> Model | None:
    """Return the model with the best of some further directions, if any has evidence."""
    if not len(tried):
        return None
    ratio, s = _ratios(problem, solution, tried)
    # A missing source inflates the residual, so the effective snapshots are taken generously.
    n_snapshots = np.minimum(4 * solution.n_snapshots, problem.window.n_snapshots)
    evidence = evidence_of(ratio, n_snapshots[:, None])
    if evidence[best := evidence.argmax()] < MIN_EVIDENCE:
        return None
    return solution.model.plus(tried[best], (ratio[:, best] - 0.9) / s[:, best])


def _ratios(problem: Problem, solution: Solution, tried: Floats) -> tuple[Floats, Floats]:
    """Return q / s, at least 1, and s (B, M) for directions outside the model."""
    filters = solution.inverse @ (a := problem.vectors(tried))
    q, s = ((m * filters.conj()).real.sum(axis=1) for m in (problem.window.covariance @ filters, a))
    return np.maximum(q / s, 1), s
