"""The bearing of each selection, from its own time and band alone."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Sequence

import numpy as np

from sbldoa.aliases import Complexes, Floats, Span
from sbldoa.audio.plan import AudioPlan
from sbldoa.dsp.stft import frames_of, hann, stft
from sbldoa.errors import InputError
from sbldoa.geometry.array import Array, columns_for, model_of
from sbldoa.geometry.sectors import in_sector
from sbldoa.inputs.source import AudioSource, Chunk
from sbldoa.offline.locate import RecordingAnalysis
from sbldoa.offline.tables.aliasing import without_alias
from sbldoa.offline.tables.rows import Row, row_of
from sbldoa.offline.tables.selections import Box
from sbldoa.pipeline.media import plan_for
from sbldoa.pipeline.zones import in_zones
from sbldoa.results import Result, Source
from sbldoa.stream.plan import StreamPlan
from sbldoa.stream.settings import Settings

_MOST_WAVELENGTHS = 10.0  # Across the aperture, as in the default band, unless a box lies above.
_FEWEST_BINS = 4  # A narrower box is widened to this, since a Hann window's main lobe is as wide.
_FEWEST_HOPS = 4  # A briefer box is lengthened to this.
_MOST_KEPT_VALUES = 1 << 23  # Of a box's samples, for a second look at them.


def locate_boxes(
    source: AudioSource,
    array: Array,
    settings: Settings,
    file: str,
    boxes: Sequence[Box],
    on_time: Callable[[float], None],
) -> tuple[list[Row], float]:
    """Return a row for each box, and the recording's length. It is read once, front to back."""
    columns_for(array, source.n_channels, source.name)
    usual = plan_for(array, source.sample_rate, settings, source.center_frequency_hz)
    # Raven lists a selection once for each view, and BirdNET once for each species.
    analyses = {box: _BoxAnalysis(box, usual, file) for box in boxes}
    waiting = sorted(analyses.values(), key=lambda analysis: -analysis.start)
    running: list[_BoxAnalysis] = []
    end = 0
    with contextlib.closing(source.chunks(threading.Event())) as chunks:
        for chunk in chunks:
            start, end = end + chunk.lost, end + chunk.lost + len(chunk.samples)
            while waiting and waiting[-1].start < end:
                running.append(waiting.pop())
            for analysis in running:
                analysis.feed(chunk, start)
            running = [analysis for analysis in running if analysis.end > end]
            on_time(end / source.sample_rate)
    for analysis in running + waiting:
        analysis.finish()
    for analysis in waiting:
        analysis.row["note"] = f"It starts after the recording's {end / source.sample_rate:g} s."
    return [analyses[box].row for box in boxes], end / source.sample_rate


