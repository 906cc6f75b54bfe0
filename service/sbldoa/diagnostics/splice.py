"""Whether a rotation of the channels joins two stretches of sound into one waveform.

The test is by multichannel linear prediction, which predicts each microphone from those that the
wave reaches first.
"""

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.dsp.stft import frames_of, hann

_MOST_TERMS = 128  # Of the predictor.
_MOST_ERROR = 3.0  # The largest error across the step, over the mean error beside it.
_SAME_SPECTRUM = 0.4  # The similarity of the magnitudes on both sides. Steady noise has 0.79.
_LEAST_GAIN = 3.0  # The wrong order's error over the right one's, within a hop of the step.


def splice_at(samples: Floats, shift: int, is_late: bool, crossing: int, hop: int) -> int | None:
    """Return the index in (N, samples) from which the rows are rolled by `shift`, if there is one.

    If `is_late`, the rows that wrap round are a sample late. Sound crosses the array in
    `crossing` samples.
    """
    order = max(2, min(crossing + 4, _MOST_TERMS // len(samples)))
    plain = ((samples - samples.mean()) / (samples.std() + 1e-300)).astype(np.float32)
    undone = np.r_[plain[shift:], np.roll(plain[:shift], -is_late, axis=1)]
    taps = _predictor([plain[:, : 6 * hop], undone[:, -4 * hop : -1]], order)
    ratios = np.log(_errors(plain, taps) / _errors(undone, taps))
    at = int(np.cumsum(ratios).argmin()) + order
    if not hop + 2 * order <= at < plain.shape[1] - hop - 2 * order:
        return None
    sides = np.stack([plain[:, at - hop : at], plain[:, at : at + hop]])
    old, new = np.sqrt((np.abs(np.fft.rfft(sides * hann(hop))[..., 2:]) ** 2).sum(axis=1))
    if 2 * old @ new < _SAME_SPECTRUM * (old @ old + new @ new):
        return None
    before, after = slice(at - hop - order, at - order), slice(at + order, at + order + hop)
    taps = _predictor(
        [plain[:, max(at - 4 * hop, 0) : at - order], undone[:, at + order : at + 4 * hop]], order
    )
    right = _errors(plain[:, before], taps), _errors(undone[:, after], taps)
    wrong = _errors(undone[:, before], taps), _errors(plain[:, after], taps)
    if any(bad.mean() < _LEAST_GAIN * good.mean() for good, bad in zip(right, wrong, strict=True)):
        return None
    steps = range(at - order, at + order + 1)
    joined = (
        np.c_[plain[:, step - order : step], undone[:, step : step + order]] for step in steps
    )
    errors = [_errors(each, taps).max() for each in joined]
    is_smooth = min(errors) < _MOST_ERROR * max(each.mean() for each in right)
    return steps[int(np.argmin(errors))] if is_smooth else None


def _terms(samples: Floats, order: int) -> Floats:
    """Return for each sample the `order` before it and then itself (samples, (order + 1) x N)."""
    frames = frames_of(samples, order + 1, 1)
    return frames.transpose(1, 2, 0).reshape(frames.shape[1], -1)


def _predictor(pieces: list[Floats], order: int) -> Floats:
    """Return the matrix that turns terms into white prediction errors, fitted by least squares."""
    terms = np.concatenate([_terms(piece, order) for piece in pieces])
    gram = (terms.T @ terms).astype(float)
    gram += (1e-5 * gram.trace() / len(gram) + 1e-30) * np.eye(len(gram))
    last = np.eye(len(gram))[:, -len(pieces[0]) :]
    return np.linalg.solve(np.linalg.cholesky(gram).T, last).astype(np.float32)


def _errors(samples: Floats, taps: Floats) -> Floats:
    order = len(taps) // len(samples) - 1
    return np.asarray(((_terms(samples, order) @ taps) ** 2).sum(axis=1) + 1e-30)
