"""The spectra of the last two seconds, and their covariance in each band."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Floats, Indices
from sbldoa.audio.plan import AudioPlan
from sbldoa.stream.seams import Spectra

WINDOW_FRAMES, SEGMENT_FRAMES = 128, 8  # 2 s and 128 ms, at the time scale of speech.
_MIN_SEGMENTS = 4
_MAX_VALUES = 1 << 23  # A larger history is shortened.
_MAX_BAND_ENTRIES = 48 * 20**2  # Bands times N². A larger array keeps its most coherent bands.
_FEWEST_BANDS = 12
_OVERLAP = 1.5  # Points for each independent snapshot, as adjacent frames and bins share samples.
_HANN_VARIANCE = 1 / 3  # Of the frequencies within one bin, in bins squared.
# The most that a Hann window leaks 1, 2, ... bins away, of a signal that is centred elsewhere.
_LEAKAGE = np.r_[0.3, 0.03, 3e-3 * 0.45 ** np.arange(10)]


class Window(NamedTuple):
    """The history in B bands of `width` bins. Each band of each segment has the same power.

    So a loud moment counts no more than a quiet one, and every band has a mean power of 1.

    Attributes:
        points: (B, N, segments, frames, width). Bins that hold only leakage are zero.
        log_power: What each segment has been divided by (B, segments), in the input's unit.
        covariance: (B, N, N), with a mean diagonal of 1.
        n_snapshots: The effective number of independent ones (B,).
        frequency_hz, spread_hz: The mean and the standard deviation of each band's power (B,).
        bins: Each band's (B, width).
        mask: 1 for the bins that are used (B, width).
    """

    points: Complexes
    log_power: Floats
    covariance: Complexes
    n_snapshots: Floats
    frequency_hz: Floats
    spread_hz: Floats
    bins: Indices
    mask: Floats
    hop: int

    @property
    def log_floor(self) -> Floats:
        """The lower quartile of `log_power` (B,)."""
        return np.sort(self.log_power, axis=1)[:, self.log_power.shape[1] // 4]


class History:
    """For one band and one set of microphones."""

    def __init__(self, plan: AudioPlan, n_sensors: int) -> None:
        self._plan, self._n_bins = plan, plan.last_bin - plan.first_bin + 1
        size = n_sensors * self._n_bins * SEGMENT_FRAMES
        n_segments = max(_MIN_SEGMENTS, _MAX_VALUES // size)
        self._max_frames = min(WINDOW_FRAMES, SEGMENT_FRAMES * n_segments)
        self._blocks: deque[tuple[Complexes, float]] = deque()
        self._n_frames = 0

    @property
    def is_full(self) -> bool:
        return self._n_frames >= self._max_frames

    def add(self, spectra: Spectra) -> int:
        """Return the number of frames that the block has added."""
        bins = slice(self._plan.first_bin, self._plan.last_bin + 1)
        values = spectra.values[:, int(spectra.padded) :, bins]
        if 2 * self._n_bins < self._plan.hop:  # A view would keep all the other bins in memory.
            values = values.copy()
        self._blocks.append((values, 2 * math.log(spectra.health.rms)))
        self._n_frames += values.shape[1]
        while self._n_frames - self._blocks[0][0].shape[1] >= self._max_frames:
            self._n_frames -= self._blocks.popleft()[0].shape[1]
        return int(values.shape[1])

    def last_block(self, window: Window) -> tuple[Complexes, float]:
        """Return its points (B, N, frames x width) in a window's bands, and their log-unit."""
        values, log_unit = self._blocks[-1]
        points = (values[:, :, window.bins - self._plan.first_bin] * window.mask).transpose(
            2, 0, 1, 3
        )
        return points.reshape(*points.shape[:2], -1), log_unit

    def window(self) -> Window | None:
        """None if the history is too short, or holds nothing."""
        plan, width = self._plan, self._plan.bins_per_band
        n_frames = min(self._n_frames, self._max_frames) // SEGMENT_FRAMES * SEGMENT_FRAMES
        if n_frames < _MIN_SEGMENTS * SEGMENT_FRAMES:
            return None
        values = np.concatenate([block for block, _ in self._blocks], axis=1)[:, -n_frames:]
        log_units = np.concatenate([np.full(b.shape[1], unit) for b, unit in self._blocks])
        log_units = log_units[-n_frames:].reshape(-1, SEGMENT_FRAMES)
        log_unit = log_units.max(axis=1)
        scale = np.exp(log_units - log_unit[:, None]).astype(np.float32)[:, :, None]
        power = _squared(values).sum(axis=0).reshape(len(scale), SEGMENT_FRAMES, -1) * scale

        bins = np.arange(-(-self._n_bins // width) * width).reshape(-1, width)
        mask = np.r_[_without_leakage(power), np.zeros(width, np.float32)][bins]
        bins = np.minimum(bins, self._n_bins - 1)
        if not (used := mask.any(axis=1)).any():
            return None
        bins, mask = bins[used], mask[used]
        power = power[:, :, bins] * mask  # (segments, frames, B, width)
        n_sensors, n_points = len(values), SEGMENT_FRAMES * width
        band_power = power.sum(axis=(1, 3), keepdims=True) / (n_sensors * n_points) + 1e-25
        power /= band_power
        gains = np.sqrt(scale[..., None] / band_power) * mask
        points = values[:, :, bins].reshape(n_sensors, *gains.shape) * gains
        points = np.ascontiguousarray(points.transpose(3, 0, 1, 2, 4))

        flat = points.reshape(len(points), n_sensors, -1)
        covariance = (flat @ flat.conj().mT).astype(complex) / flat.shape[2]
        total, squares = power.sum(axis=(0, 1, 3)), (power * power).sum(axis=(0, 1, 3))
        n_snapshots = np.minimum(2 * total**2 / (squares + 1e-20), n_frames * mask.sum(axis=1))
        shares = power.sum(axis=(0, 1)) / (total[:, None] + 1e-20)
        # A bin's mean frequency follows from its phase advance over one hop.
        advance = (points[:, :, :, 1:] * points[:, :, :, :-1].conj()).sum(axis=(1, 2, 3))
        centres = plan.first_bin + bins
        centres = centres + np.angle(advance * (1 - 2 * (centres % 2))) / np.pi
        mean = (shares * centres).sum(axis=1)
        variance = (shares * (centres - mean[:, None]) ** 2).sum(axis=1) + _HANN_VARIANCE
        window = Window(
            points,
            (np.log(band_power[:, 0, :, 0]) + log_unit[:, None]).T,
            covariance,
            n_snapshots / _OVERLAP,
            np.clip(mean * plan.bin_hz, *plan.band_hz),
            np.sqrt(variance) * plan.bin_hz,
            plan.first_bin + bins,
            mask,
            plan.hop,
        )
        n_bands = max(_FEWEST_BANDS, _MAX_BAND_ENTRIES // n_sensors**2)
        return window if len(bins) <= n_bands else _most_coherent(window, n_bands)


def _squared(values: Complexes) -> Floats:
    squared: Floats = values.real**2 + values.imag**2
    return squared


def _without_leakage(power: Floats) -> Floats:
    """Return 0 for each bin that holds only leakage, whose phases are another frequency's."""
    mean = (power.sum(axis=1) / (power.sum(axis=(1, 2))[:, None] + 1e-30)).sum(axis=0)
    leakage = np.convolve(mean, np.r_[_LEAKAGE[::-1], 0, _LEAKAGE])[len(_LEAKAGE) : -len(_LEAKAGE)]
    return np.array(mean > np.maximum(leakage, 1e-8 * mean.max()), np.float32)


def _most_coherent(window: Window, n_bands: int) -> Window:
    """Keep the most coherent band of each group of neighbours, so that they still span the band."""
    coherence = _squared(window.covariance).sum(axis=(1, 2))
    groups = np.array_split(np.arange(len(coherence)), n_bands)
    kept = [group[coherence[group].argmax()] for group in groups]
    return Window._make([*(part[kept] for part in window[:-1]), window.hop])
