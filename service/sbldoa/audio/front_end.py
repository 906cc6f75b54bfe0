"""The front end for real audio: health, the STFT, and the channels' gains and phases."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Floats, Indices
from sbldoa.audio.copies import CopyResolver
from sbldoa.audio.faults.static import StaticDetector
from sbldoa.audio.faults.whine import WhineCanceller
from sbldoa.audio.plan import AudioPlan
from sbldoa.dsp.stft import Stft, StftTables, block_spectra
from sbldoa.geometry.array import columns_for, model_of
from sbldoa.jit.compiler import linked
from sbldoa.jit.pinning import pinned
from sbldoa.stream.health import MEAN, Health, all_healthy, channel_health, healthy_rms, measure
from sbldoa.stream.seams import Spectra

_EQUALISING = 0.1  # The share of its level difference that a block takes off a microphone.
_MOST_GAIN = 10.0  # Either way. A microphone further off is broken, and is not boosted.
_MAX_OVERLAP = 1e5  # Times a block's RMS. No sound falls by 100 dB from one block to the next.
_GLITCH_SAMPLES, _GLITCH = 4, 3.0  # At the start, this many times the range of what follows.
_GUARD_BINS = 8  # Above the band, watched for what leaks into it.


class Transformer(NamedTuple):
    """What the kernels need to turn N microphones' samples into spectra.

    Attributes:
        calibration: Each microphone's factors (N, hop + 1), or no rows.
        gains: They even out the microphones' levels (N,), by `rate` of the difference in a block.
        n_bins: Of the power, which reaches a little past `last_bin`.
    """

    tables: StftTables
    calibration: Complexes
    gains: Floats
    rate: float
    first_bin: int
    last_bin: int
    n_bins: int


class Transformed(NamedTuple):
    """`figures` are from `health.measure`, and the rest is as in `Spectra` and `Health`."""

    figures: Floats
    values: Complexes
    scales: Floats
    power: Floats
    rms: float


class AudioFrontEnd:
    def __init__(self, plan: AudioPlan) -> None:
        self._plan, self._model = plan, model_of(plan.array)
        self._columns = list(range(plan.array.n_sensors))
        self._n_channels = -1
        self._taken: slice | list[int] = self._columns
        self._gains = np.ones(plan.array.n_sensors)
        self._start(plan)
        self.configure(plan)

    def _start(self, plan: AudioPlan) -> None:
        self._playback = list(plan.array.playback_channels or ())
        n_rows = plan.array.n_sensors + len(self._playback)
        self._stft = Stft(n_rows, plan.hop, plan.frames_per_block)
        self._start_checks(plan)
        self._calibration: Complexes = np.empty((0, 0), np.complex64)
        if (channels := self._model.channels) is not None:
            factors = channels.at(np.arange(plan.hop + 1) * plan.bin_hz)
            self._calibration = np.ascontiguousarray(1 / factors.T, np.complex64)

    def _start_checks(self, plan: AudioPlan) -> None:
        self._copies, self._static = CopyResolver(plan), StaticDetector(plan)
        self._whine = WhineCanceller(plan)

    @property
    def missing(self) -> int:
        return self._stft.missing

    def configure(self, plan: AudioPlan) -> None:
        if plan.hop == self._plan.hop:
            self._stft.resize(plan.frames_per_block)
        else:
            self._start(plan)
        if plan.analysis_key != self._plan.analysis_key:
            self._start_checks(plan)
        self._plan, n_bins = plan, min(plan.last_bin + _GUARD_BINS, plan.hop + 1)
        levelling = self._gains, _EQUALISING * self._model.equal_levels
        bins = plan.first_bin, plan.last_bin, n_bins
        self.transformer = pinned(
            Transformer(self._stft.tables, self._calibration, *levelling, *bins)
        )

    def reset(self) -> None:
        self._stft.reset()

    def fill(self, samples: Floats) -> Spectra | None:
        self.add(samples)
        return self.finish() if self._stft.full else None

    def add(self, samples: Floats) -> None:
        """The first half of `fill`. Once the block is whole, `finish` must follow."""
        if samples.shape[1] != self._n_channels:
            self._choose_columns(samples.shape[1])
        self._stft.fill(samples[:, self._taken])

    def prepare(self) -> tuple[Transformer, Floats, float] | None:
        """Return the arguments of `transform_if_healthy`, unless the block needs more than that."""
        stft = self._stft
        if stft.padded or self._playback or not self._whine.is_resting(stft.filled):
            return None
        most_spread_db = self._static.most_spread_db(stft.filled // stft.hop)
        return (self.transformer, stft.samples, most_spread_db) if most_spread_db else None

    def finish(self, done: Transformed | None = None, model_error: float = 0.0) -> Spectra:
        """Return the block. `done` is the result of `transform_if_healthy`, if it had one."""
        stft, n = self._stft, len(self._columns)
        end = stft.hop + stft.filled
        if done is None:
            values, scales, power, health = self._checked_and_transformed(end)
        else:  # The checks find nothing here, but count the block.
            figures, values, scales, power, rms = done
            self._whine.watch(stft.samples, end, health := all_healthy(figures, rms))
            self._static.screen(health, values, scales, self._columns)
        samples, playback = stft.samples[:n, :end], stft.samples[n:, :end]
        return Spectra(values, scales, power, health, samples, playback, stft.padded, model_error)

    def _choose_columns(self, n_channels: int) -> None:
        self._columns, self._n_channels = columns_for(self._plan.array, n_channels), n_channels
        taken = self._columns + [channel for channel in self._playback if channel < n_channels]
        run = slice(taken[0], taken[0] + len(taken))  # A slice spares the samples a copy.
        self._taken = run if taken == list(range(n_channels))[run] else taken

    def blocks(self, chunks: Iterable[Floats]) -> Iterator[tuple[int, Spectra]]:
        """Take (samples, channels) pieces. Yields where each block ends, and the block."""
        end = 0
        for samples in chunks:
            while len(samples):
                taken, samples = samples[: self.missing], samples[self.missing :]
                end += len(taken)
                if (spectra := self.fill(taken)) is not None:
                    yield end, spectra

    def flush(self) -> Spectra | None:
        unfinished = not self._stft.full and self._stft.filled >= 2 * self._plan.hop
        return self.finish() if unfinished else None

    def _checked_and_transformed(self, end: int) -> tuple[Complexes, Floats, Floats, Health]:
        stft, n, equal_levels = self._stft, len(self._columns), self._model.equal_levels
        if stft.padded:
            _drop_start_glitch(stft.samples[:n, stft.hop : end])
        health = channel_health(stft.samples[:n], stft.hop, end, self._columns, equal_levels)
        self._drop_bad_overlap(health)
        self._whine.watch(stft.samples, end, health)
        if self._whine.warnings:
            health = health._replace(warnings=health.warnings + self._whine.warnings)
        if health.copies:
            health = self._copies.resolve(health, self._transformed(health)[0], self._columns)
        values, scales, usable = self._transformed(health)
        health = self._static.screen(health, values, scales, self._columns)
        if len(health.usable) < len(usable):
            kept = np.isin(usable, health.usable)
            values, scales, usable = values[kept], scales[kept], usable[kept]
        return values, scales, _power(self.transformer, values, usable), health

    def _drop_bad_overlap(self, health: Health) -> None:
        """The first frame reaches into the last block, which may have ended on a bad sample."""
        stft = self._stft
        usable = np.array(health.usable, np.int64)
        if _peak(stft.samples, stft.hop, usable, health.offsets) > _MAX_OVERLAP * health.rms:
            stft.samples[: len(health.offsets), : stft.hop] = health.offsets[:, None]
            stft.padded = True

    def _transformed(self, health: Health) -> tuple[Complexes, Floats, Indices]:
        stft, samples, usable = self._stft, self._stft.samples, np.array(health.usable, np.int64)
        if self._whine.is_cancelling:  # This is a copy, so the next block's overlap stays as it is.
            samples = self._whine.cancel(samples, stft.hop * stft.padded, stft.hop + stft.filled)
        block = samples, stft.filled // stft.hop, usable, health.offsets, health.rms or 1.0
        return *_calibrated_spectra(self.transformer, *block), usable


def _drop_start_glitch(samples: Floats) -> None:
    """Some converters start with a few wild samples, which would be a click. Replace them."""
    head, rest = samples[:, :_GLITCH_SAMPLES], samples[:, _GLITCH_SAMPLES : 64 * _GLITCH_SAMPLES]
    if rest.size:
        with np.errstate(all="ignore"):
            is_wild = np.abs(head - rest[:, :1]).max(axis=1) > _GLITCH * np.ptp(rest, axis=1)
        head[is_wild] = rest[is_wild, :1]


@linked
def transform_if_healthy(
    transformer: Transformer, samples: Floats, most_spread_db: float
) -> Transformed:
    """Take a whole block after its overlap. At any sign of a fault, only return an `rms` of 0."""
    n, hop = len(samples), len(transformer.tables.window) // 2
    figures, channels = measure(samples, hop, samples.shape[1]), np.empty(n, np.int64)
    for i in range(n):
        channels[i] = i
    rms = healthy_rms(figures, most_spread_db)
    if not rms or _peak(samples, hop, channels, figures[MEAN]) > _MAX_OVERLAP * rms:
        values, power = np.empty((0, 0, 0), np.complex64), np.empty((0, 0), np.float32)
        return Transformed(figures, values, figures[MEAN], power, 0.0)
    block = samples, samples.shape[1] // hop - 1, channels, figures[MEAN], rms
    values, scales = _calibrated_spectra(transformer, *block)
    return Transformed(figures, values, scales, _power(transformer, values, channels), rms)


@linked
def _calibrated_spectra(
    transformer: Transformer,
    samples: Floats,
    n_frames: int,
    channels: Indices,
    offsets: Floats,
    rms: float,
) -> tuple[Complexes, Floats]:
    """Return the `values` and `scales` of `Spectra`."""
    scales = np.empty(len(channels))
    for i in range(len(channels)):
        scales[i] = transformer.gains[channels[i]] / rms
    values = block_spectra(transformer.tables, samples, channels, offsets, scales, n_frames)
    for i in range(len(channels) * (len(transformer.calibration) > 0)):
        factors = transformer.calibration[channels[i]]
        for t in range(n_frames):
            for b in range(len(factors)):
                values[i, t, b] *= factors[b]
    return values, scales


@linked
def _peak(samples: Floats, end: int, channels: Indices, offsets: Floats) -> float:
    """Return the largest size in `samples[channels, :end]` about their offsets; NaN is huge."""
    peak = 0.0
    for i in channels:
        for t in range(end):
            size = abs(samples[i, t] - offsets[i])
            peak = max(peak, size if size == size else np.inf)
    return peak


@linked
def _power(transformer: Transformer, spectra: Complexes, channels: Indices) -> Floats:
    """Return the power (frames, bins) summed over microphones, and even out their gains."""
    gains, rate, n_bins = transformer.gains, transformer.rate, transformer.n_bins
    n_channels, n_frames, _ = spectra.shape
    power, levels = np.zeros((n_frames, n_bins), np.float32), np.empty(n_channels)
    mean = 0.0
    for i in range(n_channels):
        own = np.zeros(n_bins, np.float32)
        for t in range(n_frames):
            for b in range(n_bins):
                value = spectra[i, t, b].real ** 2 + spectra[i, t, b].imag ** 2
                power[t, b] += value
                own[b] += value
        level = 1e-30
        for b in range(transformer.first_bin, transformer.last_bin + 1):
            level += own[b]
        levels[i] = np.log(level)
        mean += levels[i] / n_channels
    for i in range(n_channels):
        excess = min(1.0, max(-1.0, levels[i] - mean))  # One click must not move a gain far.
        gain = gains[channels[i]] * np.exp(-0.5 * rate * excess)
        gains[channels[i]] = min(_MOST_GAIN, max(1 / _MOST_GAIN, gain))
    return power
