"""A plain SRP scan in place of SBL, for the ablation. All else in the finder stays."""

from pathlib import Path

import numpy as np

from sbldoa.audio import network, search
from sbldoa.audio.worker import SblResult
from sbldoa.bayes.wideband import gamma, steering
from sbldoa.dsp.peaks import highest_peaks
from training.stepwise import StepwiseFinder

SCAN_WEIGHTS_FILE = Path(__file__).with_name("scan.npz")


def scan_finder(plan):
    return StepwiseFinder(plan, network.trained(SCAN_WEIGHTS_FILE, "scan"), examine)


def examine(searcher, points):
    """`search.examine`, with its two uses of SBL replaced."""
    (sbl, whitening), settings = searcher.tables, searcher.settings
    result, reach = _scan(searcher.sbl, sbl, points), settings.beam_rad / 2
    active = search.admitted(searcher, result)
    vectors = steering.steer_all(
        whitening.steering, points.frequency_hz, settings.chart, active.directions
    )
    steps = np.empty((len(active.slots), network.N_STEPS, 4))
    gains = _steered_powers(sbl, result, vectors, reach, active.power, steps)
    return search.judged(searcher, points, result, active, vectors, gains, steps)


def _scan(state, tables, block):
    """Scan the same weighted, phase-only covariances as SBL has, on the same grid."""
    n = len(tables.diffuse)
    covariance, bands = gamma.band_covariances(block.snapshots, block.weights, n)
    steered = steering.scan(tables.steering, covariance * (bands[0] / (bands[0].sum() + 1e-20)))
    state.gamma[:] = np.maximum(steered - n, 0) / (n * (n - 1))
    peaks = highest_peaks(state.gamma, tables.neighbours, state.max_peaks)
    found = tables.directions[peaks], state.gamma[peaks]
    return SblResult(covariance, bands, state.noise, *found, 0.0, 0.5, 0)


def _steered_powers(tables, result, vectors, reach, power, steps):
    """Each band's steered power stands for SBL's, and its step leads up the scan.

    A scan has no prior, so it says nothing of what is new.
    """
    n = len(tables.diffuse)
    a = (vectors[:, :, 0, :n] + 1j * vectors[:, :, 1, :n]).transpose(0, 3, 2, 1)
    passed = (result.covariance[0] + 1j * result.covariance[1]).transpose(2, 0, 1) @ a[0]
    forms = (a.conj() * passed).sum(axis=2).real.transpose(0, 2, 1)
    power[:] = np.clip((forms[0] - n) / (n * (n - 1)), 0, 1)
    lengths = (np.abs(a[1:]) ** 2).sum(axis=2) - np.abs((a[1:].conj() * a[0]).sum(axis=2)) ** 2 / n
    scores = result.bands[0] * forms[1:]
    curvatures = n * result.bands[0] * power * lengths.transpose(0, 2, 1)
    total = curvatures.sum(axis=2, keepdims=True) + 1e-12
    step = scores.sum(axis=2, keepdims=True) / total
    steps[:, -1, :2] = step[..., 0].T.clip(-reach, reach)
    steps[:, -1, 2:] = np.linalg.norm((scores - curvatures * step) / total, axis=2).T.clip(0, 1)
    ratio = np.maximum(forms[0] / n, 1)
    gains = ratio - 1 - np.log(ratio)
    return np.stack([gains, 0 * gains], axis=1).astype(np.float32, order="C")
