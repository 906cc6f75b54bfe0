"""The warm-started SBL worker: a snapshot block in, gamma and its measured peaks out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sbldoa.estimation.chart import spreads_deg
from sbldoa.estimation.wideband import gamma, peaks, votes
from sbldoa.estimation.wideband.lanes import BANDS, f32
from sbldoa.estimation.wideband.layout import Layout, lay_out
from sbldoa.geometry.array import Array
from sbldoa.pipeline.plan import Plan
from sbldoa.pipeline.snapshots import Block

_MOST_PEAKS = 4
_LIVELY_WEIGHT = 0.012  # A mean weight above this takes onsets.


class Peak(NamedTuple):
    """One refined peak of gamma.

    Attributes:
        direction: A unit vector.
        std_deg, elevation_std_deg: From this block alone.
        votes: The weighted votes that it adds to those of the better peaks.
        gain: What the log-likelihood would lose without it.
        prominence: Its power over that and the noise together, from 0 to 1.
        coherence: With the highest peak, from 0 to 1.
        power: Its mean square at one microphone.
    """

    direction: list[float]
    std_deg: float
    elevation_std_deg: float
    votes: float
    gain: float
    prominence: float
    coherence: float
    power: float


class Outcome(NamedTuple):
    """A block's peaks, the sums of its weights and of their squares, and whether it has onsets."""

    peaks: list[Peak]
    weight: float = 0.0
    squared_weight: float = 0.0
    lively: bool = False
    n_microphones: int = 0
    iterations: int = 0


class Worker:
    """Keeps gamma and each band's noise from one block to the next."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.tolerance, self.max_iterations = 0.1, 4
        self._most_peaks = max(_MOST_PEAKS, (plan.settings.n_sources or 0) + 1)
        self._radius = max(0.45 * plan.beam_rad, 1.5 * math.radians(plan.grid.step_deg))
        self._microphones: tuple[int, ...] = ()
        self._layout: Layout | None = None
        self.forget()

    def forget(self) -> None:
        """Start cold."""
        self.gamma = np.zeros(len(self._plan.grid))
        self._noise = np.full((2, BANDS), 0.5, f32)

    def use(self, microphones: tuple[int, ...]) -> bool:
        """Work with these microphones. False if they cannot tell apart what the array can."""
        if microphones != self._microphones:
            plan, self._microphones, self._layout = self._plan, microphones, None
            positions_m = plan.array.positions_m[list(microphones)]
            if len(microphones) > 1 and Array(positions_m).ambiguity == plan.array.ambiguity:
                speed = plan.array.sound_speed
                self._layout = lay_out(positions_m, speed, plan.centres_hz, plan.grid)
        return self._layout is not None

    def update(self, block: Block) -> Outcome:
        layout, chart, frequency_hz = self._layout, self._plan.space.chart, block.frequency_hz
        assert layout is not None
        covariance, bands = gamma.band_covariances(block.snapshots, block.weights)
        lively = float(block.weights.sum()) > _LIVELY_WEIGHT * block.weights.size
        model = layout, covariance, bands, frequency_hz
        iterations = gamma.fit(*model, self.gamma, self._noise, self.tolerance, self.max_iterations)
        directions, mass = peaks.pooled(layout, chart, self.gamma, self._most_peaks, self._radius)
        if not len(mass):
            return Outcome([], iterations=iterations)
        reach = 0.5 * self._plan.beam_rad
        spread, fitted = peaks.refine(*model, self._noise, chart, directions, mass, reach)
        white = votes.whiten(layout, block.snapshots)
        if lively:  # Steady sources share every point, so they would pull each other together.
            votes.follow(
                layout, frequency_hz, white, block.weights, chart, reach, directions, spread
            )
        ballots, _ = votes.cast(layout, frequency_hz, white, directions)
        tallied, weight, squared_weight = votes.tally(ballots, block.weights, block.power)
        total = float(block.power.sum())
        columns = zip(
            directions.tolist(),
            spreads_deg(chart, directions, spread).tolist(),
            *tallied.tolist(),
            *fitted.tolist(),
            strict=True,
        )
        found = []
        for u, stds, support, won, share, prominence, coherence, gain in columns:
            # A source under a louder one wins few points, so its share of gamma is the measure.
            power = block.unit * max(won, total * share * min(share + 0.3, 1.0), 1e-30)
            found.append(Peak(u, stds[0], stds[1], support, gain, prominence, coherence, power))
        n_microphones = len(self._microphones)
        return Outcome(found, weight, squared_weight, lively, n_microphones, iterations)
