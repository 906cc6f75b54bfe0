"""The whole streaming pipeline, synchronous and free of I/O."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from sbldoa.diagnostics.monitor import MismatchMonitor
from sbldoa.geometry.array import columns_for
from sbldoa.jit.records import Records
from sbldoa.pipeline.heading import Headings
from sbldoa.pipeline.media import MEDIA
from sbldoa.results import Source
from sbldoa.stream.detection import MIN_LOG_ODDS, unpacked
from sbldoa.stream.frames import Frame, Track
from sbldoa.stream.plan import StreamPlan
from sbldoa.stream.seams import Findings, Spectra
from sbldoa.stream.settings import Settings
from sbldoa.tracking.tracker import Tracker
from sbldoa.tracking.turning import Turn, in_world_deg

_MAX_GAP_S = 0.4  # A finder takes a source for present this long. A longer gap resets it.
_MAX_JUMP_DEG = 20.0  # So does a larger step in the heading between two blocks.


class Pipeline:
    """What `Localizer`, `locate` and the server's streams run.

    `stages` may be changed between blocks, as when a listener comes or goes.
    """

    def __init__(self, plan: StreamPlan, first_track_id: int = 1) -> None:
        medium, self.plan = MEDIA[type(plan)], plan
        self.front_end, self.finder = medium.front_end(plan), medium.finder(plan)
        self.tracker = Tracker(plan, first_track_id)
        parts = self.front_end, self.finder, self.tracker
        self.one_call = medium.one_call(*parts) if medium.one_call else None
        self.headings = Headings(plan.sample_rate, plan.time_scale)
        self.stages = [make(plan) for make in medium.stages]
        self._fit = next(
            (stage for stage in self.stages if isinstance(stage, MismatchMonitor)), None
        )
        self._seq, self.n_samples, self._prepare = 0, 0, medium.prepare
        self._n_channels: int | None = None  # Of the last samples, which fitted the array.

    @property
    def time_s(self) -> float:
        return self.n_samples / self.plan.sample_rate

    @property
    def samples_to_frame(self) -> int:
        """How many more samples complete a frame."""
        return self.front_end.missing

    def configure(self, settings: Settings) -> None:
        self.plan = self.plan.with_settings(settings)
        self.front_end.configure(self.plan)
        self.finder.configure(self.plan)
        self.tracker.configure(self.plan)
        for stage in self.stages:
            stage.configure(self.plan)

    def set_heading(self, heading_deg: float, ahead: int = 0) -> None:
        """Say where the array's +x points after the samples fed so far, and `ahead` more."""
        self.headings.add(self.n_samples + ahead, heading_deg)

    def skip(self, n_samples: int) -> None:
        self.n_samples += n_samples
        self.front_end.reset()
        if n_samples > _MAX_GAP_S * self.plan.time_scale * self.plan.sample_rate:
            self.finder.reset()

    def restart(self, pause_s: float) -> None:
        """After a pause, end the tracks and drop the partial block. Time and ids carry on."""
        self.front_end.reset()
        self.finder.reset()
        self.tracker.pause(pause_s)

    def feed(self, samples: Any) -> Iterator[Frame]:
        """Take (samples, channels) of any length."""
        if samples.shape[1] != self._n_channels:
            columns_for(self.plan.array, samples.shape[1])
            self._n_channels = samples.shape[1]
        if not self._seq:
            self._prepare()
        while len(samples):
            n_missing = self.front_end.missing
            taken, samples = samples[:n_missing], samples[n_missing:]
            self.n_samples += len(taken)
            if self.one_call and len(taken) == n_missing and not self.headings:
                yield self._frame(*self.one_call.run(taken, self.time_s, self._model_error), None)
            elif (spectra := self.front_end.fill(taken)) is not None:
                yield self._analyse(spectra)

    def run(self, chunks: Iterable[Any]) -> Iterator[Frame]:
        """Feed a whole recording. Its unfinished last block counts too, if it is long enough."""
        for samples in chunks:
            yield from self.feed(samples)
        if (spectra := self.front_end.flush()) is not None:
            yield self._analyse(spectra)

    @property
    def _model_error(self) -> float:
        return 0.0 if self._fit is None else self._fit.model_error

    def _analyse(self, spectra: Spectra) -> Frame:
        spectra = spectra._replace(model_error=self._model_error)
        n_block = self.plan.hop * self.plan.frames_per_block
        if turn := self.headings.turn(self.n_samples - n_block, self.n_samples):
            self.finder.turn(math.radians(turn.middle_deg - turn.last_middle_deg))
            if turn.jump_deg > _MAX_JUMP_DEG:
                self.finder.reset()
        found = self.finder.find(spectra)
        tracks = self.tracker.step(self.time_s, found.detections, turn)
        return self._frame(spectra, found, tracks, turn)

    def _frame(
        self, spectra: Spectra, found: Findings, tracks: list[Track], turn: Turn | None
    ) -> Frame:
        if found.is_skipped:
            spectra = spectra._replace(is_skipped=True)
        frame = Frame(
            self._seq,
            self.time_s,
            self._sources(found.detections, turn),
            tracks,
            found.spectrum,
            self.plan.warnings + spectra.health.warnings + found.warnings,
            spectra.health.levels_db,
            spectra.health.states,
            found.iterations,
            heading_deg=in_world_deg(0.0, turn.end_deg) if turn else None,
        )
        for stage in self.stages:
            frame = stage.apply(spectra, frame)
        self._seq += 1
        return frame

    def _sources(self, detections: Records, turn: Turn | None) -> list[Source]:
        """Return the block's sources, strongest first. Doubtful ones may make up a given count."""
        if not len(detections):
            return []
        settings = self.plan.settings
        least = MIN_LOG_ODDS if settings.n_sources else 0.0
        wanted = [
            (d, track_id)
            for d, track_id in zip(unpacked(detections), self.tracker.detection_ids, strict=True)
            if d.log_odds >= least and not (d.ignored or (settings.ignore_steady and d.steady))
        ]
        if settings.n_sources:
            wanted.sort(key=lambda pair: (-min(pair[0].log_odds, 0.0), -pair[0].power_db))
        sources = [d.source_of(track_id) for d, track_id in wanted[: settings.n_sources]]
        if turn:
            sources = [
                replace(s, world_azimuth_deg=in_world_deg(s.azimuth_deg, turn.middle_deg))
                for s in sources
            ]
        return sorted(sources, key=lambda source: -source.power_db)
