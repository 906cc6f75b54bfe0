"""The heading of an array that turns, between and after the values that were given."""

import math
from collections import deque

import numpy as np

from sbldoa.errors import number
from sbldoa.tracking.turning import Turn

_MOST_KEPT = 4096  # Values that wait for their block.
_MAX_AHEAD_S = 0.5  # A heading is extrapolated for at most this long, at the time scale of speech.


def checked_heading_deg(heading_deg: object) -> float:
    return number("heading_deg", heading_deg, -1e9, 1e9)


class Headings:
    """Headings by sample. From one to the next, the array turns evenly and the shorter way."""

    def __init__(self, sample_rate: float, time_scale: float) -> None:
        self._max_ahead = _MAX_AHEAD_S * time_scale * sample_rate
        self._given: deque[tuple[int, float]] = deque(maxlen=_MOST_KEPT)  # Unwrapped, in degrees.
        self._last_deg: tuple[float, float] | None = None  # At the last block's middle and end.

    def __bool__(self) -> bool:
        """Whether a heading has been given."""
        return bool(self._given)

    def add(self, n_samples: int, heading_deg: float) -> None:
        """Note the heading after `n_samples`. It replaces any given for that time or later."""
        heading_deg = checked_heading_deg(heading_deg)
        if self._given:
            heading_deg = self._given[-1][1] + math.remainder(heading_deg - self._given[-1][1], 360)
        while self._given and self._given[-1][0] >= n_samples:
            self._given.pop()
        self._given.append((n_samples, heading_deg))

    def turn(self, start: int, end: int) -> Turn | None:
        """Return the turn of the next block, or None if no heading has been given."""
        if not self._given:
            return None
        while len(self._given) > 3 and self._given[1][0] <= start:
            self._given.popleft()
        start_deg, middle_deg, end_deg = map(self._at, (start, (start + end) / 2, end))
        last_deg, self._last_deg = self._last_deg or (start_deg, start_deg), (middle_deg, end_deg)
        sweep_deg, jump_deg = abs(end_deg - start_deg), abs(start_deg - last_deg[1])
        return Turn(*last_deg, middle_deg, end_deg, sweep_deg, jump_deg)

    def _at(self, sample: float) -> float:
        """A heading that is sent after its audio comes too late for it, so a turn is extrapolated.

        That needs two steps the same way, and lasts only while the next value may be on its way.
        """
        samples, headings_deg = np.array(self._given).T
        if sample <= samples[-1] or len(samples) < 3:
            return float(np.interp(sample, samples, headings_deg))
        steps, ahead = np.diff(samples[-3:]), sample - samples[-1]
        rate = np.median([0, *np.diff(headings_deg[-3:]) / steps])
        is_due = ahead <= min(3 * steps.max(), self._max_ahead)
        return float(headings_deg[-1] + rate * ahead * is_due)