class _BoxAnalysis:
    """`locate` on one box. It holds a pipeline only while the box's samples pass."""

    def __init__(self, box: Box, usual: StreamPlan, file: str) -> None:
        self._box, self._usual, self._file = box, usual, file
        start, end = round(box.start_s * usual.sample_rate), round(box.end_s * usual.sample_rate)
        self.start = max(0, min(start, (start + end - _FEWEST_HOPS * usual.hop) // 2))
        self.end = max(end, self.start + _FEWEST_HOPS * usual.hop)
        self._analysis: RecordingAnalysis | None = None
        self._kept: list[Floats] = []
        self._plan = usual
        self._refusal: str | None = None
        self.row: Row = {}

    def feed(self, chunk: Chunk, first: int) -> None:
        """`first` is the index of the chunk's first sample."""
        samples = chunk.samples[max(0, self.start - first) : max(0, self.end - first)]
        if (self.end - self.start) * samples.shape[1] <= _MOST_KEPT_VALUES:
            self._kept.append(samples.copy())
        if self._analysis is not None:
            self._analysis.feed(Chunk(samples, chunk.lost if len(samples) else 0))
        elif self._refusal is None:
            try:
                self._plan = _plan_within(self._box, self._usual)
                self._analysis = RecordingAnalysis(self._plan)
            except InputError as error:
                self._refusal = str(error)
            else:
                self._analysis.feed(Chunk(samples))
        if first + len(chunk.samples) >= self.end:
            self.finish()

    def finish(self) -> None:
        sources, notes = [], [self._refusal] if self._refusal else []
        if self._analysis is not None:
            result, self._analysis, plan = self._analysis.result(), None, self._plan
            sources, notes = _by_energy(result), result.warnings
            if self._kept and isinstance(plan, AudioPlan):
                sources, notes = _second_look(sources, notes, np.concatenate(self._kept), plan)
            notes = [text for text in notes if "outside the analysed band" not in text]
        self._kept = []
        if not sources and not notes:
            notes = ["No direction stands out in this time and band."]
        others = " ".join(f"{source.azimuth_deg:.1f}" for source in sources[1:])
        self.row = row_of(next(iter(sources), None), self._file, None, self._box[:2], None) | {
            "low_hz": self._box.low_hz,
            "high_hz": self._box.high_hz,
            "other_azimuths_deg": others or None,
            "note": " ".join(notes) or None,
        }


def _second_look(
    sources: list[Source], notes: list[str], samples: Floats, plan: AudioPlan
) -> tuple[list[Source], list[str]]:
    """Seek a narrow call that a wide band has hidden, and check the strongest for aliasing."""
    microphones = np.nan_to_num(samples[:, columns_for(plan.array, samples.shape[1])].T)
    bins = slice(plan.first_bin, plan.last_bin + 1)
    spectra = stft(microphones, hann(2 * plan.hop), plan.hop)[..., bins]
    if not sources and (band_hz := _salient_octave_hz(spectra, plan)):
        with contextlib.suppress(InputError):  # The octave is too narrow to analyse.
            analysis = RecordingAnalysis(plan.with_settings(plan.settings.replace(band_hz=band_hz)))
            analysis.feed(Chunk(samples))
            sources, notes = _by_energy(result := analysis.result()), result.warnings
    if not sources or not spectra.size:
        return sources, notes
    first, doubts = without_alias(sources[0], spectra, plan)
    if first is not sources[0]:
        if any(in_sector(first.azimuth_deg, *sector) for sector in plan.ignored_sectors):
            return sources[1:], notes
        (first,) = in_zones([first], plan.settings)
    return [first, *sources[1:]], [text for text in notes if "aliasing" not in text] + doubts


def _salient_octave_hz(spectra: Complexes, plan: AudioPlan) -> Span | None:
    """Return the octave about the bin whose power in some block most exceeds its median."""
    (low_hz, high_hz), power = plan.band_hz, (np.abs(spectra) ** 2).sum(axis=0)
    if high_hz < 3 * low_hz or len(power) < 2 * plan.frames_per_block:
        return None
    most = frames_of(power.T, plan.frames_per_block, 1).mean(axis=2).max(axis=1)
    peak_hz = low_hz + (most / (np.median(power, axis=0) + 1e-30)).argmax() * plan.bin_hz
    return max(low_hz, peak_hz / 2**0.5), min(high_hz, peak_hz * 2**0.5)


def _by_energy(result: Result) -> list[Source]:
    def energy(source: Source) -> float:
        return 10 ** (source.power_db / 10) * sum(b - a for a, b in source.activity_s or [])

    return sorted(result.sources, key=energy, reverse=True)


def _plan_within(box: Box, usual: StreamPlan) -> StreamPlan:
    """Return the plan for as much of the box's band as the array and the settings allow."""
    if box.low_hz is None and box.high_hz is None:
        return usual
    least_hz, most_hz = usual.band_hz
    low_hz, high_hz = box.low_hz or least_hz, box.high_hz or most_hz
    if isinstance(usual, AudioPlan):
        if box.low_hz is None:  # A band from 0 would hold the wind's rumble.
            low_hz = min(least_hz, high_hz / 8)
        if usual.settings.band_hz is None:
            least_hz, most_hz = model_of(usual.array).band_hz or (0.0, usual.sample_rate / 2)
            most_hz = min(most_hz, max(_MOST_WAVELENGTHS / usual.crossing_s, 1.5 * low_hz))
        if box.high_hz is None and low_hz >= high_hz:
            high_hz = most_hz
        spare_hz = max(0.0, _FEWEST_BINS * usual.bin_hz - (high_hz - low_hz)) / 2
        if high_hz >= usual.band_hz[0]:  # Below that, the plan makes its bins narrower.
            low_hz, high_hz = low_hz - spare_hz, high_hz + spare_hz
    if low_hz >= most_hz or high_hz <= least_hz:
        raise InputError(f"Its band lies outside the usable {least_hz:g} to {most_hz:g} Hz.")
    band_hz = max(low_hz, least_hz), min(high_hz, most_hz)
    return usual.with_settings(usual.settings.replace(band_hz=band_hz))
