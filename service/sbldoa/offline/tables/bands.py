"""The band that a source occupies in a stretch: that which holds 99% of its own power."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Complexes, Flags, Floats
from sbldoa.audio.plan import AudioPlan
from sbldoa.geometry.array import model_of
from sbldoa.geometry.positions import spread_out
from sbldoa.offline.tables.source_spectra import block_terms, clear_power
from sbldoa.radio.plan import RadioPlan
from sbldoa.stream.detection import Detection
from sbldoa.stream.plan import StreamPlan
from sbldoa.stream.seams import Spectra

_MOST_MICROPHONES = 8  # More cost much, and add little.
_MOST_WAVELENGTHS = 30.0  # Across the aperture. Above that, no direction is precise enough.
_GRATING_LOBE = 0.3  # The beam pattern from which a rival's power can pass the mask in noise.
_AS_WELL = 0.8  # Of a source's beam power: what a rival's must reach to explain a bin as well.
_TAIL = 0.005  # Of the power, left out at each end.


class Band(NamedTuple):
    low_hz: float
    high_hz: float
    energy: float


class AudioBandMeter:
    """`measure` gives each block's terms, and `band` takes their sum over a stretch."""

    def __init__(self, plan: AudioPlan) -> None:
        self._plan, self._model = plan, plan.model.with_channels(None)
        low_hz, high_hz = self._model.band_hz or (0.0, np.inf)
        high_hz = min(high_hz, _MOST_WAVELENGTHS / plan.crossing_s)
        first = min(max(1, math.ceil(low_hz / plan.bin_hz)), plan.first_bin)
        last = max(min(plan.hop - 1, math.floor(high_hz / plan.bin_hz)), plan.last_bin)
        self._bins = slice(first, last + 1)
        self._frequency_hz = np.arange(first, last + 1) * plan.bin_hz
        self._wavelength_m = self._model.speed / self._frequency_hz
        self._usable: tuple[int, ...] = ()

    def _choose_microphones(self, usable: tuple[int, ...]) -> None:
        self._usable = usable
        self._rows = spread_out(self._model.positions_m[list(usable)], _MOST_MICROPHONES)
        self._microphones = chosen = np.array(usable)[self._rows]
        pieces = np.array_split(self._wavelength_m, len(self._wavelength_m) // 256 + 1)
        diffuse = np.concatenate([self._model.diffuse(p)[:, chosen][:, :, chosen] for p in pieces])
        diffuse /= np.trace(diffuse, axis1=1, axis2=2)[:, None, None]
        self._diffuse = np.ascontiguousarray(diffuse, np.complex64)

    def measure(self, spectra: Spectra, detections: list[Detection], n_rivals: int) -> Floats:
        """Return `block_terms` for the detections' directions.

        A third set repeats the masked terms of the bins in which a rival may be aliased to it.
        """
        if spectra.health.usable != self._usable:
            self._choose_microphones(spectra.health.usable)
        # A padded frame starts with a step, which spreads over all bins.
        values = spectra.values[self._rows, int(spectra.padded) :, self._bins]
        directions = np.array([detection.direction for detection in detections])
        vectors = self._model.vectors(directions, self._wavelength_m)[:, self._microphones]
        terms = _in_input_unit(block_terms(values, vectors, self._diffuse, n_rivals), spectra)
        aliased = terms[:, :1] * _is_aliased(values, vectors, n_rivals)[:, None, None]
        return np.concatenate([terms, aliased], axis=1)

    def band(self, sums: Floats) -> Band | None:
        """Return the band for the summed terms, or None if nothing stands out."""
        plan, (excess, is_clear) = self._plan, clear_power(sums[:2])
        # Power that may be a rival's counts only if it continues the source's own.
        is_own, runs = is_clear & (sums[2, 0] <= np.abs(sums[0, 0]) / 2), np.cumsum(~is_clear)
        is_clear &= np.isin(runs, runs[is_own]) | (not is_own.any())
        first, last = plan.first_bin - self._bins.start, plan.last_bin - self._bins.start
        # Sources outside the analysed band are not known, so only what continues past it counts.
        is_clear[last:] = np.minimum.accumulate(is_clear[last:])
        is_clear[first::-1] = np.minimum.accumulate(is_clear[first::-1])
        return _occupied(excess * is_clear, self._frequency_hz, plan.bin_hz)


class RadioBandMeter:
    """The same within each detection's channel, with white noise alone."""

    def __init__(self, plan: RadioPlan) -> None:
        self._plan, self._model = plan, model_of(plan.array).with_channels(None)

    def measure(self, spectra: Spectra, detections: list[Detection], n_rivals: int) -> Floats:
        frequency_hz, usable = self._plan.frequencies_hz, list(spectra.health.usable)
        directions = np.array([detection.direction for detection in detections])
        white = np.eye(len(usable), dtype=np.complex64)[None] / len(usable)
        terms = np.zeros((len(detections), 2, 3, len(frequency_hz)))
        for k, detection in enumerate(detections):
            bins = np.abs(frequency_hz - detection.frequency_hz) < 0.6 * detection.bandwidth_hz
            vectors = self._model.vectors(directions, self._model.speed / detection.frequency_hz)
            values = spectra.values[:, :, bins]
            terms[k][..., bins] = block_terms(values, vectors[:, usable], white, n_rivals)[k]
        return _in_input_unit(terms, spectra)

    def band(self, sums: Floats) -> Band | None:
        excess, is_clear = clear_power(sums)
        return _occupied(excess * is_clear, self._plan.frequencies_hz, self._plan.bin_hz)


def meter_for(plan: StreamPlan) -> AudioBandMeter | RadioBandMeter:
    if isinstance(plan, RadioPlan):
        return RadioBandMeter(plan)
    assert isinstance(plan, AudioPlan)
    return AudioBandMeter(plan)


def _is_aliased(values: Complexes, vectors: Complexes, n_rivals: int) -> Flags:
    """Return (K, bins): whether a rival lies on a grating lobe, and fits the bin about as well."""
    if (n_sources := vectors.shape[2]) == 1:
        return np.zeros((1, len(vectors)), bool)
    units = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-20)
    is_alike = np.abs(units.conj().mT @ units[:, :, :n_rivals]) ** 2 > _GRATING_LOBE
    is_alike &= np.logical_or.accumulate(~is_alike)  # Not the main lobe, at low frequencies.
    beams = (np.abs(values.T @ units.conj()) ** 2).sum(axis=1).reshape(-1, n_sources, 1)
    fits = beams.mT[:, :, :n_rivals] > _AS_WELL * beams
    return np.asarray((is_alike & fits).any(axis=2).T)


def _in_input_unit(terms: Floats, spectra: Spectra) -> Floats:
    terms[:, :, :2] /= np.mean(spectra.scales**2)
    return terms


def _occupied(power: Floats, frequency_hz: Floats, bin_hz: float) -> Band | None:
    summed = np.cumsum(power)
    if not summed[-1] > 0:
        return None
    low_hz, high_hz = frequency_hz[np.searchsorted(summed / summed[-1], [_TAIL, 1 - _TAIL])]
    n_digits = 1 - math.floor(math.log10(bin_hz))  # More would claim a precision that bins lack.
    low_hz, high_hz = np.round([low_hz - bin_hz / 2, high_hz + bin_hz / 2], n_digits).tolist()
    return Band(low_hz, high_hz, summed[-1])
