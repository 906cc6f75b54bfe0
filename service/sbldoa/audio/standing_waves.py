"""A steady tone in a room, whose echoes add up to one fixed vector x across the microphones.

No averaging removes the error that they cause, and SBL explains x by several plane waves. Here x is
one snapshot of one source in diffuse sound of unknown level. A direction with the whitened match m
then has the posterior (1 - m)^-(N - 1), whose spread is the error bar.
"""

from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Floats
from sbldoa.audio.candidates import Active
from sbldoa.audio.free_field import REVERBERANT
from sbldoa.audio.matching import WhiteningTables
from sbldoa.audio.network import BIAS, DEVIATION, PRESENT, SOUNDING, SPEECH
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.points import Points
from sbldoa.dsp.batched import BANDS
from sbldoa.jit.compiler import helper
from sbldoa.stream.detection import MIN_LOG_ODDS, SURE_LOG_ODDS

_MOST_BANDS = 3.0  # A tone's likelihood ratio lies in this many bands at most, with its leakage.
_MOST_BANDS_IF_KNOWN = 12.0  # For a tone that the last block had.
_LEAST_COHERENCE = 0.9  # The share of the bin's power that one vector explains over the block.
_MOST_DIMENSIONS = 4  # In place of N - 1, since a few early reflections make most of the error.
_LEAST_LEVEL = 0.7  # Of the bin's highest magnitude in the block. An onset shows the direct sound.
_LEAST_MASS = 0.15  # Of gamma, for a candidate that the network rejects.
_PLANE_WAVE = 0.001  # With less misfit, beyond that of the noise, the tone has no echoes.
_LASTING_S = 0.8  # From here a tone is a source, whatever the network says.
_N_GRIDS = 8
_NO_SOURCE = 10 * MIN_LOG_ODDS
_XY = np.array([1, 1j, 0])


class _Tone(NamedTuple):
    """Its bin within the band, its whitened unit vector (N,), and the noise's share of the bin."""

    bin: int
    vector: Complexes
    noise: float


@helper
def may_hold_tone(
    outputs: Floats, mass: Floats, points: Points, width: int, gains: Floats, diffuse: float
) -> bool:
    """Whether `StandingWaves.correct` may find a new tone. `gains` are (K, 2, BANDS)."""
    has_tone = has_other_sound = False
    for k in range(len(outputs) * (diffuse >= REVERBERANT)):
        if (outputs[k, SOUNDING] > MIN_LOG_ODDS) | (mass[k] > _LEAST_MASS):
            total, squares, band = 0.0, 1e-30, 0
            for f in range(BANDS):
                total, squares = total + gains[k, 0, f], squares + gains[k, 0, f] * gains[k, 0, f]
                if gains[k, 0, f] * points.power[f] > gains[k, 0, band] * points.power[band]:
                    band = f
            is_narrow = total * total < _MOST_BANDS * squares
            has_tone |= is_narrow and _steady_bin(points, width, band) >= 0
            has_other_sound |= outputs[k, SPEECH] < 0
    return has_tone & has_other_sound


@helper
def _steady_bin(points: Points, width: int, band: int) -> int:
    """Return the place of the band's loudest bin if it keeps its level in the block, or else -1."""
    magnitudes, loudest, most = points.magnitudes, 0, 0.0
    for offset in range(width):
        power = 0.0
        for point in range(offset, len(magnitudes), width):
            power += magnitudes[point, band] * magnitudes[point, band]
        if power > most:
            loudest, most = offset, power
    n_used, lowest, highest = 0, np.inf, 0.0
    for point in range(loudest, len(magnitudes), width):
        if points.weights[point, band] > 0:
            size = magnitudes[point, band] + 0.0
            n_used, lowest, highest = n_used + 1, min(lowest, size), max(highest, size)
    return loudest if n_used > 1 and lowest >= _LEAST_LEVEL * highest else -1


