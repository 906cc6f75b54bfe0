"""The finder for audio. It holds the state of the compiled `search`, and corrects its results.

Before it come the autofocus and the playback canceller. Tones in rooms and a head's cones of
confusion correct the network's outputs. The long-term analysis then adds what one block cannot
show, and the detections are checked for electrical pick-up and for grating lobes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.audio import candidates, matching, network, search
from sbldoa.audio.aliasing import AliasResolver
from sbldoa.audio.binaural import ConeOfConfusion
from sbldoa.audio.detections import DetectionSettings
from sbldoa.audio.deviations import unseen_error
from sbldoa.audio.faults.common_mode import CommonModeFilter
from sbldoa.audio.features import State, extractor
from sbldoa.audio.focus import Autofocus
from sbldoa.audio.late_echoes import EchoTest
from sbldoa.audio.long_term.detector import LongTermDetector
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.playback import PlaybackCanceller
from sbldoa.audio.points import NO_MASK, Weighting
from sbldoa.audio.search import Detected, Examined, Request, Searched, Searcher
from sbldoa.audio.silence import SilenceTest
from sbldoa.audio.standing_waves import StandingWaves
from sbldoa.audio.tables import TableCache, Tables
from sbldoa.audio.worker import SblWorker
from sbldoa.dsp.batched import f32
from sbldoa.jit.pinning import pinned
from sbldoa.stream.detection import packed
from sbldoa.stream.seams import Findings, Spectra

_NOTHING = packed([])
_AMBIGUOUS = "The microphones that are left cannot give an unambiguous direction."


class Analysis(NamedTuple):
    """All that depends on the plan's `analysis_key` and on which microphones are usable."""

    tables: Tables
    features: State
    canceller: PlaybackCanceller
    standing_waves: StandingWaves
    long_term: LongTermDetector


