"""Which of a block's detections are of a narrow, high sound, and so may lie on a grating lobe.

`sure` (S, 5) holds directions that have held a source beyond doubt: a unit vector, the time until
which it counts, and the time until which it counts as broadband.
"""

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.bayes.wideband.steering import BandSteering, steer
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.geometry.chart import row
from sbldoa.jit.compiler import helper, kernel, linked
from sbldoa.jit.records import Records
from sbldoa.jit.simd import BAND_GROUPS
from sbldoa.stream.detection import MIN_LOG_ODDS, SURE_LOG_ODDS

MEMORY_S = 3.0  # How long a direction stays sure.
# A sound is narrow if this share of it lies within this share of its centre frequency.
_NARROW_SHARE, _NARROW_WIDTH = 0.75, 0.15
_UNMATCHED_SHARE = (
    0.02  # Of a band's weight, which it keeps since a sweep soon leaves a false lobe.
)
_TIED_MATCH = 0.1  # A band belongs to each detection whose match is this near to the best.
_LEAST_OWN_SHARE = 0.2  # With less of its weight in such bands, it is judged by all bands.
_LEAST_COHERENCE, _SURE_COHERENCE = 0.15, 0.6  # Squared, in the sound's strongest band.
_BESIDE_COSINE = math.cos(math.radians(5))
_SURE_RAD = 0.5  # In RMS phase. A detection this near to a remembered direction needs no search.


class Lobes(NamedTuple):
    """`sure` is described above. No sound below `lowest_hz` has a grating lobe."""

    sure: Floats
    lowest_hz: float


@linked
def band_matches(
    steering: BandSteering, covariance: Floats, frequency_hz: Floats, directions: Floats
) -> Floats:
    """Return the share of each band's sound (M, BANDS) that each direction (M, 3) explains."""
    n = covariance.shape[1]
    matches, a = np.empty((len(directions), BANDS), f32), np.empty((2, n, BANDS), f32)
    for m in range(len(directions)):
        steer(steering, frequency_hz, row(directions, m), a)
        for f in BAND_GROUPS:
            form = 0.0
            for i in range(n):
                for j in range(i + 1):
                    re = a[0, i, f] * a[0, j, f] + a[1, i, f] * a[1, j, f]
                    im = a[1, i, f] * a[0, j, f] - a[0, i, f] * a[1, j, f]
                    term = re * covariance[0, i, j, f] + im * covariance[1, i, j, f]
                    form += f32(1 + (i != j)) * term
            matches[m, f] = form / f32(n * n)
    return matches


@kernel
def are_unambiguous(
    lobes: Lobes,
    steering: BandSteering,
    covariance: Floats,
    frequency_hz: Floats,
    bands: Floats,
    found: Records,
    time_s: float,
) -> bool:
    """Run `find_searches`, but change nothing if it finds one. Returns whether it found none."""
    sure, block = lobes.sure.copy(), (steering, covariance, frequency_hz, bands)
    if len(find_searches(*block, found, sure, time_s, lobes.lowest_hz)):
        return False
    for slot in range(len(sure)):
        for column in range(sure.shape[1]):
            lobes.sure[slot, column] = sure[slot, column]
    return True


@linked
def find_searches(
    steering: BandSteering,
    covariance: Floats,
    frequency_hz: Floats,
    bands: Floats,
    found: Records,
    sure: Floats,
    time_s: float,
    lowest_hz: float,
) -> Floats:
    """Find the detections that need a search, and add those with a wide spectrum to `sure`.

    Returns each one's band weights and then its centre frequency (K, BANDS + 1). That is 0 if it
    needs no search, and no row is returned if none does.
    """
    directions, searches = np.empty((len(found), 3)), np.zeros((len(found), BANDS + 1), f32)
    for k in range(len(found)):
        directions[k, 0], directions[k, 1], directions[k, 2] = found[k].x, found[k].y, found[k].z
    matches, is_any = band_matches(steering, covariance, frequency_hz, directions), False
    broadband = _broadband(sure, time_s)
    for k in range(len(found)):
        if len(broadband) and found[k].log_odds < MIN_LOG_ODDS:
            continue
        weights, total, peak, inside = searches[k], 1e-30, 0, 0.0
        _weigh(matches, k, bands[0], frequency_hz, lowest_hz, weights)
        for f in range(BANDS):
            total += weights[f]
            peak = f if weights[f] > weights[peak] else peak
        centre_hz = frequency_hz[peak]
        for f in range(BANDS):
            if abs(frequency_hz[f] - centre_hz) < _NARROW_WIDTH * centre_hz:
                inside += weights[f]
                weights[f] = bands[0, f]  # Here the weights must favour no lobe.
        if centre_hz < lowest_hz or inside < _NARROW_SHARE * total:
            if found[k].log_odds > SURE_LOG_ODDS:
                remember(sure, found[k].x, found[k].y, found[k].z, time_s, True)
        elif _coherence(covariance, peak) > _LEAST_COHERENCE + 1 / bands[1, peak] and not _is_sure(
            sure, time_s, steering.lead_s, directions[k], centre_hz
        ):
            # A band that a broadband source explains, as in a fricative, is no call of another.
            known = band_matches(steering, covariance, frequency_hz, broadband)
            is_explained = False
            for m in range(len(known)):
                is_explained |= known[m, peak] > matches[k, peak] - 2 * _TIED_MATCH
            if not is_explained:
                weights[BANDS], is_any = centre_hz, True
    return searches[: len(found) * is_any]


