"""A complex angular central Gaussian mixture (Ito, Araki and Nakatani, 2016), and MVDR beams.

There is one class for each track and one for the background. A class's covariance has the steering
model as its prior, which ties it to the same source in every bin. Each block takes one step of
online expectation-maximisation; each track then gets an MVDR beam, and a mask from its posteriors.

A point z holds the M microphones' values in one frame and bin, scaled to unit RMS. The steering
model gives each track's vector a and the diffuse field's coherence G.

1. Prior. A track's is P = aaᴴ + 0.2 G + 0.005 I, and the background's is G + 0.005 I. With R a
   class's scatter matrix, its covariance is B = R + 20 P. P and B are scaled to trace M.
2. Expectation. With q = zᴴB⁻¹z, a class's posterior g is proportional to the tempered likelihood
   (det B · qᴹ)^(-1/√M). It is recomputed twice, with its own mean over the nearby bins and frames
   as the class's weight, which ties a voice's bins together.
3. Maximisation. R gains Σ (M g / q) zzᴴ, and decays over 4 s. A track's points are weighted towards
   onsets, which hold the least echo. The background's count 0.3 each, or it would absorb a talker
   whose track starts late.
4. Beam. h = R v / (vᴴR v) is the relative transfer function, where v is the superdirective beam
   towards a. The MVDR beam passes h. Its noise covariance is the sum of all classes' R, less 0.9 of
   the track's own.
5. Mask. The output is that beam times √g, with a floor of 0.2, or 0.08 while the track is held.

Tuning on SDR alone cuts the bass, so the benchmark measures the colour too.
"""

from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Flags, Floats
from sbldoa.dsp import batched
from sbldoa.dsp.batched import BANDS, f32
from sbldoa.jit.compiler import helper, kernel
from sbldoa.jit.simd import BAND_GROUPS, maximum
from sbldoa.separation.approximations import box_mean, raise_to
from sbldoa.separation.points import Points
from sbldoa.separation.tables import Steering

_MEMORY_FRAMES = 125  # The covariances' time constant: four seconds of speech.
_PRIOR_FRAMES = 20.0  # The prior's weight in a covariance, as a number of points.
_FLOOR_FRAMES = 0.1  # Of the prior, to which a scatter matrix decays. It avoids denormal numbers.
_BACKGROUND_RATE = 0.3  # A faster background would absorb a talker whose track starts late.
_HELD_ODDS = 0.7  # The prior odds of a held track, whose talker may be speaking undetected.
# A class's weight at a point is its mean posterior over this many bins on either side, plus this
# much of its mean over the adjacent frames. The posteriors are recomputed so many times.
_NEIGHBOUR_BINS, _NEIGHBOUR_FRAME_WEIGHT, _PASSES = 96, 0.5, 2
_LOADING = 0.001  # Diagonal loading, relative to the mean power. It bounds the white noise gain.
_STEERED_LOADING = 0.03  # For a beam steered by the model alone, which might cancel its source.
_LEAST_GAIN, _LEAST_HELD_GAIN = 0.2, 0.08  # Of a mask, since deeper cuts in speech sound rough.
_OWN_SHARE = 0.9  # How much of a source's scatter is taken out of the covariance for its beam.


class Separated(NamedTuple):
    """Spectra (sources, frames, bins) before and after the masks."""

    linear: Complexes
    masked: Complexes


