"""Finds the channels that hold noise of their own instead of the sound.

From one STFT frame to a later one, a bin's phase advances alike at every microphone that hears the
same sound, wherever it is and whatever its response. A channel's score is its mean agreement with
the others' advances, which is 0 for static.
"""

import math

import numpy as np

from sbldoa.aliases import Complexes, Flags, Floats
from sbldoa.audio.plan import AudioPlan
from sbldoa.geometry.array import model_of
from sbldoa.jit.compiler import kernel
from sbldoa.stream.health import Health, left_out

_BINS = 80  # At most, spread over the band.
_START_FRAMES, _INTERVAL_FRAMES = 32, 96  # Each block is scored at first, and then one in so many.
_STEP_DB = 4.0  # A rise in the spread of the channels' levels that starts the scores anew.
_MEMORY = 0.85  # For each scored block.
_LEAST_SIGNIFICANCE = 7.0  # Of the sound channels' score, in standard deviations of that of noise.
_UNRELATED, _RELATED = 0.25, 0.4  # Of that score. Noise 4 dB over the sound gives the first.
_LOUDER = 4.0  # In power.
_OUTLYING = 1.5  # A microphone whose neighbour is this many times as far as is usual.


class StaticDetector:
    """A channel keeps its state while there is no sound to judge it by."""

    def __init__(self, plan: AudioPlan) -> None:
        model, n = model_of(plan.array), plan.array.n_sensors
        stride = math.ceil((plan.last_bin + 1 - plan.first_bin) / _BINS)
        self._band = plan.first_bin, plan.last_bin + 1, stride
        apart_m = np.linalg.norm(model.positions_m[:, None] - model.positions_m, axis=2)
        nearest_m = np.sort(apart_m, axis=1)[:, 1]
        # The others may share little with the rest for good reasons, so only loud noise counts.
        self._is_typical = model.equal_levels & (nearest_m <= _OUTLYING * np.median(nearest_m))
        self._static: set[int] = set()
        self._sensors: tuple[int, ...] = ()
        self._sums: Floats = np.zeros((2, n))
        self._variance = 0.0
        self._n_frames = self._due = 0
        # Between the channels' levels: the recent highest, and the highest with no fault.
        self._spread_db = self._sound_spread_db = 0.0

    def most_spread_db(self, n_frames: int) -> float:
        """Return how far the next block's levels may differ for `screen` to leave it alone."""
        is_due = self._static or self._n_frames + n_frames >= self._due
        return 0.0 if is_due else self._spread_db + _STEP_DB - 0.01  # Less, to allow for rounding.

    def screen(
        self, health: Health, values: Complexes, scales: Floats, channels: list[int]
    ) -> Health:
        """Return the health with static left out. `values` and `scales` are as in `Spectra`."""
        self._n_frames += values.shape[1]
        spread_db = max(health.levels_db) - min(health.levels_db)
        if spread_db > self._spread_db + _STEP_DB:  # Static may just have begun.
            self._sensors, self._due, self._n_frames = (), 0, 0
        self._spread_db = max(spread_db, self._spread_db - _STEP_DB / 32)
        if self._n_frames >= self._due and len(values) > 2 and values.shape[1] > 1:
            is_settled = self._update(health.usable, values, scales, spread_db)
            if is_settled and self._n_frames >= _START_FRAMES:
                self._due = self._n_frames + _INTERVAL_FRAMES
        if self._static and (static := self._static.intersection(health.usable)):
            return left_out(health, static, "static", channels)
        return health

    def _update(
        self, sensors: tuple[int, ...], values: Complexes, scales: Floats, spread_db: float
    ) -> bool:
        """Score a block. Returns whether nothing suggests a fault."""
        if sensors != self._sensors:
            self._sensors, self._sums, self._variance = sensors, np.zeros((2, len(sensors))), 0.0
        sums, variance = _agreement(values, scales, *self._band)
        self._sums = _MEMORY * self._sums + sums
        self._variance = _MEMORY**2 * self._variance + variance
        scores = sorted(sums[0].tolist())
        has_sound = scores[-2] > _LEAST_SIGNIFICANCE / 2 * math.sqrt(variance)
        if has_sound and not self._static and scores[0] > _RELATED * scores[-2]:
            self._sound_spread_db = max(self._sound_spread_db, spread_db)
            return True
        is_static, is_sound = self._judge(self._sums, self._variance)
        now_static, now_sound = self._judge(sums, variance)  # The new block overrules the past.
        numbers = np.array(sensors)
        self._static |= set(numbers[now_static | (is_static & ~now_sound)].tolist())
        self._static -= set(numbers[now_sound | (is_sound & ~now_static)].tolist())
        if (now_static & ~is_static).any() or (now_sound & is_static).any():
            self._sums, self._variance = sums, variance
        # While the levels differ more than a sound has shown to be right, none must be missed.
        return not (self._static or has_sound or spread_db > self._sound_spread_db + 2 * _STEP_DB)

    def _judge(self, sums: Floats, variance: float) -> tuple[Flags, Flags]:
        """Return which channels are clearly static, and which clearly are not."""
        (scores, power), std = sums, math.sqrt(variance)
        ranked = np.sort(scores)
        is_loud = power > _LOUDER * power[scores.argmax()]
        usual = np.where(is_loud, ranked[-2], ranked[len(ranked) // 2])
        has_sound = usual > _LEAST_SIGNIFICANCE * std
        may_be_static = is_loud | self._is_typical[list(self._sensors)]
        return (
            has_sound & may_be_static & (scores + std < _UNRELATED * usual),
            has_sound & (scores - std > _RELATED * usual),
        )


@kernel
def _agreement(
    values: Complexes, scales: Floats, first: int, end: int, stride: int
) -> tuple[Floats, float]:
    """Return the channels' scores and powers (2, N), and the variance of a score of noise."""
    n, n_frames, _ = values.shape
    lag = min(2, n_frames - 1)  # Frames that overlap share their noise.
    n_bins = (end - first + stride - 1) // stride
    advances, sums = np.empty((n, 2, n_bins), np.float32), np.zeros((2, n))
    for t in range(n_frames - lag):
        total = np.zeros((2, n_bins), np.float32)
        for i in range(n):
            for b in range(n_bins):
                at = np.uint64(first + b * stride)
                product = values[i, t + lag, at] * np.conj(values[i, t, at])
                advances[i, 0, b], advances[i, 1, b] = product.real, product.imag
            power = np.float32(0)
            for b in range(n_bins):
                size = np.sqrt(advances[i, 0, b] ** 2 + advances[i, 1, b] ** 2)
                power += size
                for part in range(2):
                    advances[i, part, b] /= size + np.float32(1e-18)
                    total[part, b] += advances[i, part, b]
            sums[1, i] += power / scales[i] ** 2
        for i in range(n):
            score = np.float32(0)
            for part in range(2):
                for b in range(n_bins):
                    score += advances[i, part, b] * (total[part, b] - advances[i, part, b])
            sums[0, i] += score / (n - 1)
    return sums, (n_frames - lag) * n_bins * (0.7 if stride > 1 else 1.0) / (n - 1)
