"""The stochastic likelihood of K sources at one frequency, with its score and information.

Everything is for one snapshot, and is reduced to Gram matrices of B = [A, dA/dθ]. The inverse
model covariance is W = (I - A C Aᴴ) / σ² with a small K x K matrix C. Angles are ordered by axis
first: angle i belongs to source i mod K, and its derivative is column K + i of B.
"""

from __future__ import annotations

import math

import numpy as np

from sbldoa.aliases import Complexes, Floats
from sbldoa.dsp.linalg import adjoint, corner, invert_symmetric, product, trace, whitener
from sbldoa.jit.compiler import kernel


@kernel
def gram_matrices(columns: Complexes, covariance: Complexes) -> tuple[Complexes, Complexes]:
    """Return BᴴB and BᴴSB."""
    rows = adjoint(columns)
    return product(rows, columns), product(rows, product(covariance, columns))


@kernel
def _whitened(
    gram: Complexes, data: Complexes, core: Complexes, noise: float
) -> tuple[Complexes, Complexes, Complexes]:
    """Return BᴴWB, Bᴴ(WSW - W)B and BᴴW²B."""
    size, n_sources = len(gram), len(core)
    removed = product(core, corner(gram, n_sources, size))
    transfer = np.zeros((size, size), np.complex128)
    for i in range(size):
        for j in range(size):
            transfer[i, j] = ((i == j) - (removed[i, j] if i < n_sources else 0j)) * (1 / noise)
    back = adjoint(transfer)
    once = product(gram, transfer)
    excess = product(back, product(data, transfer))
    for i in range(size):
        for j in range(size):
            excess[i, j] -= once[i, j]
    return once, excess, product(back, once)


@kernel
def uncorrelated(
    gram: Complexes,
    data: Complexes,
    n_sensors: int,
    total: float,
    powers: Floats,
    score: Floats,
    information: Floats,
    response: Floats,
    loss: Floats,
) -> tuple[float, float]:
    """Return the negative log-likelihood of independent sources, and the gain of a power step.

    `total` is tr S, and `powers` (K + 1,) holds the source powers and then the noise. The angles'
    score and Fisher information, with the powers eliminated, are added to `score` and
    `information`. `response` (K + 1, angles + 1) receives the powers' step per unit of each angle
    and, last, at fixed angles. The cost of omitting each source is added to `loss` (K,).
    """
    n_sources, n_angles, noise = len(powers) - 1, len(score), powers[-1]
    active = corner(gram, n_sources, n_sources)
    loaded = active.copy()
    cost = (n_sensors - n_sources) * math.log(noise)
    for k in range(n_sources):
        loaded[k, k] += noise / powers[k]
        cost += math.log(powers[k])
    factor, log_determinant = whitener(loaded)
    core = product(adjoint(factor), factor)
    core_gram, core_data = product(core, active), product(core, corner(data, n_sources, n_sources))
    cost += log_determinant + (total - trace(core_data)) / noise
    # Add a bound on the rounding error, which would otherwise favour nearly equal directions.
    cost += 1e-15 * n_sensors * total * trace(core) / noise
    once, excess, twice = _whitened(gram, data, core, noise)

    # Each parameter but the noise changes the model by c (u vᴴ + v uᴴ), for columns u, v of B.
    size = n_sources + n_angles
    gradient, fisher = np.empty(size + 1), np.empty((size + 1, size + 1))
    for u in range(size):
        v, index = u % n_sources, u + (u >= n_sources)
        c = 0.5 if u < n_sources else powers[v]
        gradient[index] = 2 * c * excess[v, u].real
        fisher[index, n_sources] = fisher[n_sources, index] = 2 * c * twice[v, u].real
        for x in range(size):
            y = x % n_sources
            both = once[v, x] * once[y, u] + once[v, y] * once[x, u]
            scale = 2 * c * (0.5 if x < n_sources else powers[y])
            fisher[index, x + (x >= n_sources)] = scale * both.real
    left = total - 2 * trace(core_data) + trace(product(core_gram, core_data))
    gradient[n_sources] = (left / noise - n_sensors + trace(core_gram)) / noise
    kept = n_sensors - 2 * trace(core_gram) + trace(product(core_gram, core_gram))
    fisher[n_sources, n_sources] = kept / noise**2

    nuisance = np.empty((n_sources + 1, n_sources + 1))
    for i in range(n_sources + 1):
        for j in range(n_sources + 1):
            nuisance[i, j] = fisher[i, j]
    for k in range(n_sources):
        share = min(powers[k] * once[k, k].real, 1 - 1e-12)
        fitted = powers[k] * (excess[k, k].real + once[k, k].real)
        loss[k] += fitted / (1 - share) + math.log(1 - share)
        if share < 1e-2 and gradient[k] < 0:
            nuisance[k, k] *= 1e3  # This power is heading for its bound of zero: damp its step.
    inverse, predicted = invert_symmetric(nuisance), 0.0
    for i in range(n_sources + 1):
        for a in range(n_angles + 1):
            value = 0.0
            for j in range(n_sources + 1):
                right = -fisher[j, n_sources + 1 + a] if a < n_angles else gradient[j]
                value += inverse[i, j] * right
            response[i, a] = value
        predicted += 0.5 * gradient[i] * response[i, n_angles]
    for a in range(n_angles):
        score[a] += gradient[n_sources + 1 + a]
        for i in range(n_sources + 1):
            score[a] += response[i, a] * gradient[i]
        for b in range(n_angles):
            information[a, b] += fisher[n_sources + 1 + a, n_sources + 1 + b]
            for i in range(n_sources + 1):
                information[a, b] += fisher[n_sources + 1 + a, i] * response[i, b]
    return cost, predicted