class Mixture:
    """The state is stacked by class, the background first, so that a block is one compiled call.

    A class's scatter matrix is the running weighted sum of z zᴴ over its points z.
    """

    def __init__(self, background: Floats) -> None:
        self._steerings: dict[int, Steering] = {}
        self._priors, self._total = background[None].copy(), background.copy()
        self._scatters = np.zeros_like(self._priors)
        self._superdirective = np.zeros_like(self._priors[:, :, :, 0])

    def set_background(self, prior: Floats) -> None:
        self._priors[0] = prior

    def separate(
        self, points: Points, steerings: dict[int, Steering], active: list[bool]
    ) -> Separated:
        """Learn from a block, and return the part of each track in `steerings`, by its id."""
        self._set_classes(steerings)
        state = self._scatters, self._priors, self._superdirective, self._total
        return Separated(*_step(*points, *state, np.array([True, *active])))

    def beam(self, points: Points, steering: Steering) -> Complexes:
        """Return the spectra (frames, bins) of an MVDR beam on the covariance of all classes."""
        spectra = _steer(steering.vector, self._total, points.vectors, points.magnitudes)
        return spectra[:, : points.n_bins]

    def _set_classes(self, new: dict[int, Steering]) -> None:
        """Add and drop classes as tracks start and end, and update the priors of the others."""
        if list(new) != list(self._steerings):
            known = dict(zip(self._steerings, self._scatters[1:], strict=True))
            zero, first = np.zeros_like(self._total), self._superdirective[0]
            self._scatters = np.array([self._scatters[0], *(known.get(key, zero) for key in new)])
            self._priors = np.array([self._priors[0], *(s.prior for s in new.values())])
            self._superdirective = np.array([first, *(s.superdirective for s in new.values())])
        else:
            for k, (key, steering) in enumerate(new.items(), 1):
                if steering is not self._steerings[key]:
                    self._priors[k] = steering.prior
                    self._superdirective[k] = steering.superdirective
        self._steerings = new


@kernel
def _step(
    vectors: Floats,
    magnitudes: Floats,
    onsets: Floats,
    n_bins: int,
    scatters: Floats,
    priors: Floats,
    superdirective: Floats,
    total: Floats,
    active: Flags,
) -> tuple[Complexes, Complexes]:
    """Take one step of expectation-maximisation, and return the fields of `Separated`."""
    classes, (n_batches, count, _, n, _) = len(scatters), vectors.shape
    distances = np.empty((classes, count, n_batches, BANDS), f32)
    likelihoods = np.empty_like(distances)
    for k in range(classes):
        _likelihoods(scatters[k], priors[k], vectors, distances[k], likelihoods[k])
    flat = _posteriors(likelihoods.reshape(classes, count, -1), active, n_bins)
    posteriors, age = flat.reshape(distances.shape), count / _MEMORY_FRAMES

    beams = np.empty((classes - 1, count, n_batches * BANDS), np.complex64)
    weights, covariance = np.empty((count, BANDS), f32), np.empty(total.shape[1:], f32)
    transfer, beam = np.empty((2, n, BANDS), f32), np.empty((2, n, BANDS), f32)
    parts = np.empty((2, BANDS), f32)
    for b in range(n_batches):
        for k in range(classes):
            for t in range(count):
                for f in BAND_GROUPS:
                    # A source is learnt from its onsets, which hold the least echo.
                    rate = onsets[t, b, f] if k else _BACKGROUND_RATE
                    weights[t, f] = n * rate * posteriors[k, t, b, f] / distances[k, t, b, f]
            scatter = scatters[k, b]
            batched.combine(np.exp(-age), scatter, _FLOOR_FRAMES * age, priors[k, b], scatter)
            batched.add_outer(scatter, vectors[b], weights)
            batched.combine(1.0 if k else 0.0, total[b], 1.0, scatter, total[b])
        for k in range(1, classes):
            _transfer_function(scatters[k, b], superdirective[k, b], transfer)
            batched.normalised_sum(total[b], -_OWN_SHARE, scatters[k, b], covariance)
            batched.mvdr(covariance, _LOADING, transfer, beam)
            _beamform(beam, vectors, magnitudes, b, parts, beams[k - 1])

    linear = beams[:, :, :n_bins]
    masked = np.empty(linear.shape, np.complex64)
    for k in range(1, classes):
        least = _LEAST_GAIN if active[k] else _LEAST_HELD_GAIN
        _mask(beams[k - 1], flat[k], least, masked[k - 1])
    return linear, masked


@kernel
def _likelihoods(
    scatter: Floats, prior: Floats, vectors: Floats, distances: Floats, out: Floats
) -> None:
    """Write q = zᴴ B⁻¹ z and each point's likelihood, for the covariance B of one class.

    Both are (frames, batches, BANDS). The likelihood 1 / (det B qⁿ) is tempered by the exponent
    1 / √n, because the model's errors on the n sensors are far from independent.
    """
    n_batches, count, _, n, _ = vectors.shape
    factor, white = np.empty(scatter.shape[1:], f32), np.empty((2, n, BANDS), f32)
    root_det = np.ones((n_batches, BANDS), f32)
    for b in range(n_batches):
        batched.normalised_sum(scatter[b], _PRIOR_FRAMES, prior[b], factor)
        batched.cholesky(factor, 0.0)
        for i in range(n):
            for f in BAND_GROUPS:
                root_det[b, f] *= factor[0, i, i, f]
        raise_to(root_det[b], -2 / n)  # It is now the nth root of det B.
        for t in range(count):
            z = vectors[b, t]
            for f in BAND_GROUPS:
                q = maximum(batched.whiten(factor, z, white, f), 1.0)  # Only silence gives less.
                distances[t, b, f], out[t, b, f] = q, q * root_det[b, f]
    raise_to(out.reshape(-1), -np.sqrt(n))


