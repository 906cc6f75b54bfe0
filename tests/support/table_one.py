"""Table I of the paper, line by line in plain NumPy: the oracle, and the speed reference."""

import numpy as np


def largest_peaks(gamma, count):
    padded = np.r_[-np.inf, gamma, -np.inf]
    peaks = np.flatnonzero((gamma > padded[:-2]) & (gamma >= padded[2:]))
    return peaks[np.argsort(-gamma[peaks], kind="stable")][:count]


def table_one(A, Y, K, rule="sbl1", gamma=1.0, noise=0.1, eps_min=1e-3, j_max=500, em_noise=False):
    """Return gamma, the noise variance, the peaks and the number of iterations."""
    (N, M), L = A.shape, Y.shape[1]
    A_H, S = A.conj().T, Y @ Y.conj().T / L
    gamma, eps, j = np.full(M, gamma), np.inf, 0
    if rule == "sbl":
        denominator = np.sum(A.conj() * (np.linalg.inv(S) @ A), axis=0).real
    while eps > eps_min and j < j_max:
        j, old = j + 1, gamma
        A_H_W = A_H @ np.linalg.inv(noise * np.eye(N) + (A * old) @ A_H)
        mu = old[:, None] * (A_H_W @ Y)
        power = np.sum(np.abs(mu) ** 2, axis=1) / L
        a_W_a = np.sum(A_H_W * A.T, axis=1).real
        if rule == "msbl":
            gamma = power + old - old**2 * a_W_a
        else:
            gamma = np.sqrt(power / (denominator if rule == "sbl" else a_W_a))
        peaks = largest_peaks(gamma, K)
        if em_noise:
            misfit = np.linalg.norm(Y - A @ mu) ** 2 / L
            noise = (misfit + noise * (M - np.sum(1 - old * a_W_a))) / N
        else:
            A_M = A[:, peaks]
            noise = np.trace((np.eye(N) - A_M @ np.linalg.pinv(A_M, 1e-10)) @ S).real / (N - K)
        eps = np.sum(np.abs(gamma - old)) / np.sum(old)
    return gamma, noise, peaks, j
