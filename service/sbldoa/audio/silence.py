"""Which blocks hold only unchanged noise, and so need no search.

This is change detection by energy. The log-power of the bins is averaged in groups of several
widths, which suit anything from a tone to a broadband sound. Each group has a control chart for one
block (Shewhart) and one for a slight, lasting change (EWMA; Roberts, 1959). A steady source cannot
be told from noise by its level, so blocks are skipped only after a search has long found nothing.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from sbldoa.aliases import Floats, Indices
from sbldoa.audio.plan import AudioPlan
from sbldoa.jit.compiler import helper, kernel
from sbldoa.jit.records import Records, record_type
from sbldoa.stream.detection import MIN_LOG_ODDS

# An STFT frame is 16 ms at the time scale of speech.
_LEARNING_FRAMES = 160  # After a change. They fill the long-term analysis's window too.
_HOLD_FRAMES = 64  # After a detection, however doubtful.
_MOST_SKIPPED_FRAMES = 120  # In a row, since a new direction need not change the level.
_MEMORY_BLOCKS = 256  # Of the means and variances, so that a sound that fades in stands out.
_FALSE_ALARMS = 0.01  # A bound on the share of noise's blocks that pass a limit, for each width.
_KEPT = 0.7  # Of the moving average, in each block.
_LASTING_MARGIN = 0.7  # Deviations added to its limit, since its false alarms cost many blocks.
_FRAME_OVERLAP, _BIN_OVERLAP = 1.1, 1.9  # By these factors, Hann frames raise a mean's variance.

# `level` and `variance` are learnt; `limit` and the moving `average` are in standard deviations.
_GROUP = record_type(start=int, end=int, limit=float, level=float, variance=float, average=float)
_N_LEARNT, _TO_SEARCH, _N_SKIPPED = range(3)  # Blocks, frames and frames.


class SilenceTest(NamedTuple):
    """For one band and one set of microphones."""

    groups: Records
    counts: Indices

    @classmethod
    def of(cls, plan: AudioPlan) -> Self:
        end, width, groups = plan.last_bin + 1, 2, []
        while width < 4 * (end - plan.first_bin):
            starts = range(plan.first_bin, end, width)
            limit = math.sqrt(2 * math.log(len(starts) / _FALSE_ALARMS))
            groups += [(start, min(start + width, end), limit, 0, 0, 0) for start in starts]
            width *= 4
        return cls(np.array(groups, _GROUP), np.zeros(3, np.int64))


@kernel
def is_unchanged(test: SilenceTest, power: Floats, unit: float, n_sensors: int) -> bool:
    """Take a block's `power` (frames, bins) and its `unit`. Returns whether it may be skipped."""
    n_frames, counts = len(power), test.counts
    has_risen, has_changed = _update_charts(test, _summed_logs(power, unit), n_frames, n_sensors)
    if has_changed:
        counts[_N_LEARNT] = 0
    is_due = counts[_TO_SEARCH] > 0 or counts[_N_SKIPPED] >= _MOST_SKIPPED_FRAMES
    is_skipped = counts[_N_LEARNT] * n_frames > _LEARNING_FRAMES and not (has_risen or is_due)
    counts[_TO_SEARCH] -= n_frames
    counts[_N_SKIPPED] = (counts[_N_SKIPPED] + n_frames) * is_skipped
    return bool(is_skipped)


@helper
def note_detections(test: SilenceTest, found: Records) -> None:
    """Keep searching for a while if any of them may be a source."""
    for k in range(len(found)):
        if max(found[k].log_odds, found[k].presence) > MIN_LOG_ODDS:
            test.counts[_TO_SEARCH] = _HOLD_FRAMES


@kernel
def _summed_logs(power: Floats, unit: float) -> Floats:
    """Return the cumulative sum (bins + 1,) of the logarithm of each bin's mean power."""
    sums, log_unit = np.zeros(power.shape[1] + 1), math.log(unit / len(power))
    for t in range(len(power)):
        for b in range(power.shape[1]):
            sums[b + 1] += power[t, b]
    for b in range(power.shape[1]):
        sums[b + 1] = sums[b] + math.log(np.float32(sums[b + 1] + 1e-20)) + log_unit
    return sums


@helper
def _update_charts(
    test: SilenceTest, sums: Floats, n_frames: int, n_sensors: int
) -> tuple[bool, bool]:
    """Return whether any group is high in this block, and whether any has changed for longer."""
    n_learnt, has_risen, has_changed = test.counts[_N_LEARNT], False, False
    test.counts[_N_LEARNT], rate = n_learnt + 1, 1 / (1 + min(n_learnt, _MEMORY_BLOCKS))
    for index in range(len(test.groups)):
        group = test.groups[index]
        width = group.end - group.start
        change = (sums[group.end] - sums[group.start]) / width - group.level
        # Steady noise varies most if all microphones share it, and least if each has its own.
        variance = most = _FRAME_OVERLAP * min(1.0, _BIN_OVERLAP / width) / n_frames
        if n_learnt * n_frames >= _LEARNING_FRAMES:
            variance = min(max(group.variance, 0.7 * most / n_sensors), most)
        score = change * math.sqrt((1 - rate) / variance)
        group.average = _KEPT * group.average * (n_learnt > 0) + math.sqrt(1 - _KEPT**2) * score
        has_risen |= score > group.limit
        has_changed |= abs(group.average) > group.limit + _LASTING_MARGIN
        group.level += rate * change
        group.variance = (1 - rate) * (group.variance + rate * change * change)
    return has_risen, has_changed