class StandingWaves:
    def __init__(self, plan: AudioPlan, sensors: tuple[int, ...], tables: WhiteningTables) -> None:
        self._plan, self._whitener = plan, tables.whitener
        self._sensors = np.array(sensors)[tables.order]
        self._ages_s: dict[int, float] = {}  # Of the last block's tones, by their bin in the band.
        self._grids: dict[int, Complexes] = {}

    @property
    def has_tones(self) -> bool:
        """Whether the last block had one, so that the next needs `correct` in any case."""
        return bool(self._ages_s)

    def correct(
        self, outputs: Floats, active: Active, points: Points, gains: Floats, diffuse: float
    ) -> None:
        """Leave one candidate for each such tone, and widen its deviations, in `outputs`.

        `gains` (K, BANDS) are the candidates' log-likelihood ratios, and `diffuse` is SBL's share.
        """
        plan, before, self._ages_s = self._plan, self._ages_s, {}
        if not before and diffuse < REVERBERANT:
            return
        rows = zip(outputs.tolist(), active.mass.tolist(), strict=True)
        heard = [
            k for k, (o, m) in enumerate(rows) if o[SOUNDING] > MIN_LOG_ODDS or m > _LEAST_MASS
        ]
        if not before and all(outputs[k, SPEECH] >= 0 for k in heard):
            return
        gains = np.maximum(gains, 1e-9)
        breadth = gains.sum(axis=1) ** 2 / (gains * gains).sum(axis=1)
        bands = (gains * points.power).argmax(axis=1)
        known = np.fromiter(before, int) // plan.bins_per_band
        is_known = (np.abs(bands[:, None] - known) <= 1).any(axis=1)
        left = breadth < np.where(is_known, _MOST_BANDS_IF_KNOWN, _MOST_BANDS)
        for k in heard:
            if left[k] and (tone := self._tone_in(points, int(bands[k]))):
                members = np.flatnonzero(left & (np.abs(bands - bands[k]) <= 1))
                left[members] = False
                age_s = max(before.get(tone.bin + i, 0.0) for i in (-1, 0, 1))
                self._ages_s[tone.bin] = age_s + plan.block_s / plan.time_scale
                outputs[members] = self._corrected(
                    outputs[members], active.directions[members], tone
                )

    def _tone_in(self, points: Points, band: int) -> _Tone | None:
        """None unless the band's loudest bin keeps its level and its vector through the block."""
        width = self._plan.bins_per_band
        if (offset := _steady_bin(points, width, band)) < 0:
            return None
        used = offset + width * np.flatnonzero(points.weights[offset::width, band])
        real, imag = points.snapshots[used, :, :, band].transpose(1, 2, 0)
        vectors, sizes, _ = np.linalg.svd(real + 1j * imag, full_matrices=False)
        if (coherence := sizes[0] ** 2 / (sizes @ sizes)) < _LEAST_COHERENCE:
            return None
        vector = _unit(self._whitener[:, :, band] @ vectors[:, 0])
        return _Tone(band * width + offset, vector, 1 - coherence)

    def _corrected(self, outputs: Floats, directions: Floats, tone: _Tone) -> Floats:
        """Take the `outputs` and `directions` of the candidates that share this tone."""
        misfit = 1 - np.abs(tone.vector.conj() @ self._vectors(directions, tone.bin)) ** 2
        if misfit[best := misfit.argmin()] < _PLANE_WAVE + tone.noise:
            return outputs
        odds = outputs[:, [SOUNDING, PRESENT]].max(axis=0)
        if self._ages_s[tone.bin] > _LASTING_S:
            odds = np.maximum(odds, SURE_LOG_ODDS)
        misfit = 1 + _PLANE_WAVE - np.abs(tone.vector.conj() @ self._grid(tone.bin)) ** 2
        posterior = (misfit.min() / misfit) ** min(len(tone.vector) - 1, _MOST_DIMENSIONS)
        flat = directions[best] @ _XY
        turns_rad = np.angle(self._plan.grid.directions @ _XY * flat.conjugate())
        spread_rad = abs(flat) * np.sqrt(posterior @ turns_rad**2 / posterior.sum())
        outputs[:, [SOUNDING, PRESENT]] = _NO_SOURCE
        outputs[best, [SOUNDING, PRESENT, BIAS]] = *odds, np.inf
        deviations = outputs[best, DEVIATION : DEVIATION + 2]
        np.maximum(deviations, spread_rad, out=deviations)
        return outputs

    def _grid(self, index: int) -> Complexes:
        """Return `_vectors` for the plan's grid. Those of the last few bins are kept."""
        if index not in self._grids:
            if len(self._grids) == _N_GRIDS:
                del self._grids[next(iter(self._grids))]
            self._grids[index] = self._vectors(self._plan.grid.directions, index)
        return self._grids[index]

    def _vectors(self, directions: Floats, index: int) -> Complexes:
        """Return whitened unit steering vectors (N, M) for the bin `index` within the band."""
        plan, model = self._plan, self._plan.model.with_channels(None)
        wavelength_m = np.array([model.speed / ((plan.first_bin + index) * plan.bin_hz)])
        vectors = model.vectors(directions, wavelength_m)[0, self._sensors]
        return _unit(self._whitener[:, :, index // plan.bins_per_band] @ vectors)


def _unit(columns: Complexes) -> Complexes:
    return np.asarray(columns / (np.linalg.norm(columns, axis=0) + 1e-30))