@kernel
def correlated(
    gram: Complexes,
    data: Complexes,
    n_sensors: int,
    total: float,
    powers: Floats,
    score: Floats,
    information: Floats,
    signal: Complexes,
) -> float:
    """As `uncorrelated`, for any source covariance P >= 0, which has a closed form.

    `signal` (K, K) receives P, and `powers` its diagonal and the noise.
    """
    n_sources, n_angles = len(signal), len(score)
    factor, _ = whitener(corner(gram, n_sources, n_sources))
    back = adjoint(factor)
    projected = product(factor, product(corner(data, n_sources, n_sources), back))
    if not math.isfinite(trace(projected)):  # Many nearly equal directions overflow the factor.
        return math.inf
    values, rotation = np.linalg.eigh(projected)
    basis = product(back, corner(rotation, n_sources, n_sources))
    rank, left, cost = 0, total, 0.0
    while rank < n_sources and values[n_sources - 1 - rank] > left / (n_sensors - rank):
        left -= values[n_sources - 1 - rank]
        cost += math.log(values[n_sources - 1 - rank])
        rank += 1
    noise = max(left / (n_sensors - rank), 1e-12 * total)
    core = np.zeros((n_sources, n_sources), np.complex128)
    for i in range(n_sources):
        for j in range(n_sources):
            signal[i, j] = 0.0
            for r in range(n_sources - rank, n_sources):
                part = basis[i, r] * basis[j, r].conjugate() * (values[r] - noise)
                signal[i, j] += part
                core[i, j] += part * (1 / values[r])
        powers[i] = max(signal[i, i].real, 1e-9 * noise)
    powers[n_sources] = noise
    once, excess, _ = _whitened(gram, data, core, noise)
    weighted = product(signal, corner(excess, n_sources, len(gram)))
    weight = product(signal, product(corner(once, n_sources, n_sources), signal))
    inside = product(factor, corner(gram, n_sources, len(gram)))
    inside = product(adjoint(inside), inside)
    for a in range(n_angles):
        score[a] += 2 * weighted[a % n_sources, n_sources + a].real
        for b in range(n_angles):
            outside = gram[n_sources + a, n_sources + b] - inside[n_sources + a, n_sources + b]
            information[a, b] += 2 / noise * (outside * weight[b % n_sources, a % n_sources]).real
    return cost + (n_sensors - rank) * math.log(noise) + n_sensors