class AudioFinder:
    def __init__(self, plan: AudioPlan, weights: network.Network | None = None) -> None:
        self._plan, self._network = plan, weights or network.trained()
        self._weighting, self.worker = Weighting.of(plan), SblWorker(plan)
        self._pool = candidates.Candidates.empty()
        self._memory = np.zeros((candidates.MAX_CANDIDATES, network.MEMORY), f32)
        self._cache = TableCache(plan)
        self._analysis: Analysis | None = None
        self._searcher: Searcher | None = None
        self._echoes: EchoTest | None = None
        self._interrupted = False
        is_head = plan.array.n_sensors == 2 and plan.array.ambiguity != "cone"
        self._cones = ConeOfConfusion(plan.model.positions_m) if is_head else None
        self._focus = Autofocus(plan)
        self.configure(plan)
        self._adapt_to(tuple(range(plan.array.n_sensors)))  # So that the first block is on time.

    def configure(self, plan: AudioPlan) -> None:
        self._focus.configure(plan)
        self._adopt(self._focus.plan)

    def _adopt(self, plan: AudioPlan) -> None:
        if plan.analysis_key != self._plan.analysis_key:
            self._cache = TableCache(plan)
        if plan.frames_per_block != self._plan.frames_per_block:
            self._echoes = None
        self._plan, self._aliases, self._searcher = plan, AliasResolver(plan), None
        self._common_mode = CommonModeFilter(plan)
        self._stated_error = plan.array.model_error or 0.0
        # Half of a steering error's variance is phase, and speech centres on a third of the band.
        self._rad_per_error = 3 * plan.beam_rad / math.sqrt(2 * plan.array.n_sensors)
        self.settings = DetectionSettings(
            plan.space.chart,
            plan.ignored_sectors,
            plan.settings.sensitivity_db * math.log(10) / 10,
            bool(plan.settings.speech_only),
            bool(plan.settings.n_sources),
            plan.block_s / plan.time_scale,
            plan.beam_rad,
            self._rad_per_error * unseen_error(plan.array),
        )
        self._weighting = Weighting.of(plan, self._weighting)
        self.worker.configure(plan)

    def reset(self) -> None:
        self.worker.reset()
        self._analysis, self._searcher, self._interrupted = None, None, True

    def turn(self, angle_rad: float) -> None:
        if self._analysis is not None:
            self._analysis.long_term.turn(angle_rad)
        if not self._plan.space.has_sides:  # Else they might be moved the wrong way.
            cos, sin = math.cos(angle_rad), math.sin(angle_rad)
            self._pool.direction[:, :2] = self._pool.direction[:, :2] @ [[cos, -sin], [sin, cos]]

    def prepare(self, model_error: float) -> tuple[Searcher, Request] | None:
        """Return the first arguments of `search` for the next block, if all its microphones work.

        None if the finder has to see the spectra first. `model_error` is as in `Spectra`.
        """
        analysis, searcher = self._analysis, self._searcher
        if analysis is None or searcher is None or self._interrupted or self._focus.is_on:
            return None
        if len(analysis.tables.whitening.order) < self._plan.array.n_sensors:
            return None
        return searcher, self._request(analysis, model_error, is_playing=False)

    def find(self, spectra: Spectra) -> Findings:
        if self._focus.update(spectra):
            self._adopt(self._focus.plan)
        usable = spectra.health.usable
        if not usable or not (adapted := self._adapt_to(usable)):
            self.reset()
            return Findings(_NOTHING, self.worker.gamma.copy(), [_AMBIGUOUS] if usable else [], 0)
        analysis, searcher = adapted
        if self._interrupted:  # The first frame reaches back into what could not be used.
            spectra, self._interrupted = spectra._replace(padded=True), False
        spectra, mask = analysis.canceller.cancel(spectra)
        request = self._request(analysis, spectra.model_error, is_playing=mask is not None)
        searched = self._search(searcher, request, spectra, NO_MASK if mask is None else mask)
        return self.finish(spectra, *searched)

    def finish(
        self, spectra: Spectra, examined: Examined | None, detected: Detected | None
    ) -> Findings:
        """Go on from what `search` has returned for this block."""
        analysis, gamma = self._analysis, self.worker.gamma.copy()
        assert analysis is not None
        model_error = max(self._stated_error, spectra.model_error)
        if examined is None:
            self._common_mode.skip()
            warnings = self._aliases.skip()
            if detected is None:
                return Findings(_NOTHING, gamma, warnings, 0, is_skipped=True)
            analysis.long_term.add(spectra, detected.found, detected.diffuse, None)
            return Findings(detected.found, gamma, warnings, detected.iterations)
        found, is_copy, diffuse, iterations = detected or self._detect(examined, model_error)
        analysis.long_term.add(spectra, found, diffuse, examined.result)
        echoes = examined.active.directions[is_copy]
        copies = np.concatenate([echoes, analysis.canceller.directions])
        found = analysis.long_term.merge(found, copies, self.settings, model_error)
        found, pick_up = self._common_mode.screen(found)
        found, warnings = self._aliases.resolve(
            found, analysis.tables.sbl.steering, examined.result, examined.points.frequency_hz
        )
        return Findings(found, gamma, pick_up + warnings, iterations)

    def _adapt_to(self, microphones: tuple[int, ...]) -> tuple[Analysis, Searcher] | None:
        """None if these microphones cannot tell apart what the whole array can."""
        if (tables := self._cache.tables_for(microphones)) is None:
            return None
        if (analysis := self._analysis) is None or analysis.tables is not tables:
            analysis = self._start_analysis(tables, microphones)
        self._searcher = self._searcher or self._new_searcher(analysis)
        return analysis, self._searcher

    def _start_analysis(self, tables: Tables, microphones: tuple[int, ...]) -> Analysis:
        plan, self._searcher, self._echoes = self._plan, None, None
        self._pool.score[:] = 0
        self._analysis = Analysis(
            tables,
            extractor.new_state(plan, tables.whitening),
            PlaybackCanceller(plan, microphones),
            StandingWaves(plan, microphones, tables.whitening),
            LongTermDetector(plan, microphones, tables.sbl, self._cache.bands.diffuse),
        )
        return self._analysis

    def _new_searcher(self, analysis: Analysis) -> Searcher:
        self._echoes = self._echoes or EchoTest.of(self._plan)
        searcher = Searcher(
            self.settings,
            analysis.tables,
            SilenceTest.of(self._plan),
            self._weighting,
            analysis.long_term.background,
            self.worker.state(len(analysis.tables.sbl.diffuse)),
            self._pool,
            analysis.features,
            self._network,
            self._memory,
            self._echoes,
            self._common_mode.axis,
            self._aliases.lobes,
        )
        return pinned(searcher)

    def _request(self, analysis: Analysis, model_error: float, is_playing: bool) -> Request:
        has_sound = is_playing or analysis.standing_waves.has_tones
        has_choices = self._aliases.has_choices
        is_busy = has_sound or has_choices or analysis.long_term.needs_every_block
        return Request(
            # A given count is made up of doubtful detections, which noise does not rule out.
            not (is_busy or self.settings.is_counted),
            has_sound or self._cones is not None,
            has_choices or analysis.long_term.needs_review,
            self._rad_per_error * max(self._stated_error, model_error),
            self._aliases.next_time_s,
        )

    def _search(
        self, searcher: Searcher, request: Request, spectra: Spectra, mask: Floats
    ) -> Searched:
        """Training overrides this, to run the steps one by one."""
        block = spectra.values, spectra.power, spectra.health.rms, spectra.padded
        return search.search(searcher, request, *block, mask)

    def _detect(self, examined: Examined, model_error: float) -> Detected:
        """Correct the network's outputs, and make the detections from them."""
        analysis, searcher = self._analysis, self._searcher
        assert analysis is not None and searcher is not None
        points, result, active, gains, _, scores, _, outputs = examined
        if self._cones is not None:
            shares = scores[:, matching.UNMASKED].sum(axis=1) / (points.weights.sum() + 1e-20)
            self._cones.resolve(outputs, active, self._pool.age, shares)
        analysis.standing_waves.correct(outputs, active, points, gains[:, 0], result.diffuse)
        is_playback = analysis.canceller.is_playback(analysis.tables.whitening, active, points)
        steering_std_rad = self._rad_per_error * model_error
        return search.detect(searcher, examined, is_playback, steering_std_rad)
