"""Acoustic echo cancellation: removes what the device plays, given its playback channels.

A least-squares filter also fits a talker to a loopback that holds only noise. So a bin is cancelled
only if the filter of the earlier blocks predicts the new one, which such a fit cannot do.
"""

from functools import cached_property

import numpy as np

from sbldoa.aliases import Complexes, Flags, Floats
from sbldoa.audio.candidates import Active
from sbldoa.audio.matching import WhiteningTables
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.points import Points
from sbldoa.bayes.wideband.steering import steer_all
from sbldoa.dsp.stft import frames_of, hann, stft
from sbldoa.geometry.array import model_of
from sbldoa.stream.seams import Spectra

_TAPS = 8  # STFT frames of echo that are cancelled: 128 ms, after which it is diffuse.
_MEMORY_S = 4.0  # Long enough to average a talker out, short enough for a robot that moves.
_SAME_DIRECTION = 0.85  # Of the best direction's match with the echo: from here, it is echo too.
_IN_ECHO_BANDS = 0.3  # A candidate with less of its sound in the echo's bands is no echo.
_RESIDUAL = 0.15  # A point with less left than this share of its echo may be residual echo alone.
_OUTLIER = 1e6  # Sums this far above a block's own part hold a bad sample, and start again.
_QUIET = 1e-3  # An RMS of -60 dB. A quieter loopback is idle if it is also...
_UNDER_MICROPHONES = 0.1  # ...this far under the microphones: it holds noise or their crosstalk.
_POOLED_BINS = np.ones(9)
_LEAST_SCORE = 5.0  # Of the predictions. Without an echo it has a standard deviation of about 1.5.
_NEW_SHARE = 0.22  # Playback with this share of a bin's sums is too new to have been predicted.
_NO_DIRECTIONS: Floats = np.empty((0, 3))