@kernel
def _posteriors(likelihoods: Floats, active: Flags, n_bins: int) -> Floats:
    """Return them (classes, frames, padded bins). Each pass smooths the last into its priors."""
    classes, count, _ = likelihoods.shape
    posteriors, weights = np.ones(likelihoods.shape, f32), np.ones(likelihoods.shape, f32)
    total, third = np.empty(n_bins, f32), f32(_NEIGHBOUR_FRAME_WEIGHT / 3)
    for step in range(_PASSES + 1):
        for k in range(classes if step else 0):
            for t in range(count):
                before, after = posteriors[k, max(t - 1, 0)], posteriors[k, min(t + 1, count - 1)]
                now, weight = posteriors[k, t], weights[k, t]
                box_mean(now[:n_bins], _NEIGHBOUR_BINS, weight)
                for f in range(n_bins):
                    weight[f] += third * (before[f] + now[f] + after[f]) + f32(1e-4)
        for t in range(count):
            for f in range(n_bins):
                total[f] = 1e-30
            for k in range(classes):
                posterior, likelihood, weight = posteriors[k, t], likelihoods[k, t], weights[k, t]
                odds = f32(1 if active[k] else _HELD_ODDS)
                for f in range(n_bins):
                    posterior[f] = odds * likelihood[f] * weight[f]
                    total[f] += posterior[f]
            for k in range(classes):
                posterior = posteriors[k, t]
                for f in range(n_bins):
                    posterior[f] /= total[f]
    return posteriors


@helper
def _transfer_function(scatter: Floats, weights: Floats, out: Floats) -> None:
    """Write a source's relative transfer function R v / (vᴴ R v), which includes the room.

    Its reference is the output of the superdirective beam with the `weights` v.
    """
    for f in BAND_GROUPS:
        batched.apply_hermitian(scatter, weights, out, f)
        batched.rescale(out, 1 / (batched.inner(out, weights, f)[0] + 1e-20), f)


@kernel
def _steer(steering: Floats, total: Floats, vectors: Floats, magnitudes: Floats) -> Complexes:
    out = np.empty((len(magnitudes), len(total) * BANDS), np.complex64)
    covariance, beam = np.empty(total.shape[1:], f32), np.empty(steering.shape[1:], f32)
    for b in range(len(total)):
        batched.normalised_sum(total[b], 0.0, total[b], covariance)
        batched.mvdr(covariance, _STEERED_LOADING, steering[b], beam)
        _beamform(beam, vectors, magnitudes, b, np.empty((2, BANDS), f32), out)
    return out


@helper
def _beamform(
    weights: Floats, vectors: Floats, magnitudes: Floats, b: int, parts: Floats, out: Complexes
) -> None:
    """Write a beam's output in batch `b` of `out` (frames, padded bins). `parts` is scratch."""
    for t in range(len(out)):
        for f in BAND_GROUPS:
            re, im = batched.inner(weights, vectors[b, t], f)
            parts[0, f], parts[1, f] = magnitudes[t, b, f] * re, magnitudes[t, b, f] * im
        row = out[t, b * BANDS :]
        for k in range(BANDS):
            row[k] = complex(parts[0, k], parts[1, k])


@kernel
def _mask(spectra: Complexes, posteriors: Floats, least: float, out: Complexes) -> None:
    """Write the spectra times the posteriors' square root."""
    for t in range(len(out)):
        values, posterior, row = spectra[t], posteriors[t], out[t]
        for f in range(len(row)):
            gain = max(np.sqrt(posterior[f]), f32(least))
            row[f] = complex(gain * values[f].real, gain * values[f].imag)
