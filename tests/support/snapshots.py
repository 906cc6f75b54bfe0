"""Narrowband scenes with known truth, written without the product's steering code."""

import numpy as np

import sbldoa

PAPER_ARRAY = sbldoa.Array.line(20, 0.5)
PAPER_AZIMUTH_DEG = np.array([87.0, 92.0, 165.0])
PAPER_POWER_DB = np.array([12.0, 22.0, 20.0])
PAPER_GRID_DEG = np.linspace(0, 180, 361)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def vectors(array, azimuth_deg, elevation_deg=0.0, wavelength_m=1.0):
    a, e = np.broadcast_arrays(np.radians(np.atleast_1d(azimuth_deg)), np.radians(elevation_deg))
    towards = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    return np.exp(2j * np.pi / wavelength_m * array.positions_m @ towards)


def snapshots(rng, A, snr_db, n_snapshots=50, coherent=False):
    """Sources at `snr_db` over noise of unit power."""
    signals = gaussian(rng, A.shape[1], n_snapshots)
    if coherent:
        signals = signals[:1] * np.exp(2j * np.pi * rng.random((A.shape[1], 1)))
    amplitude = 10 ** (np.asarray(snr_db, float) / 20)
    return (A * amplitude) @ signals + gaussian(rng, len(A), n_snapshots)


def paper_snr_db(array_snr_db):
    """Each of the paper's sources over the noise, at one of its array SNRs."""
    return PAPER_POWER_DB - 10 * np.log10(np.sum(10 ** (PAPER_POWER_DB / 10))) + array_snr_db


def paper_block(rng, array_snr_db, n_snapshots=50, azimuth_deg=PAPER_AZIMUTH_DEG):
    """The paper's example at the paper's own scale."""
    snr_db = paper_snr_db(array_snr_db)
    Y = snapshots(rng, vectors(PAPER_ARRAY, azimuth_deg), snr_db, n_snapshots)
    return Y * 10 ** ((PAPER_POWER_DB[0] - snr_db[0]) / 20)
