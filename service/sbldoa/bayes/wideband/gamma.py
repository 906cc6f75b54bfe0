"""SBL with one gamma for all bands, warm-started from the previous block.

Each band's model covariance is Σ γ a aᴴ + δ Γ + σ I, with Γ the coherence of a diffuse field. The
update is γ ← γ Σ w q / Σ w s over bands of weight w: the paper's SBL1 rule without its square
root, which takes longer steps to the same fixed point. It runs only on the active directions, whose
γ is not zero. A multiplicative update cannot change a zero, so a scan of the likelihood's gradient
over the whole grid activates the directions where that is highest.
"""

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.bayes.wideband.steering import scan, steer
from sbldoa.bayes.wideband.tables import SblTables
from sbldoa.dsp import batched
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.dsp.peaks import highest_peaks
from sbldoa.geometry.chart import row
from sbldoa.jit.compiler import helper, kernel, linked
from sbldoa.jit.simd import BAND_GROUPS, maximum, minimum, reduce_sum

_OVERLAP = 1.5  # Points for each independent snapshot, as adjacent frames and bins share samples.
_ADDED_PER_SCAN, _MAX_ACTIVE = 4, 20  # Directions. They bound the cost of a block.
_PRUNED = 1e-3  # Of the highest gamma: a direction below this becomes inactive.
_SPARSE_SHARE = 0.25  # A source in few bands keeps this share of the power that fits them.
_ONSET_WEIGHT = 0.015  # A band with less mean weight counts only as far as it is coherent.


@kernel
def band_covariances(snapshots: Floats, weights: Floats, n: int) -> tuple[Floats, Floats]:
    """Return each band's weighted covariance (2, n, n, BANDS) of the first `n` sensors.

    Its mean diagonal is 1. The second result (2, BANDS) is each band's weight, and its effective
    number of independent snapshots. `snapshots` (points, 2, N, BANDS) have unit norm.
    """
    covariance, bands = np.zeros((2, n, n, BANDS), f32), np.empty((2, BANDS), f32)
    batched.add_outer(covariance, snapshots, weights)
    for f in BAND_GROUPS:
        total = squares = diagonal = off_diagonal = 0.0
        for point in range(len(snapshots)):
            total += weights[point, f]
            squares += weights[point, f] * weights[point, f]
        for i in range(n):
            diagonal += covariance[0, i, i, f]
        scale = n / (diagonal + 1e-20)
        for i in range(n):
            for j in range(i + 1):
                re, im = scale * covariance[0, i, j, f], scale * covariance[1, i, j, f]
                covariance[0, i, j, f], covariance[1, i, j, f] = re, im
                covariance[0, j, i, f], covariance[1, j, i, f] = re, -im
                off_diagonal += f32(i != j) * (re * re + im * im)
        bands[1, f] = total * total / (_OVERLAP * squares + 1e-20)
        # Sensor noise leaves a squared coherence of about 1 / snapshots. A band with no more than
        # that and no onsets would only lower gamma, so it loses its weight.
        coherent = off_diagonal / (n * (n - 1)) * bands[1, f] - 0.6
        onsets = total / (_ONSET_WEIGHT * len(snapshots))
        bands[0, f] = total * minimum(maximum(coherent, onsets * onsets), 1.0)
    return covariance, bands


@linked
def update_gamma(
    tables: SblTables,
    covariance: Floats,
    bands: Floats,
    frequency_hz: Floats,
    gamma: Floats,
    noise: Floats,
    tolerance: float,
    max_iterations: int,
) -> int:
    """Update `gamma` (M,) and `noise` (2, BANDS: white, diffuse) in place. Returns iterations."""
    n, shape, weight = len(tables.diffuse), covariance.shape, bands[0]
    inverse, work, wsw = np.empty(shape, f32), np.empty(shape, f32), np.empty(shape, f32)
    active = np.empty(_MAX_ACTIVE, np.int64)
    vectors = np.empty((_MAX_ACTIVE, 2, n, BANDS), f32)
    power, spare = np.empty((_MAX_ACTIVE, BANDS), f32), np.empty((2, n, BANDS), f32)
    n_active = 0
    for m in range(len(gamma)):
        if gamma[m] > 0:
            active[n_active] = m
            steer(tables.steering, frequency_hz, row(tables.directions, m), vectors[n_active])
            n_active += 1
    iteration = 0
    while iteration < max_iterations:
        for k in range(n_active):
            for f in BAND_GROUPS:
                power[k, f] = gamma[active[k]]
        batched.model_inverse(tables.diffuse, noise, vectors, power[:n_active], spare, inverse)
        batched.multiply(inverse, covariance, work, False)
        batched.multiply(work, inverse, wsw, True)
        if iteration % 2 == 0:
            _gradient_matrix(wsw, inverse, weight, work)
            slope = scan(tables.steering, work)
            for m in highest_peaks(slope, tables.neighbours, _ADDED_PER_SCAN):
                if gamma[m] == 0 and n_active < _MAX_ACTIVE:
                    active[n_active] = m
                    u = row(tables.directions, m)
                    steer(tables.steering, frequency_hz, u, vectors[n_active])
                    n_active += 1
        change, total, highest, share = 0.0, 0.05, 0.0, 0.7
        for k in range(n_active):
            ratio, from_zero, sparse = _updates(wsw, inverse, vectors[k], weight)
            old = gamma[active[k]]
            if old > 0:
                new = old * ratio
            else:  # Newly active. All but the first may be its sidelobes, so they start lower.
                new, share = share * from_zero, 0.25
            gamma[active[k]] = new = min(max(new, _SPARSE_SHARE * sparse), 1.2)
            change, total, highest = change + abs(new - old), total + old, max(highest, new)
        for k in range(n_active - 1, -1, -1):
            # The pruning threshold rises as the active set fills, to leave room for new directions.
            crowded = 1.0 + 4.0 * max(0, n_active - _MAX_ACTIVE + 2 * _ADDED_PER_SCAN)
            if not gamma[active[k]] > _PRUNED * crowded * max(highest, 0.3):
                gamma[active[k]] = 0.0
                n_active -= 1
                active[k] = active[n_active]
                u = row(tables.directions, active[k])
                steer(tables.steering, frequency_hz, u, vectors[k])
        _update_noise(tables.diffuse, tables.noise_floor, wsw, inverse, weight, noise)
        iteration += 1
        if change <= tolerance * total:
            break
    return iteration


