"""The pipeline stage that warns when the channel order rotates, as on a TDM bus that slips.

The cross-spectra of pairs of channels then continue those of other pairs. On a ring a second source
does the same if it stands just so far round, so one of three things must show too: no wave explains
the new phases, their echoes have rotated as well, or the waveforms run on across the step.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Floats, Indices
from sbldoa.audio.plan import AudioPlan
from sbldoa.diagnostics.splice import splice_at
from sbldoa.dsp.stft import overlap_add
from sbldoa.geometry.array import model_of
from sbldoa.jit.compiler import helper, kernel
from sbldoa.stream.frames import Frame
from sbldoa.stream.seams import Spectra

_WARNING = (
    "The channel order slipped at {:.1f} s, so directions from then on are wrong; restart the "
    "capture, or cut the recording there."
)
_BINS, _LEAST_BINS = 32, 1.5  # Spread over the band; and how many of them must hold a sound.
_INTERVAL_FRAMES = 32  # Between the blocks that are compared, while nothing is suspected.
_KEPT = 0.98  # Of the reference, for each STFT frame that is added to it.
_SPLICE_FRAMES, _SPLICE_PRICE_S = (
    16,
    180.0,
)  # The waveforms before a step; the mean time between tests.
_LEAST_MATCH, _BETTER = 0.5, 0.85  # A rotation's match; and its misfit over that of no rotation.
_CLEAR_MATCH = 0.8  # From here the waveforms are compared.
_STEP_COSINE = math.cos(math.radians(20))  # A smaller change of direction may be a walker's step.
_MAX_TURN_DEG = 10.0
_LASTING_MATCH = 0.65  # Of all the sound after the step.
_FOLLOW_FRAMES = 24  # Of sound. A suspicion is judged after so many, and again after twice that.
_NO_WAVE, _NO_WAVE_IF_LATE = 0.7, 0.85  # The best wave's match after the step, over that before it.
# The correlation of the phases that delays leave unexplained; and their least RMS in radians.
_SAME_FLAWS, _LEAST_FLAWS_RAD = 0.42, 0.04
_EMPTY, _ALIVE = 0.1, 0.3  # A playback channel's RMS: before over after; after over a microphone's.


@dataclass(slots=True)
class _Block:
    """`values` and `scales` are as in `Spectra`, and `playback` is a copy."""

    end_s: float
    values: Complexes
    scales: Floats
    playback: Floats | None


class _Match(NamedTuple):
    """The best rotation of the reference, its match, and whether it clearly beats none."""

    has_sound: bool
    shift: int
    match: float
    is_clear: bool


@dataclass
class _Suspicion:
    """Cross-spectra (N, bins) before and after a step at `time_s`, by `shift` channels."""

    time_s: float
    shift: int
    before: Complexes
    after: Complexes
    n_frames: int = 0
    due: int = _FOLLOW_FRAMES


class SlipMonitor:
    """The warning lasts until the order is as it was, or the input has a gap or restarts."""

    def __init__(self, plan: AudioPlan) -> None:
        self._shift, self._warning, self._is_displaced = 0, "", False
        self._key: object = None
        self._heading_deg = 0.0  # That of the reference.
        self.configure(plan)

    def configure(self, plan: AudioPlan) -> None:
        self._plan, n = plan, plan.array.n_sensors
        self._is_coincident = plan.model.is_coincident
        n_past = math.ceil(_INTERVAL_FRAMES / plan.frames_per_block) + 3
        self._past = deque[_Block](maxlen=n_past)
        if (key := (plan.hop, plan.first_bin, plan.last_bin)) == self._key:
            return
        self._key, self._order = key, np.argsort(plan.array.channels or range(n))
        self._partners = np.roll(self._order, -_stride(n))
        self._bins = np.unique(np.linspace(plan.first_bin, plan.last_bin, _BINS).astype(np.int64))
        self._lateness = np.exp(-1j * np.pi * self._bins / plan.hop).astype(np.complex64)
        self._on_time = np.ones_like(self._lateness)
        self._reference, self._cross = np.zeros((2, n, len(self._bins)), np.complex64)
        self._suspicion: _Suspicion | None = None
        self._waves: Complexes | None = None
        self._wait = self._n_heard = 0
        self._next_splice_s = -math.inf

    def apply(self, spectra: Spectra, frame: Frame) -> Frame:
        if frame.heading_deg is not None:
            self._follow_heading(frame.heading_deg)
        if warning := self.update(spectra, frame.time_s):
            frame.warnings.append(warning)
        return frame

    def _follow_heading(self, heading_deg: float) -> None:
        """A ring that turns by whole microphones looks just like a slip, so the past is dropped."""
        if abs(math.remainder(heading_deg - self._heading_deg, 360)) > _MAX_TURN_DEG:
            self._heading_deg, self._suspicion = heading_deg, None
            self._reference = np.zeros_like(self._reference)

    def update(self, spectra: Spectra, time_s: float) -> str | None:
        """Take the block that ends at `time_s`. Returns the warning, while the order is wrong."""
        if spectra.padded:
            self._shift = 0
            self._past.clear()
        if len(spectra.values) == len(self._order):
            playback = spectra.playback.copy() if len(spectra.playback) else None
            self._past.append(_Block(time_s, spectra.values, spectra.scales, playback))
            self._wait, self._is_displaced = self._wait - spectra.values.shape[1], False
            if self._wait <= 0 and not (spectra.is_skipped or self._is_coincident):
                self._watch(self._past[-1])
        elif self._past:
            if self._has_entered_playback(spectra):
                self._is_displaced, self._warning = True, _WARNING.format(self._past[-1].end_s)
            self._past.clear()
        return self._warning if self._shift or self._is_displaced else None

    def _has_entered_playback(self, spectra: Spectra) -> bool:
        """Return whether an idle playback channel came alive just as a microphone was lost."""
        if (before := self._past[0].playback) is None or before.shape[0] != len(spectra.playback):
            return False
        with np.errstate(all="ignore"):
            old, new = before.std(axis=1), spectra.playback.std(axis=1)
        return bool(((old < _EMPTY * new) & (new > _ALIVE * spectra.health.rms)).any())

    def _match(self, block: _Block, reference: Complexes) -> _Match:
        pairs = self._order, self._partners, self._bins
        return _Match(*_compare(block.values, *pairs, reference, self._cross))

    def _watch(self, block: _Block) -> None:
        suspicion, n_frames = self._suspicion, block.values.shape[1]
        found = self._match(block, self._reference if suspicion is None else suspicion.before)
        if found.has_sound and suspicion is None and found.shift and found.is_clear:
            self._suspect(found)
        elif found.has_sound:
            self._n_heard += n_frames
            self._reference = np.float32(_KEPT**n_frames) * self._reference + self._cross
            if suspicion is not None:
                self._follow(suspicion, found, n_frames)
        is_busy = self._suspicion or self._n_heard < _INTERVAL_FRAMES
        self._wait = (
            (0 if found.has_sound else _INTERVAL_FRAMES // 2) if is_busy else _INTERVAL_FRAMES
        )

    def _suspect(self, found: _Match) -> None:
        """Look back for the block with the step."""
        plan, past, cross = self._plan, list(self._past), self._cross.copy()
        first, after = len(past) - 1, cross.copy()
        index = first
        for index in range(first - 1, 0, -1):
            earlier = self._match(past[index], self._reference)
            if earlier.has_sound and earlier.shift != found.shift:
                break
            if earlier.has_sound:
                first, after = index, after + self._cross
        start_s, last_before = past[first].end_s - plan.block_s, self._cross
        self._suspicion = suspicion = _Suspicion(start_s, found.shift, self._reference, after)
        if start_s > self._next_splice_s:
            _, match, is_late = self._rotated(self._reference, found.shift, cross)
            if max(match, found.match) > _CLEAR_MATCH and not self._is_step(last_before, cross):
                reach = math.ceil(_SPLICE_FRAMES / plan.frames_per_block)
                blocks = past[max(index + 1 - reach, 0) : first + reach]
                self._try_splice(suspicion, blocks, is_late)

    def _try_splice(self, suspicion: _Suspicion, blocks: list[_Block], is_late: bool) -> None:
        """Confirm the slip if the waveforms run on across it. A token bucket limits the cost."""
        plan = self._plan
        price_s = _SPLICE_PRICE_S * plan.time_scale
        self._next_splice_s = max(self._next_splice_s, suspicion.time_s - 2 * price_s) + price_s
        values = np.hstack([each.values / each.scales[:, None, None] for each in blocks])
        tail = np.zeros((len(values), plan.hop))
        samples = overlap_add(np.fft.irfft(values[self._order]), plan.hop, tail)[:, plan.hop :]
        crossing = math.ceil(plan.crossing_s * plan.sample_rate)
        tries = (
            splice_at(samples, suspicion.shift, late, crossing, plan.hop)
            for late in (is_late, not is_late)
        )
        if at := next(filter(None, tries), None):
            ago_s = (samples.shape[1] + plan.hop - at) / plan.sample_rate
            suspicion.time_s = blocks[-1].end_s - ago_s
            self._confirm(suspicion)

    def _follow(self, suspicion: _Suspicion, found: _Match, n_frames: int) -> None:
        suspicion.n_frames += n_frames
        suspicion.after += self._cross
        if found.shift != suspicion.shift and found.match > _LEAST_MATCH:
            self._suspicion = None  # The first source still sounds.
        elif suspicion.n_frames >= suspicion.due:
            suspicion.due += _FOLLOW_FRAMES
            self._suspicion = suspicion if suspicion.due <= 2 * _FOLLOW_FRAMES else None
            if self._is_slip(suspicion.before, suspicion.after, suspicion.shift):
                self._confirm(suspicion)

    def _confirm(self, suspicion: _Suspicion) -> None:
        self._shift = (self._shift + suspicion.shift) % len(self._order)
        self._warning, self._suspicion = _WARNING.format(suspicion.time_s), None
        self._reference = np.roll(suspicion.before, suspicion.shift, axis=0)

    def _rotated(
        self, before: Complexes, shift: int, after: Complexes
    ) -> tuple[Complexes, float, bool]:
        """Return `before` as a slip leaves it, its match with `after`, and whether it is late.

        If the bus has slipped within a frame, the channels that wrap round come a sample late.
        """
        late, delayed = _rolled(before, shift, self._lateness, after)
        rolled, on_time = _rolled(before, shift, self._on_time, after)
        return (late, delayed, True) if delayed > on_time else (rolled, on_time, False)

    def _is_slip(self, before: Complexes, after: Complexes, shift: int) -> bool:
        expected, match, is_late = self._rotated(before, shift, after)
        if match < _LASTING_MATCH:
            return False
        most = _NO_WAVE_IF_LATE if is_late and match > _CLEAR_MATCH else _NO_WAVE
        if self._wave_matches(after).max() < most * self._wave_matches(before).max():
            return True
        if not model_of(self._plan.array).is_free_air:  # A body is as symmetric as the ring on it.
            return False
        old, new = self._unexplained(expected), self._unexplained(after)
        has_flaws = np.linalg.norm(new) > _LEAST_FLAWS_RAD * np.linalg.norm(after)
        least = _SAME_FLAWS * np.linalg.norm(old, axis=0) @ np.linalg.norm(new, axis=0)
        return bool(has_flaws and np.vdot(old, new) > least)

    def _is_step(self, before: Complexes, after: Complexes) -> bool:
        """Return whether a source that has moved a little explains the change."""
        old, new = self._wave_matches(before), self._wave_matches(after)
        one, two = self._plan.grid.directions[[old.argmax(), new.argmax()]]
        return bool(min(old.max(), new.max()) > _CLEAR_MATCH and one @ two > _STEP_COSINE)

    def _wave_matches(self, cross: Complexes) -> Floats:
        """Return the match of the wave from each direction of the grid, which is at most 1."""
        if self._waves is None:
            model = model_of(self._plan.array).with_channels(None)
            wavelength_m = model.speed / (self._bins * self._plan.bin_hz)
            vectors = model.vectors(self._plan.grid.directions, wavelength_m).astype(np.complex64).T
            waves = vectors[:, self._order].conj() * vectors[:, self._partners]
            self._waves = np.asarray(waves / (np.abs(waves) + 1e-20)).reshape(len(waves), -1)
        return np.asarray((self._waves @ cross.ravel()).real / (np.abs(cross).sum() + 1e-30))

    def _unexplained(self, cross: Complexes) -> Floats:
        """Return the weighted phases (N, bins) that each pair's best delay leaves.

        Echoes from the floor, a table or the ceiling are alike for sources all round. They only
        scale the delays in each bin, so that part is removed too.
        """
        rad_per_s = 2 * np.pi * self._bins * self._plan.bin_hz
        reach_s = 1.1 * self._plan.crossing_s
        lags_s = np.linspace(-reach_s, reach_s, 9 + round(4 * reach_s * rad_per_s[-1]))
        phasors = np.exp(-1j * np.outer(rad_per_s, lags_s))
        best = (cross @ phasors).real.argmax(axis=1)
        angles = np.angle(cross * phasors.T[best])
        weights = np.abs(cross)
        slopes = (weights * angles) @ rad_per_s / (weights @ rad_per_s**2 + 1e-30)
        left, delays_s = (
            weights * np.sin(angles - np.outer(slopes, rad_per_s)),
            lags_s[best] + slopes,
        )
        return np.asarray(
            left - np.outer(delays_s, delays_s @ left) / (delays_s @ delays_s + 1e-30)
        )


@helper
def _stride(n: int) -> int:
    """Each channel is paired with the one this much further on, round the end."""
    return max(1, n // 3)


@kernel
def _rolled(
    before: Complexes, shift: int, lateness: Complexes, after: Complexes
) -> tuple[Complexes, float]:
    """Roll the pairs, with `lateness` (bins,) on the channels that wrap; correlate with `after`."""
    n, rolled = len(before), np.empty_like(before)
    product, norm = 0.0, 1e-30
    for b in range(before.shape[1]):
        mean = after_mean = 0j
        old = new = 0.0
        for i in range(n):
            rolled[i, b] = before[(i - shift) % n, b]
            if i < shift:
                rolled[i, b] *= lateness[b]
            if (i + _stride(n)) % n < shift:
                rolled[i, b] *= np.conj(lateness[b])
            mean, after_mean = mean + rolled[i, b] / n, after_mean + after[i, b] / n
        for i in range(n):
            x, y = rolled[i, b] - mean, after[i, b] - after_mean
            product += (x * np.conj(y)).real
            old, new = old + x.real**2 + x.imag**2, new + y.real**2 + y.imag**2
        norm += math.sqrt(old * new)
    return rolled, product / norm


@kernel
def _compare(
    values: Complexes,
    rows: Indices,
    partners: Indices,
    bins: Indices,
    reference: Complexes,
    cross: Complexes,
) -> tuple[bool, int, float, bool]:
    """Fill `cross` with the pairs' coherences, weighted by bin, and match it with `reference`.

    Returns the fields of `_Match`. What all pairs share tells no order, and is left out.
    """
    n, n_frames = len(rows), values.shape[1]
    matches, norm, n_heard = np.zeros(n), 1e-30, 0.0
    for b in range(len(bins)):
        at, power, size = np.uint64(bins[b]), np.float32(1e-30), np.float32(0)
        for i in range(n):
            total = np.complex64(0)
            for t in range(n_frames):
                own = values[rows[i], t, at]
                total += own * np.conj(values[partners[i], t, at])
                power += own.real**2 + own.imag**2
            cross[i, b] = total
            size += np.sqrt(total.real**2 + total.imag**2)
        weight = max((size / power) ** 2 - np.float32(1 / n_frames), np.float32(0)) ** 2
        n_heard += float(weight)
        mean = old_mean = np.complex64(0)
        for i in range(n):
            cross[i, b] *= weight * np.float32(n) / power
            mean += cross[i, b] / np.float32(n)
            old_mean += reference[i, b] / np.float32(n)
        new = old = np.float32(0)
        for i in range(n):
            own, past = cross[i, b] - mean, reference[i, b] - old_mean
            new += own.real**2 + own.imag**2
            old += past.real**2 + past.imag**2
            for j in range(n):
                other = reference[j, b]
                matches[i - j + n * (i < j)] += own.real * other.real + own.imag * other.imag
        norm += np.sqrt(new * old)
    shift = 0
    for k in range(n):
        matches[k] /= norm
        if matches[k] > matches[shift]:
            shift = k
    is_clear = matches[shift] > _LEAST_MATCH and 1 - matches[shift] < _BETTER * (1 - matches[0])
    return n_heard > _LEAST_BINS * len(bins) / _BINS, shift, matches[shift], is_clear
