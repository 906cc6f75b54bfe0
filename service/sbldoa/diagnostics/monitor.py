"""The pipeline stage that warns of array mismatch, from TDOA measurements on a few blocks."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sbldoa.aliases import Complexes, Floats
from sbldoa.audio.plan import AudioPlan
from sbldoa.diagnostics import mismatch
from sbldoa.diagnostics.arrivals import Arrival, dominant_arrival
from sbldoa.diagnostics.reverberation import CosineSpan, ReverberantField
from sbldoa.diagnostics.tdoa import MIN_MEASUREMENTS, N_FRAMES, TdoaEstimator, TdoaMeasurement
from sbldoa.geometry.directions import unit_vectors
from sbldoa.results import Source
from sbldoa.stream.frames import Frame, Track
from sbldoa.stream.seams import Spectra

_MISMATCH_WARNING = (
    "The array does not fit the sound, so directions may be wrong; run `sbldoa check` for the "
    "cause, and `sbldoa calibrate` to correct it."
)
_HISTORY = 12  # Measurements.
# The start lasts until either count is reached. Every block with a source is measured then, or one
# in a few while the measurements fit closely.
_START_MEASUREMENTS, _START_ATTEMPTS, _START_INTERVAL_BLOCKS = 6, 30, 4
_RISE = 1.12  # Of the RMS: 1 dB.
_INTERVAL_BLOCKS = 16, 256  # Between measurements. It doubles while they confirm the state.
# The reverberant span is estimated after so many blocks with a source, and anew in each period.
_SPAN_BLOCKS, _SPAN_PERIOD_BLOCKS = (24, 72), 1000
_DROPOUT_S = 0.5  # A briefer change of the usable channels is skipped, and the history is kept.

_Step = Callable[[], "_Step | None"]  # One step of a measurement. It returns the next.


class MismatchMonitor:
    """`model_error` is the relative steering error that the measurements so far show."""

    def __init__(self, plan: AudioPlan) -> None:
        self.model_error, self._newest_id = 0.0, 0
        self._is_mismatched = False
        self._key: tuple[float, ...] = ()
        self.configure(plan)

    def configure(self, plan: AudioPlan) -> None:
        self._plan = plan
        key = plan.hop, plan.first_bin, plan.last_bin, plan.grid.step_deg
        if key != self._key:  # Nothing else that the estimator depends on can change.
            self._key, self._estimator = key, TdoaEstimator(plan)
            self._restart()

    def apply(self, spectra: Spectra, frame: Frame) -> Frame:
        if not spectra.is_skipped and self._accepts(spectra):
            if (newest_id := max((t.id for t in frame.tracks), default=0)) > self._newest_id:
                self._newest_id, self._wait = newest_id, 0  # Mismatch can cause a false track.
            self._update(spectra, frame.sources, frame.tracks)
        if self._is_mismatched:
            frame.warnings.append(_MISMATCH_WARNING)
        return frame

    def _restart(self) -> None:
        self._measurements = deque[TdoaMeasurement](maxlen=_HISTORY)
        self._ambisonic_ratios = deque[float](maxlen=_HISTORY)
        self._frames: list[Complexes] = []
        self._step: _Step | None = None
        self._span: CosineSpan | None = None
        self._field = ReverberantField.if_useful(self._estimator)
        self._n_attempts = self._n_active_blocks = self._n_dropout_blocks = self._wait = 0
        self._interval, self._n_close, self._least_rms = _INTERVAL_BLOCKS[0], 0, math.inf

    def _accepts(self, spectra: Spectra) -> bool:
        """Return whether the block can be used, and follow a lasting change of usable channels."""
        if len(usable := spectra.health.usable) < 2:
            return False
        if usable != self._estimator.sensors:
            dropout_s = self._n_dropout_blocks * self._plan.block_s / self._plan.time_scale
            if (self._measurements or self._n_attempts) and dropout_s < _DROPOUT_S:
                self._n_dropout_blocks += 1
                return False
            self._estimator.select(usable)
            self._restart()
        self._n_dropout_blocks = 0
        return True

    @property
    def _is_starting(self) -> bool:
        return len(self._measurements) < _START_MEASUREMENTS and self._n_attempts < _START_ATTEMPTS

    def _update(self, spectra: Spectra, sources: list[Source], tracks: list[Track]) -> None:
        if sources:
            self._update_span(spectra, sources[0])
        is_urgent = bool(sources) and self._is_starting
        if is_urgent and len(self._measurements) == self._n_close > 0:
            is_urgent, self._wait = False, min(self._wait, _START_INTERVAL_BLOCKS)
        # Mismatch can prevent all detections, so until there is one, any sound shortens the wait.
        self._least_rms = min(self._least_rms, rms := spectra.health.rms)
        is_unexplained = not self._n_attempts and rms > _RISE * self._least_rms
        self._wait = 0 if is_urgent else self._wait - (4 if is_unexplained else 1)
        if self._wait <= 0 and self._step is None:
            self._frames.append(self._estimator.last_frames(spectra))
            if sum(part.shape[1] for part in self._frames) > N_FRAMES / 2:
                self._n_attempts += bool(sources)
                frames = np.concatenate(self._frames, axis=1)
                known = _directions([*sources, *tracks])
                self._step = partial(self._find_arrival, frames, bool(sources), known)
                self._frames = []
        # A measurement costs as much as two blocks, so unless urgent it runs one step a block.
        while self._step is not None:
            self._step = self._step()
            if not is_urgent:
                break

    def _update_span(self, spectra: Spectra, source: Source) -> None:
        count = self._n_active_blocks % _SPAN_PERIOD_BLOCKS + 1
        self._n_active_blocks += 1
        if self._field is None or count > _SPAN_BLOCKS[-1]:
            return
        if count == 1:
            self._field = ReverberantField(self._estimator)
        self._field.add(spectra)
        self._field.add_source(_directions([source])[0])
        if count in _SPAN_BLOCKS:
            self._span = self._field.span()
            self._update_warning()

    def _find_arrival(self, frames: Complexes, has_source: bool, known: Floats) -> _Step:
        """`known` (K, 3) are the directions that may be sounding."""
        return partial(self._measure, dominant_arrival(frames), has_source, known)

    def _measure(self, arrival: Arrival, has_source: bool, known: Floats) -> _Step | None:
        measurement, ratio = self._estimator.measure(arrival), mismatch.ambisonic_ratio(arrival)
        if measurement and len(known) and self._estimator.is_blend(measurement, known):
            measurement = None
        self._wait = _INTERVAL_BLOCKS[0]
        return partial(self._add, measurement, ratio, has_source) if measurement or ratio else None

    def _add(
        self, measurement: TdoaMeasurement | None, ratio: float, has_source: bool
    ) -> _Step | None:
        self._ambisonic_ratios.append(ratio)
        self._wait = self._wait if self._n_attempts else _START_INTERVAL_BLOCKS
        if measurement is not None:
            self._measurements.append(measurement)
            is_close = not ratio and mismatch.fits_closely(self._estimator, measurement)
            self._n_close += is_close
            if not (has_source and self._is_starting):
                self._schedule_after(measurement, is_close)
                return self._update_warning
        self._update_warning()
        return None

    def _schedule_after(self, measurement: TdoaMeasurement, is_close: bool) -> None:
        """Measure again soon if this measurement contradicts the warning's state, else later."""
        repeated = [measurement] * MIN_MEASUREMENTS
        is_wrong = not is_close and mismatch.find_mismatch(self._estimator, repeated).found
        if is_wrong != self._is_mismatched and not self._span:
            self._wait, self._interval = 2, _INTERVAL_BLOCKS[0]
        else:  # Jitter, taken from the data, spreads the load of streams that start together.
            self._interval = min(2 * self._interval, _INTERVAL_BLOCKS[1])
            self._wait = self._interval - round(1e4 * measurement.coherence) % (self._interval // 2)

    def _update_warning(self) -> None:
        faults = mismatch.find_mismatch(self._estimator, self._measurements, self._span)
        self.model_error = mismatch.steering_error(self._estimator, self._measurements)
        ambisonics = mismatch.unexpected_ambisonics(self._ambisonic_ratios, self._plan.array)
        self._is_mismatched = faults.found or bool(ambisonics)


def _directions(sources: Sequence[Source | Track]) -> Floats:
    return unit_vectors([s.azimuth_deg for s in sources], [s.elevation_deg or 0 for s in sources])
