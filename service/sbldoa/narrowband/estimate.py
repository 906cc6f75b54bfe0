"""`estimate`: directions from one block of snapshots."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from sbldoa.aliases import Span
from sbldoa.bayes.checks import require_choice
from sbldoa.bayes.solver import SequentialSolver, Solver
from sbldoa.bayes.table_one import NoiseEstimate, Rule
from sbldoa.errors import count, number, whole
from sbldoa.geometry.array import Array, require_array
from sbldoa.narrowband import arguments, reporting, sectors
from sbldoa.narrowband.baselines.peaks import grid_peaks
from sbldoa.narrowband.grids import SetupKey
from sbldoa.narrowband.ml.goodness_of_fit import solution_of
from sbldoa.narrowband.ml.selection import BLIND_ITERATIONS, MAX_BLOCK_SOURCES
from sbldoa.narrowband.setup import setup_for
from sbldoa.narrowband.solve import fit_ml, solve
from sbldoa.results import History, Result

Method = Literal["sbl", "cbf", "mvdr", "music", "lasso", "exhaustive"]

_METHODS = get_args(Method)
_SHORT_ITERATIONS = 8  # Enough to put a peak near each source; refinement adds any missed.
MAX_DENSE_SENSORS = 64  # Beyond this, sequential SBL avoids the N³ cost of an iteration.


def estimate(
    Y: ArrayLike | None = None,
    array: Array | None = None,
    wavelength_m: ArrayLike | None = None,
    *,
    frequency_hz: ArrayLike | None = None,
    n_sources: int | None = None,
    method: Method = "sbl",
    azimuth_range_deg: Span | None = None,
    elevation_range_deg: Span | None = None,
    range_m: Span | None = None,
    covariance: ArrayLike | None = None,
    n_snapshots: int | None = None,
    grid_step_deg: float | None = None,
    refine: bool | None = None,
    rule: Rule = "fast",
    noise_estimate: NoiseEstimate = "stochastic",
    tolerance: float = 1e-3,
    max_iterations: int | None = None,
    regularization: float | None = None,
    history: bool = False,
    posterior: bool = False,
) -> Result:
    """Estimate the directions of the sources in one block.

    Args:
        Y: Snapshots (sensors, snapshots), or (frequencies, sensors, snapshots).
        array: The sensors, in the order of Y's rows. Its `model_error` is estimated if not stated.
        wavelength_m, frequency_hz: One of the two, with one value for each frequency.
        n_sources: The count, or None to find it.
        method: "sbl", "cbf", "mvdr", "music", "lasso" or "exhaustive".
        azimuth_range_deg: Search only counter-clockwise from the first angle to the second.
        elevation_range_deg: Search only between these. (0, 0) fixes the elevation.
        range_m: Also find each source's distance from the sensors' centre, between these two.
        covariance, n_snapshots: Y Yᴴ / L and L, in place of Y.
        grid_step_deg: By default 0.5 for one angle and 5 for two, or finer for a sharp array.
        refine: Move the peaks off the grid by maximum likelihood. By default only for "sbl".
        rule, noise_estimate, tolerance, history: As for `sbl`.
        max_iterations: By default 8 to 40 if the fast rule is refined, 4000 for LASSO, else 500.
        regularization: LASSO's weight, as a share of the least one that gives no source.
        posterior: Also return the posterior of the sources' amplitudes.
    """
    array = require_array(array)
    require_choice("method", method, _METHODS)
    warnings: list[str] = []
    block, wavelengths = arguments.without_silence(
        arguments.block_of(Y, covariance, n_snapshots, array.n_sensors, warnings),
        arguments.wavelengths_of(array, wavelength_m, frequency_hz),
        warnings,
    )
    key = SetupKey(
        array,
        wavelengths,
        arguments.angle_span("azimuth_range_deg", azimuth_range_deg),
        arguments.angle_span("elevation_range_deg", elevation_range_deg),
        None if grid_step_deg is None else number("grid_step_deg", grid_step_deg, 1e-4, 45.0),
    )
    setup = setup_for(key)
    warnings += setup.warnings
    if n_sources is not None:
        bound = setup.max_sources if method == "sbl" else array.n_sensors - 1
        n_sources = whole("n_sources, for this array,", n_sources, 0, min(bound, MAX_BLOCK_SOURCES))
    if regularization is not None:
        regularization = number("regularization", regularization, 1e-6, 1.0)
    refine = method == "sbl" if refine is None else refine
    range_m = arguments.range_span(array, range_m, method == "sbl" and refine)
    nearest_m = range_m and range_m[0] / 2  # Search nearer, to detect a source that is too near.
    short = method != "sbl" or (refine and rule == "fast")
    blind = n_sources is None or n_sources >= array.n_sensors
    default_iterations = (BLIND_ITERATIONS if blind else _SHORT_ITERATIONS) if short else 500
    limit = default_iterations if max_iterations is None else max_iterations
    is_default = short and max_iterations is None and noise_estimate == "stochastic" and not history
    kind = SequentialSolver if is_default and array.n_sensors > MAX_DENSE_SENSORS else Solver
    solver = kind(rule, noise_estimate, tolerance, limit, history and method == "sbl")
    if block.power[0] == 0:
        warnings.append("The block holds only zeros.")
        return Result([], np.zeros(len(setup.grid)), array.ambiguity, warnings, setup.grid)

    ml = fit_ml(setup, solver, block, n_sources)
    if reduced := sectors.remove_outside(array, block, solver, ml, n_sources, nearest_m):
        if reduced.n_outside:
            outside = count(reduced.n_outside, "source")
            warnings.append(f"Outside the search range: {outside}, taken out of the block.")
        block, solution = reduced.block, reduced.inside
        ml = fit_ml(setup, solver, block, len(solution.directions))
    else:
        solution = solve(ml, n_sources, nearest_m).strongest(n_sources)
    warnings += solution.warnings
    spectrum, iterations, trace = ml.run.gamma, ml.run.iterations, ml.run.history
    on_grid = None
    if method != "sbl" or not refine:
        spectrum, iterations, peaks = grid_peaks(
            method, ml, solution, regularization, max_iterations, warnings
        )
        shares = np.minimum(spectrum / (spectrum.max() or 1.0), 1.0) / max(len(peaks), 1)
        model = ml.selector.from_peaks(peaks, shares, solution.noise)
        solution = solution_of(ml.selector, model, solution.error)
        on_grid = None if refine else setup.grid.directions[peaks]

    level = float(block.power.sum()) / len(block.power)
    sources, order = reporting.sources_of(setup, solution, block, on_grid)
    if range_m and solution.curvature is not None:
        sources = reporting.with_ranges(sources, solution.curvature[order], range_m, warnings)
    if trace is not None:
        trace = History(trace.gamma * level, trace.noise_variance * level, trace.change)
    has_estimated_error = sources and array.model_error is None
    return Result(
        sources,
        spectrum if method == "music" else spectrum * level,
        array.ambiguity,
        warnings,
        setup.grid,
        noise_variance=float(solution.noise @ block.power) / len(block.power),
        log_evidence=reporting.log_evidence_of(ml.selector, solution, block.power),
        iterations=iterations if method in ("sbl", "lasso") else None,
        history=trace,
        posterior=reporting.posterior_of(setup, solution.only(order), block) if posterior else None,
        model_error=float(solution.error) if has_estimated_error else array.model_error,
    )
