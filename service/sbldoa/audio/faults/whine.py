"""Finds and cancels tones that reach all channels electrically, such as hum or a converter's whine.

They are steady peaks of a long FFT with one phase on every channel. A sound can do that only from
broadside, so tones that may be a sound are named and not cancelled.
"""

import numpy as np

from sbldoa.aliases import Complexes, Floats, Indices
from sbldoa.audio.plan import AudioPlan
from sbldoa.bayes.wideband.tables import spanning_order
from sbldoa.dsp.stft import hann
from sbldoa.geometry.array import model_of
from sbldoa.geometry.space import LINE, PLANE
from sbldoa.jit.compiler import kernel
from sbldoa.stream.health import Health

_WINDOW_HOPS = 8  # 128 ms at the time scale of speech, which resolves the harmonics of 50 Hz.
_INTERVAL_WINDOWS = 32  # Between probes, while they find nothing.
_MOST_CHANNELS, _MOST_TONES = 5, 32
_PROMINENCE = 16.0  # A tone's power over that three bins to either side.
_SAME_BIN, _SAME_POWER = 0.2, 2.0  # How far a steady tone's frequency and power may stray.
_FOUND, _FULL = 4, 8  # A tone's count of windows. It falls by one in each window without it.
_MASKED = 30.0  # Times the tones' power.
_LINE_RAD, _PLANE_RAD = 0.02, 0.06  # A wave from nearer broadside than this counts as in phase.
_MOST_ERROR_RAD = 0.25  # In a room, a tone's phases are random, and can be small by chance.
_NOISE_MARGIN = 1.8  # Times the phase's deviation by noise.
PICK_UP = "Electrical pick-up"
_WARNING = PICK_UP + (
    ": steady tones are in phase on all channels{}; check the power supply and the grounding. The "
    "strongest is at {:.4g} Hz."
)
_BIN, _POWER, _COUNT, _IS_FOUND = range(4)  # The columns of the table of tones.


class WhineCanceller:
    """`warnings` names the tones that have been found."""

    def __init__(self, plan: AudioPlan) -> None:
        model, self._plan = model_of(plan.array), plan
        self._length = _WINDOW_HOPS * plan.hop
        self._window = (self._length * hann(self._length)).astype(np.float32)
        self._bin_hz = plan.sample_rate / self._length
        self._band = round(plan.band_hz[0] / self._bin_hz), round(plan.band_hz[1] / self._bin_hz)
        self._lead_rad = 2 * np.pi * self._bin_hz * model.positions_m / model.speed  # For a bin.
        self._usable: tuple[int, ...] = ()
        self._n_probes = 0
        self._held: Floats | None = None
        self._wait = np.inf if model.is_coincident else 0
        self._tones, self._cancelled = np.empty((0, 4)), np.empty(0)
        self._basis: tuple[Floats, Floats] | None = None
        self.warnings: list[str] = []
        self.is_cancelling = False

    def is_resting(self, n_samples: int) -> bool:
        """Whether so many more samples will be neither probed nor changed."""
        return self._wait > n_samples and not (self.is_cancelling or self.warnings)

    def watch(self, block: Floats, end: int, health: Health) -> None:
        """Probe block[:, hop:end], the new samples, if that is due."""
        self._wait -= end - self._plan.hop
        if self._wait > 0 or len(health.usable) < 2:
            return
        samples = block[:, self._plan.hop : end]
        is_joined = self._held is not None
        if self._held is not None:  # Blocks that are shorter than the window.
            samples, self._held = np.hstack([self._held, samples]), None
        if samples.shape[1] < self._length:
            self._held = samples.copy()
        else:
            self._probe(
                samples if is_joined else np.ascontiguousarray(block[:, :end]),
                health.usable,
                health.rms,
            )

    def cancel(self, block: Floats, start: int, end: int) -> Floats:
        """Return a copy without the tones in [:, start:end]. Their amplitudes may drift."""
        samples, block = block[:, start:end], block.copy()
        if self._basis is None or len(self._basis[0].T) != samples.shape[1]:
            time = np.arange(samples.shape[1])
            angles = np.outer(2 * np.pi * self._cancelled / self._length, time)
            waves = np.r_[np.cos(angles), np.sin(angles)]
            basis = np.r_[waves, waves * (time / time[-1] - 0.5)]
            # The window keeps loud sound at other frequencies out of the fit.
            weighted = basis * (0.05 + hann(len(time)))
            gram = weighted @ basis.T
            self._basis = (
                basis,
                np.linalg.solve(gram + 1e-6 * len(time) * np.eye(len(gram)), weighted),
            )
        basis, inverse = self._basis
        with np.errstate(all="ignore"):
            centred = samples - samples.mean(axis=1, keepdims=True)
            fitted = centred @ inverse.T @ basis
            # A far louder sound hides the tones, and its fit would smear its onset.
            if np.median(np.mean(fitted**2, axis=1)) < _MASKED * self._tones[:, _POWER].sum():
                block[:, start:end] -= fitted
        return block

    def _probe(self, samples: Floats, usable: tuple[int, ...], rms: float) -> None:
        if usable != self._usable:
            chosen = spanning_order(self._lead_rad[list(usable)])[:_MOST_CHANNELS]
            self._usable, self._sensors = usable, np.array(usable)[chosen]
            self._spread_rad = float(np.sqrt(self._lead_rad[self._sensors].var(axis=0).sum()))
        frames = _windowed(samples, self._sensors, self._window, 1 / rms)
        spectra, spread_rad = np.fft.rfft(frames, norm="forward"), self._spread_rad
        reach_rad = _LINE_RAD if self._plan.space.kind == LINE else _PLANE_RAD
        peaks = _peaks_in_phase(spectra, *self._band, spread_rad, reach_rad)
        self._n_probes += 1
        if len(peaks) or len(self._tones):
            peaks[:, _POWER] *= 16 / 3 * (rms / self._length) ** 2 / len(frames)  # Mean squares.
            self._follow(peaks)
            self._report()
        if not len(self._tones):
            self._wait = _INTERVAL_WINDOWS * self._length

    def _follow(self, peaks: Floats) -> None:
        """Count each tone up if one of `peaks` (bin, power) continues it, and down if none does."""
        old = self._tones
        ratios = old[:, None, _POWER] / peaks[:, _POWER]
        is_same = np.abs(old[:, None, _BIN] - peaks[:, _BIN]) < _SAME_BIN
        is_same &= (ratios < _SAME_POWER) & (ratios > 1 / _SAME_POWER)
        rows, columns = is_same.nonzero()
        old[rows, :_COUNT] += 0.3 * (peaks[columns] - old[rows, :_COUNT])
        old[:, _COUNT] = np.minimum(old[:, _COUNT] + 2 * is_same.any(axis=1) - 1, _FULL)
        old[:, _IS_FOUND] = np.maximum(old[:, _IS_FOUND], old[:, _COUNT] >= _FOUND)
        new = peaks[~is_same.any(axis=0)]
        # Speech at broadside has new peaks in each window, and must not keep the probes going.
        new = new if len(rows) or not len(old) else new[:0]
        tones = np.r_[old[old[:, _COUNT] > 0], np.c_[new, np.full((len(new), 2), [1.0, 0.0])]]
        self._tones = tones[np.lexsort((-tones[:, _POWER], -tones[:, _IS_FOUND]))[:_MOST_TONES]]

    def _report(self) -> None:
        """Name the tones that are found. With those, and at the start, suspects are cancelled."""
        tones, kind = self._tones, self._plan.space.kind
        is_found = tones[:, _IS_FOUND] > 0
        is_suspect = (tones[:, _COUNT] > 1) & is_found.any() | (self._n_probes < _FULL)
        bins = np.sort(tones[is_found | is_suspect, _BIN])
        may_be_sound = kind == LINE or (kind == PLANE and len(bins) < 2)
        fate = ", which may show as a source at broadside" if may_be_sound else " and are left out"
        self.warnings = (
            [_WARNING.format(fate, tones[0, _BIN] * self._bin_hz)] if is_found.any() else []
        )
        bins = bins[:0] if may_be_sound else bins
        if bins.shape != self._cancelled.shape or (np.abs(bins - self._cancelled) > 0.03).any():
            self._cancelled, self._basis, self.is_cancelling = bins, None, bool(len(bins))


