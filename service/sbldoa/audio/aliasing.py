"""Checks each detection of a narrow, high sound against its grating lobes.

It moves to a lobe that fits clearly better. If several fit as well, the one that has lately held a
source is taken; without one, the error bars cover both and a warning says why.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.audio.detections import directions_of
from sbldoa.audio.lobes import (
    CLEARLY,
    LEAST_FIT,
    LEAST_RESIDUAL,
    best_lobe,
    lowest_aliased_hz,
    on_one_lobe,
)
from sbldoa.audio.narrow_sounds import (
    MEMORY_S,
    Lobes,
    band_matches,
    find_searches,
    is_unmistakable,
    remember,
)
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.worker import SblResult
from sbldoa.bayes.wideband.steering import BandSteering
from sbldoa.dsp.batched import BANDS
from sbldoa.geometry.directions import turn_deg
from sbldoa.geometry.sectors import in_sector
from sbldoa.jit.records import Record, Records
from sbldoa.stream.detection import SURE_LOG_ODDS

_WARNING = (
    "Spatial aliasing: a narrow sound above {:.3g} kHz fits several directions about equally, so "
    "its direction may be wrong; include lower frequencies, or use microphones closer together."
)
_NOISE_DISCOUNT = 0.6  # Of incoherent sound. The rest stands for the bias that echoes cause.
_N_SURE, _N_SOUNDS = 8, 4  # So many directions and blocks are kept.


@dataclass
class _Sound:
    """A narrow sound in one block: the bands' covariances, frequencies and weights."""

    time_s: float
    steering: BandSteering
    covariance: Floats
    frequency_hz: Floats
    weights: Floats

    @cached_property
    def _noise(self) -> float:
        """The share of the sound that no vector explains, and so tells no lobe from another."""
        used = self.weights > 0.01 * self.weights.max()
        matrices = (self.covariance[0] + 1j * self.covariance[1])[:, :, used].T
        highest = np.linalg.eigvalsh(matrices)[:, -1] / matrices.shape[1]
        return float(self.weights[used] @ (1 - highest) / self.weights.sum())

    def residuals(self, directions: Floats) -> Floats:
        directions = np.ascontiguousarray(directions)
        matches = band_matches(self.steering, self.covariance, self.frequency_hz, directions)
        left = 1 - matches @ self.weights / self.weights.sum()
        return np.asarray(left - _NOISE_DISCOUNT * self._noise, float)


class _Choice(NamedTuple):
    """A search that moved a detection from `own` to `best`, or left a `rival` to it."""

    time_s: float
    wavelength_m: float
    own: Floats
    best: Floats
    rival: Floats | None


