"""The pipeline stage that warns of a source whose sound lies outside the band.

While nothing is detected, any loud and coherent sound there counts. Beside detected sources, one
counts only if it lies above the default band, apart from their spectra and from their directions.
"""

import math

import numpy as np

from sbldoa.aliases import Complexes, Floats, Indices, Span
from sbldoa.audio.plan import SPEECH_BAND_HZ, AudioPlan
from sbldoa.geometry.directions import unit_vectors
from sbldoa.jit.compiler import kernel
from sbldoa.results import Source
from sbldoa.stream.frames import Frame, Track
from sbldoa.stream.seams import Spectra

# After a source in the band, other sound counts as background: for so many blocks for each block
# with a source, up to a limit. A single bang thus suspends the warning only briefly.
_HOLD_OFF_BLOCKS, _MAX_HOLD_OFF_BLOCKS = 4, 80
# A bin's power over the mean in the band. More is required below the band, where rooms rumble.
_MIN_POWER_RATIO, _MIN_RUMBLE_RATIO = 30.0, 1000.0
_APERTURE_WAVELENGTHS = 0.03, 30.0  # Directions can be found between these.
_MIN_SHARE_OF_PEAK = 0.03  # Weaker bins do not widen the suggested band.
_MIN_COHERENCE = 0.6  # Between the first two microphones.
_STEPS_PER_OCTAVE = 3  # The suggested band is rounded outwards, so that the message is stable.
_HEADROOM = 1.2  # Of a band that grows, since the sound may be a rising sweep.
_EDGE_BINS = 8  # At the top of the band. A sound above is apart if it stands far over these.
_MIN_SHARE_OF_BAND = 0.01  # Of the strongest bin in the band, for a sound above it.
_MAX_MATCH = 0.5  # Of a sound with a track's steering vector, from which it is that track's own.
_WIDEST_CALL_HZ = 500.0  # In one STFT frame. A fricative is wider.
_N_POINTS = 16  # The strongest of a block, which are matched.
_OWN_SOUND_BLOCKS = 8  # The wait after a sound above the band was a track's own.


