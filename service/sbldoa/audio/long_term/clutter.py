"""Which directions stand out from the background, as in a radar's CFAR detector.

An uneven din has many peaks, and the likelihood supports each of them. So a source must stand over
the other peaks, in its evidence and in its share of the sound. The evidence alone would favour a
peak that has a few quiet bands to itself.
"""

import numpy as np

from sbldoa.aliases import Flags, Floats
from sbldoa.audio.long_term.history import Window
from sbldoa.audio.long_term.offgrid import Solution
from sbldoa.audio.long_term.selection import MIN_EVIDENCE

DOMINANT, _UNMISTAKABLE = 0.5, 0.8  # Of `dominance`. With the second, a direction is never clutter.
_LEAST_EVIDENCE = 2.5 * MIN_EVIDENCE  # Of a source. A direction with less only improves the model.
_MIN_SHARE = 0.08  # Of the mean band, for a source that dominates none.
# The least ratios of evidence, from the weakest source to the strongest peak that is none.
_GAP_OF_ONE, _GAP_OF_SEVERAL = (2.0, 6.0), 8.0
_GAP_OVER_AVERAGED = 30.0  # Within that range, over the share of the snapshots that is effective.
_HYSTERESIS = 0.6  # Of those bars, for what has been a source before.
_COMPRESSION = 0.75  # The exponent of a band's power in its weight, lest a rumble has it all.
_FAINT_SHARE = 0.13  # Of the sound. A direction with less may be a peak of a din.
_CLEAR_LEAD = 2.0  # A share this far over that and over all others needs no gap in the evidence.
_DIN_EVIDENCE = 200.0  # Of faint directions together. What a room's reflections leave is less.
_OVER_DIN = 1.6  # The least ratio of a source's share to that of a din's strongest peak.
_DIN_HYSTERESIS = 0.8  # Of the bars in a din, for what has been a source before.
_CONCENTRATED = 0.35  # A direction's share over its dominance. A source's reflections have more.
# In this range of `averaged` the background is neither reverberation nor even, though a small array
# may resolve only a peak or two. One has less than this dominance, and two less than twice as much.
_UNEVEN, _PEAK_DOMINANCE = (0.1, 0.6), 0.15


class Clutter:
    """Of one solution with K directions.

    Attributes:
        dominance: Each one's share of itself plus the noise, in its own bands (K,).
        averaged: How far the residual averages out, from 0 to 1. That of noise and of an even din
            does, and that of echoes does not.
    """

    def __init__(self, window: Window, solution: Solution) -> None:
        self._solution, power = solution, solution.model.power
        own, noise = power[:, 2:], power[:, :2].sum(axis=1, keepdims=True)
        self.dominance: Floats = (own * own / (own + noise)).sum(axis=0) / own.sum(axis=0)
        self.averaged = float(np.median(solution.n_snapshots / window.n_snapshots))
        self._log_floor, self._shares = window.log_floor, own / power.sum(axis=1, keepdims=True)
        weights = np.exp(_COMPRESSION * (self._log_floor - self._log_floor.max()))
        self._share = weights @ self._shares / weights.sum()
        self._is_unmistakable = self.dominance > _UNMISTAKABLE
        self._is_faint = (self._share < _FAINT_SHARE) & ~self._is_unmistakable

    def are_sources(
        self, lasts: Flags, is_original: Flags, was_source: Flags, is_detected: Flags
    ) -> Flags:
        """`is_original` is False for a copy of another, and `is_detected` is the network's view."""
        margin = np.where(was_source, _HYSTERESIS, 1.0)
        is_strong = self._solution.model.power[:, 2:].mean(axis=0) > margin * _MIN_SHARE
        is_strong |= self.dominance > DOMINANT
        is_over = self._over_gap(is_original & ~is_detected, margin)
        if _UNEVEN[0] < self.averaged < _UNEVEN[1]:
            is_over &= self.dominance > _PEAK_DOMINANCE * min(is_over.sum(), 2)
        second = np.sort(np.r_[0, 0, self._share[lasts & is_original]])[-2]
        is_over |= self._share > _CLEAR_LEAD * max(_FAINT_SHARE, second)
        stands_out = is_strong & (is_detected | is_over)

        evidence = self._din_evidence(lasts, is_original)
        peak = self._share[lasts & is_original & ~stands_out].max(initial=0)
        least = max(_FAINT_SHARE, _OVER_DIN * peak) * np.where(was_source, _DIN_HYSTERESIS, 1.0)
        stands_out &= (evidence.sum() - evidence < _DIN_EVIDENCE) | (self._share > least)
        is_supported = lasts & is_original & (self._solution.evidence > _LEAST_EVIDENCE)
        return np.asarray(is_supported & (stands_out | self._is_unmistakable))

    def din_power(self, lasts: Flags, is_original: Flags) -> float:
        """Return the power of an uneven din, summed over one point of each band, or 0 if none."""
        evidence = self._din_evidence(lasts, is_original)
        if evidence.sum() - evidence.max() < _DIN_EVIDENCE:
            return 0.0
        return float(np.exp(self._log_floor) @ (1 - self._shares[:, ~self._is_faint].sum(axis=1)))

    def _din_evidence(self, lasts: Flags, is_original: Flags) -> Floats:
        """Return the evidence of each direction that may be a din's peak, and else 0.

        A din has more directions than the model, so its residual does not average out. A copy
        counts only if it has few bands, since any two hums of one pitch are coherent.
        """
        is_concentrated = self._share < _CONCENTRATED * self.dominance
        is_peak = lasts & self._is_faint & (is_original | is_concentrated)
        return np.asarray(self._solution.evidence * is_peak * (self.averaged < _UNEVEN[1]))

    def _over_gap(self, is_ranked: Flags, margin: Floats) -> Flags:
        """Return which of some directions lie above the last wide gap in their evidence."""
        evidence, ranked = self._solution.evidence, np.flatnonzero(is_ranked)
        ranked = ranked[np.argsort(-evidence[ranked])]
        rest = evidence.min() if self._solution.is_full else MIN_EVIDENCE
        gaps = evidence[ranked] / np.r_[evidence[ranked[1:]], rest][: len(ranked)]
        least = np.full(len(ranked), _GAP_OF_SEVERAL)
        least[:1] = np.clip(_GAP_OVER_AVERAGED * self.averaged, *_GAP_OF_ONE)
        count = np.flatnonzero(gaps > margin[ranked] * least).max(initial=-1) + 1
        return np.isin(np.arange(len(evidence)), ranked[:count])