class PlaybackCanceller:
    """Exponentially weighted least squares in each bin. It serves one band and set of sensors.

    Attributes:
        directions: The loudspeaker's (1, 3) while it is heard, and otherwise (0, 3).
    """

    def __init__(self, plan: AudioPlan, sensors: tuple[int, ...]) -> None:
        self._plan, self._sensors = plan, list(sensors)
        self.directions, self._best_match = _NO_DIRECTIONS, 0.0
        self._bins = slice(plan.first_bin, plan.last_bin + 1)
        self._window = hann(2 * plan.hop)
        self._kept = np.exp(-plan.hop / plan.sample_rate / plan.time_scale / _MEMORY_S)
        self._past: Complexes | None = None
        self._centres = np.rint(plan.centres_hz / plan.bin_hz).astype(int) - plan.first_bin
        self._echo: Complexes | None = None
        self._gram: Complexes | float = 0.0
        self._cross: Complexes | float = 0.0
        self._filter: Complexes | None = None
        self._agreement: Floats = np.zeros((2, plan.last_bin + 1 - plan.first_bin))
        self._idle_frames, self._is_first = _TAPS, False

    def cancel(self, spectra: Spectra) -> tuple[Spectra, Floats | None]:
        """Return the spectra without it, and a mask (frames, bins) that is 0 on residual echo."""
        self._echo, self.directions, self._is_first = None, _NO_DIRECTIONS, False
        if not len(spectra.playback) or self._is_idle(spectra):
            self._past = None
            return spectra, None
        played, rms = self._regressors(spectra.playback), spectra.health.rms
        captured = spectra.values[:, :, self._bins].transpose(2, 1, 0) * np.float64(rms)
        # A frame counts by one over its power, so that a loud talker does not upset the filter.
        level = (np.abs(captured) ** 2).sum(axis=2, keepdims=True)
        weighted = (played / (level + level.mean(axis=1, keepdims=True) + 1e-200)).conj().mT
        new_gram, kept = weighted @ played, self._kept ** captured.shape[1]
        is_heard = self._is_predicted(played, captured, kept)
        if np.abs(self._gram).max() > _OUTLIER * np.abs(new_gram).max() > 0:
            kept = 0.0
        self._gram = gram = kept * self._gram + new_gram
        self._cross = cross = kept * self._cross + weighted @ captured
        trace = np.einsum("bii->b", gram).real
        loading = 1e-4 * trace / gram.shape[1] + 1e-200
        loaded = gram + loading[:, None, None] * np.eye(gram.shape[1])
        had_filter, self._filter = self._filter is not None, np.linalg.solve(loaded, cross)
        # Loud playback that has just begun is taken to be heard.
        is_new = np.einsum("bii->b", new_gram).real > _NEW_SHARE * trace
        is_loud = (np.abs(played) ** 2).mean(axis=(1, 2)) > _QUIET**2 * len(self._window)
        is_cancelled = is_heard | (is_new & is_loud)
        self._is_first = not had_filter and bool(is_cancelled.any())
        echo = played @ self._filter * is_cancelled[:, None, None]
        total, squares = self._agreement.sum(axis=1)
        if total > _LEAST_SCORE * np.sqrt(squares):  # The whole band proves it sooner.
            is_heard = is_cancelled
        self._locate(_direct_sound(*(each[self._centres] for each in (gram, cross, is_heard))))
        values = spectra.values.copy()
        power = spectra.power.copy()
        mask = np.ones_like(spectra.power)
        values[:, :, self._bins] = left = (captured - echo).transpose(2, 1, 0) / rms
        power[:, self._bins] = remaining = (np.abs(left) ** 2).sum(axis=0)
        removed = (np.abs(echo / rms) ** 2).sum(axis=2).T
        mask[:, self._bins] = remaining > _RESIDUAL * _widened(_widened(removed).T).T
        return spectra._replace(values=values, power=power), mask

    def is_playback(self, tables: WhiteningTables, active: Active, points: Points) -> Flags:
        """Tell which candidates are residual echo, which has the echo's direction and its bands."""
        if self._echo is None:
            # The first filter is fitted to too few frames to trust its residual.
            return np.full(len(active.slots), self._is_first)
        chart, order = self._plan.space.chart, tables.order
        vectors = steer_all(tables.steering, points.frequency_hz, chart, active.directions)[0]
        steering = _unit((vectors[:, 0] + 1j * vectors[:, 1]).transpose(2, 1, 0))
        is_aligned = _match(self._echo[:, :, order], steering) > _SAME_DIRECTION * self._best_match
        sound = active.power * points.weights.sum(axis=0)
        in_echo_bands = sound @ self._echo.any(axis=(1, 2))
        return np.asarray(is_aligned & (in_echo_bands >= _IN_ECHO_BANDS * sound.sum(axis=1)))

    def _locate(self, echo: Complexes) -> None:
        """Find the loudspeaker, from the echo's direct sound (BANDS, channels, N)."""
        if echo.any():
            match = _match(echo, self._grid_vectors)
            self._echo, self._best_match = echo, float(match.max())
            self.directions = self._plan.grid.directions[None, match.argmax()]

    @cached_property
    def _grid_vectors(self) -> Complexes:
        model = model_of(self._plan.array).with_channels(None)
        vectors = model.vectors(self._plan.grid.directions, model.speed / self._plan.centres_hz)
        return _unit(vectors[:, self._sensors]).astype(np.complex64)

    def _is_idle(self, spectra: Spectra) -> bool:
        """Return whether nothing has been played in this block, nor within the filter's length."""
        with np.errstate(all="ignore"):
            rms = spectra.playback.std(axis=1).max()
        if not rms <= min(_QUIET, _UNDER_MICROPHONES * spectra.health.rms):
            self._idle_frames = 0
            return False
        before, self._idle_frames = self._idle_frames, self._idle_frames + len(spectra.power)
        return before >= _TAPS

    def _is_predicted(self, played: Complexes, captured: Complexes, kept: float) -> Flags:
        """Score the last filter on a new block. Returns the bins in which it has proved right.

        The score is a self-normalised sum, to which pauses in the playback add nothing.
        """
        if self._filter is not None:
            predicted = played @ self._filter
            power = (np.abs(predicted) ** 2 + np.abs(captured) ** 2).sum(axis=2)
            agreement = (predicted * captured.conj()).real.sum(axis=2) / (power + 1e-200)
            self._agreement *= [[kept], [kept**2]]
            self._agreement += agreement.sum(axis=1), (agreement**2).sum(axis=1)
        reach = len(_POOLED_BINS) // 2
        total, squares = (np.convolve(row, _POOLED_BINS)[reach:-reach] for row in self._agreement)
        return np.asarray(total > _LEAST_SCORE * np.sqrt(squares))

    def _regressors(self, playback: Floats) -> Complexes:
        """Return (bins, frames, channels x taps)."""
        finite = np.where(np.abs(playback) < 1e50, playback, 0)
        new = stft(finite, self._window, len(self._window) // 2)[:, :, self._bins]
        if self._past is None:
            self._past = np.zeros((len(new), _TAPS - 1, new.shape[2]), complex)
        joined = np.concatenate([self._past, new], axis=1)
        self._past = joined[:, new.shape[1] :]
        taps = frames_of(joined.transpose(2, 0, 1), _TAPS, 1).transpose(0, 2, 1, 3)
        return taps.reshape(*taps.shape[:2], -1)


def _direct_sound(gram: Complexes, cross: Complexes, is_heard: Flags) -> Complexes:
    """Return each playback channel's correlation with the microphones (bands, channels, N).

    It is taken at the strongest lag, and so has the loudspeaker's direction even in a room.
    """
    scale = is_heard[:, None] / np.sqrt(np.einsum("bii->bi", gram).real + 1e-200)
    lags = (cross * scale[..., None]).reshape(len(cross), -1, _TAPS, cross.shape[2])
    strongest = (np.abs(lags) ** 2).sum(axis=(0, 3)).argmax(axis=1)
    return np.asarray(lags[:, np.arange(len(strongest)), strongest])


def _match(echo: Complexes, vectors: Complexes) -> Floats:
    """Return the echo's power along each of `vectors` (BANDS, N, K), with equal weight a band."""
    norms = np.linalg.norm(echo, axis=(1, 2), keepdims=True)
    beams = (echo.conj() / (norms + 1e-300)).astype(np.complex64) @ vectors
    return np.asarray((np.abs(beams) ** 2).sum(axis=(0, 1)))


def _unit(vectors: Complexes) -> Complexes:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-20))


def _widened(values: Floats) -> Floats:
    """Give each row the larger values of the rows beside it."""
    result = values.copy()
    np.maximum(result[1:], values[:-1], out=result[1:])
    np.maximum(result[:-1], values[1:], out=result[:-1])
    return result
