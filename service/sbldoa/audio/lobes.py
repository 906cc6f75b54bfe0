"""The search for a direction's grating lobes, which the stream and the tables share.

A narrow sound above the array's aliasing frequency has nearly the same phases from several
directions, and a detector that follows peaks from block to block may settle on the wrong one.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from sbldoa.aliases import Flags, Floats
from sbldoa.audio.plan import AudioPlan

# How many lobes each halving of the step refines. The best on the grid need not be the best off it.
_N_REFINED = 64, 32, 12, 6, 6, 6
LEAST_FIT = 0.5  # The share of the sound that a grating lobe explains, at least.
_LEAST_CORRELATION = 0.3  # Squared, of two lobes' steering vectors. Below it lies another source.
_MAIN_LOBE_RAD = 1.6  # Two directions whose phases differ by less, in RMS, lie on one lobe.
CLEARLY = 1.5  # The ratio of two residuals from which the smaller one decides.
LEAST_RESIDUAL = 0.01  # Ordinary microphones leave as much, so a smaller one decides nothing.
_STEPS = np.array(list(itertools.product((0, -1, 1), repeat=3)))


def lowest_aliased_hz(plan: AudioPlan) -> float:
    """Return the frequency below which no array of this aperture has a grating lobe."""
    return math.inf if plan.model.is_coincident else 0.5 / plan.crossing_s


def best_lobe(
    plan: AudioPlan, own: Floats, frequency_hz: float, residuals: Callable[[Floats], Floats]
) -> tuple[Floats, Floats | None]:
    """Return the direction to report, and another lobe if that fits about as well.

    The first is `own` (3,) itself, unless one of its grating lobes fits better.

    `residuals` gives the share of the sound (M,) that each of some directions (M, 3) leaves
    unexplained, and `frequency_hz` is the sound's centre.
    """
    grid, wavelength_m = plan.grid.directions, plan.model.speed / frequency_hz
    left = residuals(grid)
    minima = np.flatnonzero(left <= left[plan.grid.neighbours].min(axis=1))
    minima = minima[_are_lobes(plan, own, grid[minima], wavelength_m, _LEAST_CORRELATION / 2)]
    if not len(minima):
        return own, None
    tried, left = np.r_[own[None], grid[minima]], np.r_[0, left[minima]]
    for halvings, count in enumerate(_N_REFINED, 1):
        tried = np.r_[tried[:1], tried[1:][np.argsort(left[1:])[:count]]]
        step_rad = math.radians(plan.grid.step_deg) / 2**halvings
        moved = tried[:, None] + step_rad * _STEPS
        moved = plan.space.fold(moved / np.linalg.norm(moved, axis=2, keepdims=True))
        left = residuals(moved.reshape(-1, 3)).reshape(len(tried), -1)
        tried, left = moved[np.arange(len(tried)), left.argmin(axis=1)], left.min(axis=1)
    left = np.maximum(left, 0) + LEAST_RESIDUAL
    is_lobe = _are_lobes(plan, tried[0], tried, wavelength_m, _LEAST_CORRELATION)
    left[1:][~is_lobe[1:] | (left[1:] > 1 - LEAST_FIT)] = np.inf
    best = int(left.argmin())
    others = np.where(on_one_lobe(plan, tried[best], tried, wavelength_m), np.inf, left)
    rival = tried[others.argmin()] if others.min() < CLEARLY * left[best] else None
    return tried[best] if best else own, rival


def on_one_lobe(plan: AudioPlan, own: Floats, others: Floats, wavelength_m: float) -> Flags:
    """Return which of `others` (M, 3) lie on the main lobe of `own` (3,)."""
    paths_m = (others - own) @ plan.model.positions_m.T
    n = paths_m.shape[1]  # NumPy's `var` takes several times as long on so few values.
    variance = (paths_m * paths_m).sum(axis=1) / n - (paths_m.sum(axis=1) / n) ** 2
    return np.asarray(variance < (_MAIN_LOBE_RAD * wavelength_m / (2 * np.pi)) ** 2)


def _are_lobes(
    plan: AudioPlan, own: Floats, others: Floats, wavelength_m: float, least: float
) -> Flags:
    vectors = plan.model.vectors(np.r_[own[None], others], wavelength_m)[0]
    vectors /= np.linalg.norm(vectors, axis=0)
    is_alike = np.abs(vectors[:, 0].conj() @ vectors[:, 1:]) ** 2 > least
    return np.asarray(is_alike & ~on_one_lobe(plan, own, others, wavelength_m))