@kernel
def _windowed(samples: Floats, sensors: Indices, window: Floats, scale: float) -> Floats:
    """Return the windowed ends of some rows in single precision, with bad samples as zeros."""
    frames, start = (
        np.empty((len(sensors), len(window)), np.float32),
        samples.shape[1] - len(window),
    )
    for i in range(len(sensors)):
        row = samples[sensors[i]][start:]
        for t in range(len(window)):
            value = (row[t] - row[-1]) * scale
            frames[i, t] = window[t] * value if abs(value) < 1e6 else 0.0
    return frames


@kernel
def _peaks_in_phase(
    spectra: Complexes, first: int, last: int, spread_rad: float, reach_rad: float
) -> Floats:
    """Return the fractional bin and the power (peaks, 2) of each peak with one phase throughout.

    `spread_rad` times the bin is the RMS phase that a wave along the array would give.
    """
    n, n_bins = spectra.shape
    power = np.zeros(n_bins, np.float32)
    for i in range(n):
        for b in range(n_bins):
            power[b] += spectra[i, b].real ** 2 + spectra[i, b].imag ** 2
    peaks, count, floor = np.empty((n_bins // 2, 2)), 0, 1e-7 * power[first : last + 1].sum()
    for b in range(max(first, 3), min(last + 1, n_bins - 3)):
        beside = (power[b - 3] + power[b + 3]) / 2
        if power[b] > max(_PROMINENCE * beside, power[b - 1], power[b + 1], floor):
            total = 0j
            for i in range(n):
                total += spectra[i, b] / (abs(spectra[i, b]) + 1e-30)
            error_rad = np.sqrt(max(2 * (1 - abs(total) / n), 0.0))
            noise_rad = _NOISE_MARGIN * np.sqrt(beside / power[b] / 2)
            allowed_rad = reach_rad * spread_rad * b
            if error_rad < min(allowed_rad + noise_rad, 3 * allowed_rad, _MOST_ERROR_RAD):
                low, middle, high = np.sqrt(power[b - 1]), np.sqrt(power[b]), np.sqrt(power[b + 1])
                peaks[count, 0] = b + 2 * (high - low) / (low + 2 * middle + high)  # For Hann.
                peaks[count, 1] = power[b] + power[b - 1] + power[b + 1]
                count += 1
    return peaks[:count]
