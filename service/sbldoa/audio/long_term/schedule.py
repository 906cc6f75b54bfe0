"""When the long-term analysis runs."""

import math
from collections import deque

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.audio.detections import directions_of
from sbldoa.audio.long_term.analysis import Analyser, AnalysisRun, Hints
from sbldoa.audio.long_term.background import Background
from sbldoa.audio.long_term.history import WINDOW_FRAMES, History
from sbldoa.audio.long_term.sources import LastingSources
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.worker import SblResult
from sbldoa.bayes.wideband.tables import SblTables
from sbldoa.jit.records import Records
from sbldoa.stream.detection import COARSEST_RESOLUTION_RAD
from sbldoa.stream.seams import Spectra

# An STFT frame is 16 ms at the time scale of speech.
_CHECK_FRAMES = 32  # How often it is checked whether an analysis is due.
# The token bucket: an analysis takes one token, and gives it back if its sources are reported.
_FRAMES_PER_TOKEN, _MAX_TOKENS = 768, 2
_FRAMES_PER_TOKEN_IF_NARROW = 128  # Users of a narrow beam expect close sources to be parted soon.
_SEED_SHARE, _PEAK_SHARE = 0.015, 0.05  # Of the background: a seed, and a reason to analyse.
_BLOCK_SHARE = 0.3  # Of one block's sound: a reason too, as a narrowband source leaves the floor.
_SHARP_RAD = COARSEST_RESOLUTION_RAD / 2  # With a narrower beam, close sources part in a room too.
_FREE_FIELD = 0.05  # With a smaller diffuse share, a small array too can part close sources.
_FEW_MICROPHONES = 8  # With no more, the analysis does not run just to part two talkers.
_DIFFUSE_KEPT = 0.9  # Of the highest diffuse share so far, in each block with a detection.
_MAX_TURN_RAD = math.radians(2)
_NO_DIRECTIONS: Floats = np.empty((0, 3))