@kernel
def _broadband(sure: Floats, time_s: float) -> Floats:
    """Return the directions (M, 3) that have lately held a broadband source."""
    directions, count = np.empty((len(sure), 3)), 0
    for slot in range(len(sure)):
        for axis in range(3):
            directions[count, axis] = sure[slot, axis]
        count += sure[slot, 4] > time_s
    return directions[:count]


@helper
def _weigh(
    matches: Floats, k: int, bands: Floats, frequency_hz: Floats, lowest_hz: float, weights: Floats
) -> None:
    """Write the spectrum of detection `k`: the bands that it matches best, unless they are few."""
    own = total = 0.0
    for f in range(BANDS):  # At low frequencies every direction matches.
        share = (matches[k, f] * matches[k, f]) ** 2 + _UNMATCHED_SHARE
        weights[f] = bands[f] * share * (frequency_hz[f] > lowest_hz / 4)
        own, total = own + weights[f] * _is_best(matches, k, f), total + weights[f]
    for f in range(BANDS * (own > _LEAST_OWN_SHARE * total)):
        weights[f] *= _is_best(matches, k, f)


@helper
def _is_best(matches: Floats, k: int, band: int) -> bool:
    is_best = True
    for other in range(len(matches)):
        is_best &= matches[other, band] < matches[k, band] + _TIED_MATCH
    return is_best


def is_unmistakable(covariance: Floats, bands: Floats, weights: Floats) -> bool:
    """Whether a sound's strongest band is more coherent than noise is by chance, even on a pair."""
    peak = int(weights.argmax())
    return bool(_coherence(covariance, peak) > _SURE_COHERENCE + 2 / bands[1, peak])


@kernel
def _coherence(covariance: Floats, band: int) -> float:
    """Return the pairs' mean squared coherence. Noise leaves 1 over the number of snapshots."""
    n, total = covariance.shape[1], 0.0
    for i in range(n):
        for j in range(i):
            total += covariance[0, i, j, band] ** 2 + covariance[1, i, j, band] ** 2
    return float(2 * total / (n * (n - 1)))


@helper
def _is_sure(
    sure: Floats, time_s: float, lead_s: Floats, direction: Floats, frequency_hz: float
) -> bool:
    for slot in range(len(sure)):
        squares = 0.0
        for i in range(len(lead_s)):
            apart_s = 0.0
            for axis in range(3):
                apart_s += lead_s[i, axis] * (sure[slot, axis] - direction[axis])
            squares += (2 * math.pi * frequency_hz * apart_s) ** 2
        if sure[slot, 3] > time_s and squares < len(lead_s) * _SURE_RAD**2:
            return True
    return False


@kernel
def remember(sure: Floats, x: float, y: float, z: float, time_s: float, is_wide: bool) -> None:
    """Put a direction in place of one beside it, or else of the oldest."""
    chosen, is_beside = 0, False
    for slot in range(len(sure)):
        if sure[slot, 0] * x + sure[slot, 1] * y + sure[slot, 2] * z > _BESIDE_COSINE:
            chosen, is_beside = slot, True
            break
        chosen = slot if sure[slot, 3] < sure[chosen, 3] else chosen
    sure[chosen, 0], sure[chosen, 1], sure[chosen, 2] = x, y, z
    sure[chosen, 3] = time_s + MEMORY_S
    if is_wide or not is_beside:
        sure[chosen, 4] = sure[chosen, 3] * is_wide