class BandMonitor:
    def __init__(self, plan: AudioPlan) -> None:
        self.configure(plan)

    def configure(self, plan: AudioPlan) -> None:
        self._plan, self._hold_off = plan, 0
        self._suggested_hz: Span | None = None
        self._wait, self._bottom_hz = 0, float(f"{plan.band_hz[0]:.2g}")
        highest_hz = _APERTURE_WAVELENGTHS[1] / plan.crossing_s
        self._highest_hz = min(highest_hz, (plan.model.band_hz or (0, math.inf))[1])
        is_default = plan.settings.band_hz is None and plan.settings.range_m is None
        self._end_bin = min(plan.hop, int(self._highest_hz / plan.bin_hz)) if is_default else 0
        wavelengths = np.arange(plan.hop + 1) * plan.bin_hz * plan.crossing_s
        self._thresholds = thresholds = np.full(plan.hop + 1, _MIN_POWER_RATIO)
        if plan.settings.band_hz is None:
            thresholds[: plan.first_bin] = _MIN_RUMBLE_RATIO
        thresholds[wavelengths != wavelengths.clip(*_APERTURE_WAVELENGTHS)] = math.inf
        thresholds[[0, 1, -1]] = thresholds[plan.first_bin : plan.last_bin + 1] = math.inf

    def apply(self, spectra: Spectra, frame: Frame) -> Frame:
        change = _HOLD_OFF_BLOCKS if frame.sources else -1
        self._hold_off = min(max(self._hold_off + change, 0), _MAX_HOLD_OFF_BLOCKS)
        if len(spectra.values) < 2:
            return frame
        if not self._hold_off:
            found = self._sound_outside_hz(spectra.values)
        else:
            found = self._other_source_hz(spectra, frame)
            if self._suggested_hz and self._suggested_hz[0] != self._bottom_hz:
                self._suggested_hz = None
        if found:
            low, high = self._suggested_hz or found
            self._suggested_hz = min(low, found[0]), max(high, found[1])
            frame.warnings.append(
                "The sound lies outside the analysed band of {:.4g} to {:.4g} Hz; set band_hz "
                "(--band-hz) to {:g},{:g}.".format(*self._plan.band_hz, *self._suggested_hz)
            )
        return frame

    def _other_source_hz(self, spectra: Spectra, frame: Frame) -> Span | None:
        """Return a band that takes in any sound above this one that no track explains."""
        plan, values = self._plan, spectra.values
        self._wait -= 1
        if self._wait > 0 or not is_apart(values, plan.first_bin, plan.last_bin, self._end_bin):
            return None
        above = values[:, :, plan.last_bin + 1 : self._end_bin]
        power = np.abs(above[0]) ** 2
        strongest = np.argsort(power, axis=None)[-_N_POINTS:]
        frames, bins = np.unravel_index(strongest, power.shape)
        points, loud = above[:, frames, bins].T.astype(complex), plan.last_bin + 1 + bins
        known: list[Source | Track] = [*frame.sources, *frame.tracks]
        # A talker's high sounds may be too near or too reverberant to match its direction.
        spectrum = power[frames[-1]].astype(float)
        is_broad = spectrum.sum() ** 2 / (spectrum @ spectrum) * plan.bin_hz > _WIDEST_CALL_HZ
        is_like_speech = is_broad or loud[-1] * plan.bin_hz < SPEECH_BAND_HZ[1]
        if is_like_speech and any((each.speech or 0) > 0.5 for each in known):
            self._wait = _OWN_SOUND_BLOCKS
            return None
        directions = unit_vectors(
            [k.azimuth_deg for k in known], [k.elevation_deg or 0 for k in known]
        )
        wavelength_m = plan.model.speed / (loud * plan.bin_hz)
        vectors = plan.model.with_channels(None).vectors(directions, wavelength_m)
        vectors = vectors[:, list(spectra.health.usable)]
        beams = np.abs(np.einsum("pn,pnk->pk", points.conj(), vectors)) / np.linalg.norm(
            vectors, axis=1
        )
        if (beams**2).sum(axis=0).max(initial=0) > _MAX_MATCH * np.linalg.norm(points) ** 2:
            self._wait = _OWN_SOUND_BLOCKS
            return None
        return self._band_for(values, np.unique(loud))

    def _sound_outside_hz(self, values: Complexes) -> Span | None:
        """Return the band of any loud, coherent sound outside, in spectra (N, frames, bins)."""
        power, loud = _loud_bins(
            values, self._plan.first_bin, self._plan.last_bin, self._thresholds
        )
        if not len(loud):
            return None
        return self._band_for(values, loud[power[loud] > _MIN_SHARE_OF_PEAK * power[loud].max()])

    def _band_for(self, values: Complexes, loud: Indices) -> Span | None:
        """Return the band to suggest for these bins, in rising order, if they are coherent."""
        plan, pair = self._plan, values[:2, :, loud].astype(complex)
        cross = np.abs((pair[0] * pair[1].conj()).sum(axis=0)).sum()
        if cross < _MIN_COHERENCE * np.linalg.norm(pair, axis=1).prod(axis=0).sum():
            return None
        steps = _STEPS_PER_OCTAVE * np.log2((loud[[0, -1]] + [-1, 1]) * plan.bin_hz)
        low, high = 2 ** (np.array([math.floor(steps[0]), math.ceil(steps[1])]) / _STEPS_PER_OCTAVE)
        if plan.settings.band_hz is None and loud[0] > plan.last_bin:
            # Other sources may lie within the default band, so it only grows, by half octaves.
            if self._suggested_hz and (loud[-1] + 1) * plan.bin_hz < self._suggested_hz[1]:
                return self._bottom_hz, self._suggested_hz[1]
            octaves = math.ceil(2 * math.log2(_HEADROOM * (loud[-1] + 1) / plan.last_bin)) / 2
            low, high = plan.band_hz[0], plan.band_hz[1] * 2**octaves
        highest_hz = min(plan.sample_rate / 2, math.floor(self._highest_hz) or self._highest_hz)
        return float(f"{low:.2g}"), min(float(f"{high:.2g}"), highest_hz)


@kernel
def _power_at_first(values: Complexes) -> Floats:
    """Return the first microphone's power in each bin, summed over the frames."""
    power = np.zeros(values.shape[2], np.float32)
    for t in range(values.shape[1]):
        for b in range(len(power)):
            power[b] += values[0, t, b].real ** 2 + values[0, t, b].imag ** 2
    return power


@kernel
def _loud_bins(
    values: Complexes, first: int, last: int, thresholds: Floats
) -> tuple[Floats, Indices]:
    """Return each bin's power, and the bins that exceed their thresholds times the band's mean."""
    power, inside, highest, peak_below = _power_at_first(values), 1e-30, 0.0, 0
    for b in range(len(power)):
        inside += power[b] * (first <= b <= last) / (last + 1 - first)
        highest = max(highest, power[b])
        peak_below = b if b < first and power[b] > power[peak_below] else peak_below
    loud, n_loud = np.empty(len(power), np.int64), 0
    # If the peak below the band is too low to locate, the rest there is its leakage.
    for b in range(first * (thresholds[peak_below] == math.inf), len(power)):
        loud[n_loud] = b
        n_loud += power[b] > (inside + 1e-12 * highest) * thresholds[b]
    return power, loud[:n_loud]


@kernel
def is_apart(values: Complexes, first: int, last: int, end: int) -> bool:
    """Whether a bin from `last` to `end` holds a sound of its own, at the first microphone."""
    power = _power_at_first(values)
    inside = edge = above = 0.0
    for b in range(first, max(end, last + 1)):
        if b > last:
            above = max(above, power[b])
        else:
            inside, edge = max(inside, power[b]), edge + power[b] * (b > last - _EDGE_BINS)
    return above > max(_MIN_POWER_RATIO * edge / _EDGE_BINS, _MIN_SHARE_OF_BAND * inside)
