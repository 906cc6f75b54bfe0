"""Noise that all channels share, as from their power supply, which a flat array sees overhead."""

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Vector
from sbldoa.audio.detections import directions_of
from sbldoa.audio.plan import AudioPlan
from sbldoa.geometry.chart import dot
from sbldoa.geometry.space import PLANE
from sbldoa.jit.compiler import linked
from sbldoa.jit.records import Records

_LEAST_DEG, _MOST_DEG, _DEVIATIONS = 1.0, 6.0, 3.0  # How far from the normal it may read.
_FAINT_DB = -50.0  # Of full scale. Anything louder may well be a sound, and is only named.
_LASTING_S = 1.0  # At the time scale of speech.
_WARNING = (
    "Electrical pick-up: noise is in phase on all channels{}; check the power supply and the "
    "grounding, unless a source lies exactly on the array's axis."
)
_LEFT_OUT, _NAMED = _WARNING.format(" and is left out"), _WARNING.format(", and shows as a source")


class Axis(NamedTuple):
    """The array's normal, and the cosine from which a direction may be on it."""

    normal: Vector
    least_cosine: float


@linked
def is_near_axis(axis: Axis, found: Records) -> bool:
    """Whether any detection needs `CommonModeFilter.screen`. Those of speech do not."""
    is_near = False
    for k in range(len(found)):
        cosine = abs(dot(axis.normal, (found[k].x, found[k].y, found[k].z)))
        is_near |= (cosine >= axis.least_cosine) & (found[k].speech < 0.5)
    return is_near


class CommonModeFilter:
    def __init__(self, plan: AudioPlan) -> None:
        is_flat = plan.space.kind == PLANE and plan.model.equal_levels
        least_cosine = math.cos(math.radians(_MOST_DEG)) if is_flat else math.inf
        self.axis = Axis(plan.space.chart.normal, least_cosine)
        self._block_s = plan.block_s / plan.time_scale
        self._time_s = self._lasted_s = self._faint_until_s = 0.0

    def skip(self) -> None:
        """Note a block with no detection near the axis."""
        self._time_s, self._lasted_s = self._time_s + self._block_s, 0.0

    def screen(self, found: Records) -> tuple[Records, list[str]]:
        """Return a block's detections without the faint ones in phase, and any warning."""
        if not is_near_axis(self.axis, found):
            self.skip()
            return found, []
        self._time_s += self._block_s
        reach_deg = np.clip(_DEVIATIONS * found["elevation_std_deg"], _LEAST_DEG, _MOST_DEG)
        is_in_phase = np.abs(directions_of(found) @ self.axis.normal) > np.cos(
            np.radians(reach_deg)
        )
        is_in_phase &= found["speech"] < 0.5
        is_likely = is_in_phase & (found["log_odds"] > 0)
        if (is_in_phase & (found["power_db"] < _FAINT_DB)).any():
            self._faint_until_s = self._time_s + _LASTING_S
        if self._time_s < self._faint_until_s:  # A loud sound lends some of its power to the noise.
            return found[~is_in_phase], [_LEFT_OUT] if is_likely.any() else []
        self._lasted_s = self._lasted_s + self._block_s if is_likely.any() else 0.0
        return found, [_NAMED] if self._lasted_s > _LASTING_S else []
