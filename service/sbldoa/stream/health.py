"""The state of each microphone in one block of samples."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.jit.compiler import helper, linked

SILENT_DB = -200.0
_DEAD = 10 ** (-35 / 20)  # Of the median microphone's RMS.
_RANGE = 1e-100, 1e100  # Of the RMS. Below it a channel is silent, and above it invalid.
# A flat top counts as clipping only after a step this large, unlike a crest; and of the peak.
_CORNER, _CORNER_SHARE = 5e-4, 0.005
_TRANSIENT = 4.0  # Times the RMS. A clap's peaks are this high, and too brief for flat tops.
# The rows of a block's figures. The RMS is -1 if it is not finite, and a channel with the samples
# of an earlier one has that one's number, counted from 1.
MEAN, _RMS, _CLIPPED, _COPIED, _TENTHS_DB = range(5)
_FAULTS = {
    "dead": "silent and left out; check the wiring and the channel map",
    "invalid": "holding NaN or infinite samples and left out; check the sender's sample format",
    "clipping": "clipping; lower the gain",
    "static": "holding static that the others do not hear, and left out; check the wiring",
    "duplicate": "a copy of another channel; check the channel map and that the input is raw",
}


class Health(NamedTuple):
    """`usable` lists the microphones to analyse, `offsets` their means, `rms` the largest.

    `copies` pairs each microphone with a later one that has the very same samples.
    """

    states: list[str]
    levels_db: list[float]
    warnings: list[str]
    usable: tuple[int, ...]
    offsets: Floats
    rms: float
    copies: tuple[tuple[int, int], ...] = ()


def named_channels(channels: list[int]) -> str:
    """Return "Channel 1 is" or "Channels 1, 2 are"."""
    subject = "Channels {} are" if len(channels) > 1 else "Channel {} is"
    return subject.format(", ".join(map(str, channels)))


def left_out(health: Health, sensors: set[int], state: str, channels: list[int]) -> Health:
    """Return the health with these sensors in a faulty state, and no longer usable."""
    subject = named_channels([channels[i] for i in sorted(sensors)])
    return health._replace(
        states=[state if i in sensors else own for i, own in enumerate(health.states)],
        usable=tuple(i for i in health.usable if i not in sensors),
        warnings=[*health.warnings, f"{subject} {_FAULTS[state]}."],
    )


def channel_health(
    samples: Floats, start: int, end: int, channels: list[int], equal_levels: bool = True
) -> Health:
    """Check samples[:, start:end] (microphones, samples). `channels` names them in warnings.

    Without `equal_levels`, a channel may well be silent or equal another, as in ambisonics.
    """
    figures = measure(samples, start, end)
    if loudest := healthy_rms(figures, math.inf):
        return all_healthy(figures, loudest)
    (_, rms, clipped, copied, _), levels = figures.tolist(), _levels_db(figures)
    live = sorted(value for value in rms if value > _RANGE[0])
    least = live[len(live) // 2] * _DEAD if live else -0.5
    if not equal_levels:
        least, copied = (
            -0.5,
            copied if sum(map(bool, copied)) == len(rms) - 1 > 1 else [0] * len(rms),
        )
    states = ["ok"] * len(rms)
    for i, value in enumerate(rms):
        if value < least:
            states[i] = "invalid" if value < 0 else "dead"
        elif live and (copied[i] or clipped[i]):
            states[i] = "duplicate" if copied[i] else "clipping"
    warnings = []
    for state, fault in _FAULTS.items():
        if state in states:
            named = [c for c, own in zip(channels, states, strict=True) if own == state]
            warnings.append(f"{named_channels(named)} {fault}.")
    usable = tuple(i for i, value in enumerate(rms) if value >= least) if live else ()
    if "duplicate" in states and states.count("duplicate") == len(usable) - 1:
        usable = ()
        warnings.append("All channels are identical, so they hold no direction.")
    copies = tuple((int(copied[i]) - 1, i) for i in usable if copied[i])
    return Health(
        states, levels, warnings, usable, figures[MEAN], live[-1] if live else 0.0, copies
    )


def all_healthy(figures: Floats, rms: float) -> Health:
    """Return the health of a block for which `healthy_rms` has given this `rms`."""
    n = figures.shape[1]
    return Health(["ok"] * n, _levels_db(figures), [], tuple(range(n)), figures[MEAN], rms)


def _levels_db(figures: Floats) -> list[float]:
    return [tenths / 10 for tenths in figures[_TENTHS_DB].tolist()]


@linked
def healthy_rms(figures: Floats, most_spread_db: float) -> float:
    """Return the largest RMS, or 0 at any sign of a fault or if the levels differ by more."""
    low = high = n_faults = 0
    for i in range(figures.shape[1]):
        low = i if figures[_RMS, i] < figures[_RMS, low] else low
        high = i if figures[_RMS, i] > figures[_RMS, high] else high
        n_faults += (figures[_CLIPPED, i] > 0) | (figures[_COPIED, i] > 0)
    is_live = figures[_RMS, low] > max(_DEAD * figures[_RMS, high], _RANGE[0])
    is_even = figures[_TENTHS_DB, high] - figures[_TENTHS_DB, low] < 10 * most_spread_db
    return float(figures[_RMS, high]) if is_live & is_even & (n_faults == 0) else 0.0


@helper
def _is_clipped(x: Floats, mean: float, rms: float, at_full_scale: int) -> bool:
    """Return whether the samples have flat tops, at full scale or at any other limit."""
    low = high = x[0]
    for t in range(len(x)):
        low, high = min(low, x[t]), max(high, x[t])
    peak, flat, at_limit = max(high - mean, mean - low), 0, 0
    corner = max(_CORNER, _CORNER_SHARE * peak)
    for t in range(2, len(x) - 2):
        size = abs(x[t] - mean)
        if size > 0.01 and (x[t] == low or x[t] == high) and size > 0.5 * peak:
            at_limit += size > _TRANSIENT * rms
            flat += abs(x[t] - x[t - 2]) > corner and x[t] == x[t + 1] and x[t] == x[t + 2]
    return flat > 2 or at_limit > 3 or (at_full_scale > 3 and peak < 2)


@linked
def measure(samples: Floats, start: int, end: int) -> Floats:
    """Return the figures (5, microphones) of samples[:, start:end]."""
    figures = np.zeros((5, len(samples)))
    for i in range(len(samples)):
        x = samples[i][start:end]
        first, total, squares = x[0], 0.0, 0.0
        repeats = at_full_scale = 0
        for t in range(len(x)):
            total += x[t] - first
            squares += (x[t] - first) ** 2
        variance = squares / len(x) - (total / len(x)) ** 2
        if not variance < _RANGE[1] ** 2:
            figures[_RMS, i], figures[_TENTHS_DB, i] = -1.0, 10 * SILENT_DB
            continue
        figures[MEAN, i], figures[_RMS, i] = first + total / len(x), math.sqrt(max(variance, 0.0))
        figures[_TENTHS_DB, i] = max(np.rint(200 * math.log10(figures[_RMS, i])), 10 * SILENT_DB)
        mean, least = figures[MEAN, i], max(0.01, 0.8 * figures[_RMS, i])
        for t in range(len(x) - 2):
            is_flat = (x[t] == x[t + 2]) | (abs(x[t] - mean) > _TRANSIENT * least)
            repeats += (x[t] == x[t + 1]) & is_flat & (abs(x[t] - mean) > least)
            at_full_scale += (abs(x[t]) > 0.9999) & (abs(x[t]) <= 1.0)
        if repeats or at_full_scale > 3:
            figures[_CLIPPED, i] = _is_clipped(x, mean, figures[_RMS, i], at_full_scale)
        for j in range(i):
            if abs(figures[_RMS, j] - figures[_RMS, i]) <= 1e-9 * figures[_RMS, i]:
                differences = 0
                for t in range(len(x)):
                    differences += x[t] != samples[j, start + t]
                if differences == 0:
                    figures[_COPIED, i] = j + 1
    return figures