@helper
def _updates(wsw: Floats, inverse: Floats, a: Floats, weight: Floats) -> tuple[float, float, float]:
    """Return three updates for the γ of the steering vector `a` (2, n, BANDS).

    They are the factor Σ w q / Σ w s; a Fisher scoring step from zero; and the mean of such steps
    in single bands, counting only what exceeds q = 2 s, for a source that fills few bands.
    """
    sum_q = sum_s = sum_ss = total = 1e-20
    sparse = 0.0
    for f in BAND_GROUPS:
        q = s = 0.0
        for i in range(a.shape[1]):
            for j in range(i + 1):
                twice = f32(1 + (i != j))
                re = twice * (a[0, i, f] * a[0, j, f] + a[1, i, f] * a[1, j, f])
                im = twice * (a[1, i, f] * a[0, j, f] - a[0, i, f] * a[1, j, f])
                q += re * wsw[0, i, j, f] + im * wsw[1, i, j, f]
                s += re * inverse[0, i, j, f] + im * inverse[1, i, j, f]
        sum_q += weight[f] * q
        sum_s += weight[f] * s
        sum_ss += weight[f] * s * s
        sparse, total = sparse + weight[f] * maximum(q - 2 * s, 0.0) / (s * s), total + weight[f]
    all_q, all_s = reduce_sum(sum_q) + 0.0, reduce_sum(sum_s) + 0.0
    from_zero = (all_q - all_s) / reduce_sum(sum_ss)
    return all_q / all_s, from_zero, (reduce_sum(sparse) + 0.0) / reduce_sum(total)


@helper
def _gradient_matrix(wsw: Floats, inverse: Floats, weight: Floats, out: Floats) -> None:
    """Write the lower triangle of w (WSW - W) / tr W, whose scan is the likelihood's gradient."""
    for f in BAND_GROUPS:
        trace = 0.0
        for i in range(inverse.shape[1]):
            trace += inverse[0, i, i, f]
        scale = weight[f] / trace
        for i in range(inverse.shape[1]):
            for j in range(i + 1):
                out[0, i, j, f] = scale * (wsw[0, i, j, f] - inverse[0, i, j, f])
                out[1, i, j, f] = scale * (wsw[1, i, j, f] - inverse[1, i, j, f])


@helper
def _update_noise(
    diffuse: Floats, least: np.float32, wsw: Floats, inverse: Floats, weight: Floats, noise: Floats
) -> None:
    """Update σ and δ by the same factor as γ, with I and Γ in place of a aᴴ."""
    for f in BAND_GROUPS:
        white_q = white_s = field_q = field_s = 0.0
        for i in range(len(diffuse)):
            white_q, white_s = white_q + wsw[0, i, i, f], white_s + inverse[0, i, i, f]
            for j in range(i + 1):
                twice = f32(1 + (i != j)) * diffuse[i, j, f]
                field_q += twice * wsw[0, i, j, f]
                field_s += twice * inverse[0, i, j, f]
        has_weight = minimum(1e30 * weight[f], 1.0)  # A band with no weight keeps its noise.
        white = noise[0, f] * (1 + has_weight * (white_q / white_s - 1))
        field = noise[1, f] * (1 + has_weight * (field_q / field_s - 1))
        noise[0, f] = minimum(maximum(white, least), 2.0)
        noise[1, f] = minimum(maximum(field, 1e-3), 2.0)