class Schedule:
    """It keeps the `history`, and the `sources` of the last analysis.

    An analysis costs as much as many blocks. It runs only if the background points where the
    network reports nothing, or if the array could resolve more than the network does. A token
    bucket limits the analyses that add nothing.
    """

    def __init__(self, plan: AudioPlan, tables: SblTables, analyser: Analyser) -> None:
        self._plan, self._analyser = plan, analyser
        self._n_sensors = len(analyser.sensors)
        self._is_narrow = plan.beam_rad < _SHARP_RAD
        self._is_small = not self._is_narrow and self._n_sensors <= _FEW_MICROPHONES
        self._frames_per_token = (
            _FRAMES_PER_TOKEN_IF_NARROW if self._is_narrow else _FRAMES_PER_TOKEN
        )
        # The directions of speech at the last checks. Its echoes linger in the background.
        self._speech = deque[Floats](maxlen=2 * WINDOW_FRAMES // _CHECK_FRAMES)
        self._diffuse_share, self._tokens, self._was_used = 0.0, float(_MAX_TOKENS), False
        self._since_check, self._since_analysis, self._skips_check = 0, 0, False
        self.background = Background(plan, tables)
        self._restart()

    def _restart(self) -> None:
        self.history = History(self._plan, self._n_sensors)
        self.background.clear()
        self.sources: LastingSources | None = None
        self._run: AnalysisRun | None = None
        self._heard, self._turned_rad, self._has_peak = _NO_DIRECTIONS, 0.0, False

    def turn(self, angle_rad: float) -> None:
        """The history no longer holds once the array has turned."""
        self._turned_rad += angle_rad
        if abs(self._turned_rad) > _MAX_TURN_RAD:
            self._restart()

    @property
    def is_check_due(self) -> bool:
        """Whether `add` may need SBL's result for the next block."""
        is_skipped = self.history.is_full and not self._skips_check
        return self._since_check + self._plan.frames_per_block >= _CHECK_FRAMES and not is_skipped

    @property
    def is_watching(self) -> bool:
        """Whether an analysis is running, or may yet follow the last strong peak of gamma."""
        return self._run is not None or (self._has_peak and self._tokens >= 0)

    def add(
        self, spectra: Spectra, found: Records, diffuse: float, result: SblResult | None
    ) -> None:
        """Take in a block with the network's detections, and analyse the history if that is due.

        The search has already added it to the `background`. `diffuse` is as in `SblResult`.
        """
        if "clipping" in spectra.health.states:  # Its distortion has directions of its own.
            self._restart()
            return
        n_frames = self.history.add(spectra)
        if self._run is not None:
            self._step(self._run)
        if len(found):
            self._diffuse_share = max(diffuse, _DIFFUSE_KEPT * self._diffuse_share)
        self._since_check += n_frames
        self._since_analysis += n_frames
        if self._since_check >= _CHECK_FRAMES:
            self._tokens = min(
                self._tokens + self._since_check / self._frames_per_token, _MAX_TOKENS
            )
            self._since_check, present = 0, found[found["presence"] > 0]
            self._speech.append(directions_of(present[present["speech"] > 0.5]))
            # Once the history is full, every other check is enough.
            self._skips_check = self.history.is_full and not self._skips_check
            if result is not None and self._run is None and not self._skips_check:
                self._analyse_if_due(directions_of(present), result)

    def mark_used(self) -> None:
        """Note that a source of the last analysis has been reported, which gives its token back."""
        self._tokens, self._was_used = self._tokens + (not self._was_used), True

    def _least_tokens(self, detected: Floats, pointed_at: Floats, is_sharp: bool) -> float:
        """Return how many tokens must be left for an analysis. The better the reason, the fewer."""
        before, old = self._heard, self.sources
        are_near, reach_rad = self._analyser.are_near, self._analyser.reach_rad
        self._heard = heard = np.concatenate([detected, pointed_at])
        spacing = WINDOW_FRAMES if self._was_used else WINDOW_FRAMES // 2
        if self.history.is_full and self._since_analysis < spacing:
            return math.inf
        if self._was_used:
            return -math.inf
        if not len(heard):
            return math.inf
        still = heard[are_near(heard, before, reach_rad / 4) | self._is_narrow]
        if not are_near(still, np.concatenate([detected, *self._speech]), reach_rad).all():
            return 0  # A missed source matters most, so it may leave the bucket in debt.
        if self._is_small:
            still = still[~are_near(still, np.concatenate(self._speech), reach_rad)]
        if not (is_sharp and len(still)):
            return math.inf
        settled = _NO_DIRECTIONS if old is None else old.directions[old.is_source]
        is_settled = are_near(still, settled, self._plan.beam_rad / 4).all()
        return math.inf if is_settled and self._since_analysis < _FRAMES_PER_TOKEN else 1

    def _analyse_if_due(self, detected: Floats, result: SblResult) -> None:
        old, (peaks, shares) = self.sources, self.background.peaks()
        strong = peaks[shares > _PEAK_SHARE]
        pointed_at = np.concatenate([strong, result.peaks[result.mass > _BLOCK_SHARE]])
        self._has_peak = bool(len(pointed_at))
        is_sharp = self._is_narrow or self._diffuse_share < _FREE_FIELD
        if self._tokens >= self._least_tokens(detected, pointed_at, is_sharp):
            self._tokens, self._since_analysis, self._was_used = self._tokens - 1, 0, False
            seeds = np.r_[detected, peaks[shares > _SEED_SHARE], result.peaks]
            hints = Hints(seeds, detected, strong, np.concatenate(self._speech))
            self._start(hints, is_sharp)
        elif old is not None and self._since_analysis >= WINDOW_FRAMES:
            old.expire()

    def _start(self, hints: Hints, is_sharp: bool) -> None:
        """Beside speech, a new analysis mostly finds only the talkers and their echoes.

        So it takes one step a block then, and delays no frame by much.
        """
        if (window := self.history.window()) is None:
            self.sources = None
            return
        self._run = run = AnalysisRun(self._analyser, window, self.sources, hints, is_sharp)
        has_sources = self.sources is not None and self.sources.is_reported.any()
        if has_sources or not (self._is_small and len(hints.speech)):
            while not run.is_done:
                self._step(run)

    def _step(self, run: AnalysisRun) -> None:
        run.step()
        if run.is_done:
            self.sources, self._run = run.sources, None