class AliasResolver:
    """Remembers where sources lately were beyond doubt, by a wide spectrum or by a search."""

    def __init__(self, plan: AudioPlan) -> None:
        self._plan, self._lowest_hz = plan, lowest_aliased_hz(plan)
        self._time_s, self._block_s = 0.0, plan.block_s / plan.time_scale
        self._sure = np.zeros((_N_SURE, 5))  # As `narrow_sounds` describes.
        self._sounds = deque[_Sound](maxlen=_N_SOUNDS)
        self._choices = deque[_Choice](maxlen=2 * _N_SURE)
        self._doubt: _Choice | None = None  # One of the last block that left a rival.

    @property
    def lobes(self) -> Lobes:
        return Lobes(self._sure, self._lowest_hz)

    @property
    def has_choices(self) -> bool:
        """Whether recent searches apply to the next block, so that it needs `resolve`."""
        return bool(self._choices) and self._choices[-1].time_s >= self.next_time_s - MEMORY_S

    @property
    def next_time_s(self) -> float:
        return self._time_s + self._block_s

    def skip(self) -> list[str]:
        """Note a block whose detections need no search. Returns any warning."""
        doubt, self._doubt, self._time_s = self._doubt, None, self.next_time_s
        return self._warnings(doubt)

    def resolve(
        self, found: Records, steering: BandSteering, result: SblResult, frequency_hz: Floats
    ) -> tuple[Records, list[str]]:
        """Return the detections, corrected, and any warning. `frequency_hz` is each band's."""
        doubt, self._doubt, self._time_s = self._doubt, None, self.next_time_s
        if len(found):
            found = self._corrected(found, steering, result, frequency_hz)
        return found, self._warnings(doubt)

    def _warnings(self, doubt: _Choice | None) -> list[str]:
        if doubt is None:
            return []
        # The warning waits a block, which often decides, as when the last held a call's start.
        sure = self._sure[self._sure[:, 3] > self._time_s, :3]
        lobes = (lobe for lobe in (doubt.best, doubt.rival) if lobe is not None)
        if any(on_one_lobe(self._plan, lobe, sure, doubt.wavelength_m).any() for lobe in lobes):
            return []
        return [_WARNING.format(self._lowest_hz / 1000)]

    def _corrected(
        self, found: Records, steering: BandSteering, result: SblResult, frequency_hz: Floats
    ) -> Records:
        block = steering, result.covariance, frequency_hz
        state = self._sure, self._time_s, self._lowest_hz
        searches = find_searches(*block, result.bands, found, *state)
        while self._choices and self._choices[0].time_s < self._time_s - MEMORY_S:
            self._choices.popleft()
        if not (len(searches) or self._choices):
            return found
        is_kept = np.ones(len(found), bool)
        for k, detection in enumerate(found):
            directions = directions_of(found)
            if len(searches) and (centre_hz := float(searches[k, BANDS])):
                sound = _Sound(self._time_s, *block, searches[k, :BANDS])
                choice = self._chosen(directions[k], sound, centre_hz)
                is_sound = is_unmistakable(result.covariance, result.bands, sound.weights)
            elif (earlier := self._recalled(directions[k])) is not None:
                choice, is_sound = earlier, False
            else:
                continue
            _, wavelength_m, _, best, rival = choice
            is_same = on_one_lobe(self._plan, best, directions, wavelength_m) & is_kept
            if not is_same[k] and is_same.any():
                same, is_kept[k] = found[is_same.argmax()], False
                for name in "log_odds", "presence":
                    same[name] = max(same[name], detection[name])
                detection = same
            elif not is_same[k]:
                self._move(detection, best)
            if rival is not None:
                self._widen(detection, rival)
                # Beside a sure source, a doubtful detection is more often its echo than a call.
                # Alone, it may be doubtful only because its lobes share the evidence.
                least = -math.inf if is_sound else 0.0
                if self._sure[:, 3].max() > self._time_s:
                    least = SURE_LOG_ODDS
                if detection["log_odds"] > least and not detection["ignored"]:
                    self._doubt = choice
        return found[is_kept]

    def _chosen(self, own: Floats, sound: _Sound, centre_hz: float) -> _Choice:
        plan, wavelength_m = self._plan, self._plan.model.speed / centre_hz
        choice = _Choice(self._time_s, wavelength_m, own, *self._best_lobe(own, sound, centre_hz))
        if choice.rival is not None or not on_one_lobe(plan, own, choice.best[None], wavelength_m):
            self._choices.append(choice)
        return choice

    def _recalled(self, own: Floats) -> _Choice | None:
        """The network reports a candidate for a while after its sound, when no search can tell."""
        sure = self._sure[self._sure[:, 3] > self._time_s, :3]
        for choice in reversed(self._choices):
            is_near = on_one_lobe(self._plan, own, choice.own[None], choice.wavelength_m)
            if is_near[0]:
                is_sure = on_one_lobe(self._plan, own, sure, choice.wavelength_m).any()
                return None if is_sure else choice
        return None

    def _best_lobe(
        self, own: Floats, sound: _Sound, centre_hz: float
    ) -> tuple[Floats, Floats | None]:
        """Return the best of a direction's lobes, and another if that may be the true one."""
        plan, wavelength_m = self._plan, self._plan.model.speed / centre_hz
        best, rival = best_lobe(plan, own, centre_hz, sound.residuals)
        if rival is not None:  # A sweep's grating lobes move from block to block.
            sounds = [sound] + [
                past
                for past in self._sounds
                if past.steering is sound.steering
                and 0 < self._time_s - past.time_s < MEMORY_S
                and past.residuals(np.array([best, rival])).min() < 1 - LEAST_FIT
            ]

            def residuals(directions: Floats) -> Floats:
                totals = [each.weights.sum() for each in sounds]
                return np.average([each.residuals(directions) for each in sounds], 0, totals)

            if len(sounds) > 1:
                best, rival = best_lobe(plan, best, centre_hz, residuals)
        if not self._sounds or self._sounds[-1].time_s < sound.time_s:
            self._sounds.append(sound)
        if rival is None:
            if sound.residuals(best[None])[0] < 1 - LEAST_FIT:
                remember(self._sure, best[0], best[1], best[2], self._time_s, False)
            return best, None
        sure = self._sure[self._sure[:, 3] > self._time_s, :3]
        left = sound.residuals(np.r_[best[None], sure]) + LEAST_RESIDUAL
        if on_one_lobe(plan, best, sure, wavelength_m).any():
            return best, None
        if len(sure) and left[1:].min() < CLEARLY * left[0]:
            return sure[left[1:].argmin()].copy(), None
        return best, rival

    def _move(self, detection: Record, direction: Floats) -> None:
        plan, angles = self._plan, self._plan.space.angles(direction.tolist())
        for name, angle in zip(
            ("azimuth_deg", "elevation_deg", "broadside_deg"), angles, strict=True
        ):
            detection[name] = math.nan if angle is None else angle
        detection["x"], detection["y"], detection["z"] = direction
        is_unwanted = bool(plan.settings.speech_only) and detection["speech"] < 0.5
        is_masked = any(in_sector(angles[0], *sector) for sector in plan.ignored_sectors)
        detection["ignored"] = is_unwanted or is_masked

    def _widen(self, detection: Record, rival: Floats) -> None:
        """Make two deviations reach the rival. No averaging removes that error."""
        azimuth_deg, elevation_deg, _ = self._plan.space.angles(rival.tolist())
        turn, rise = turn_deg(azimuth_deg, detection["azimuth_deg"]), elevation_deg or 0
        for name, apart in (
            ("std_deg", turn),
            ("elevation_std_deg", rise - detection["elevation_deg"]),
        ):
            detection[name] = math.hypot(detection[name], apart / 2)
        detection["bias"] = 1.0
