"""How the sources of the long-term analysis join each block's detections."""

import math

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.audio import network
from sbldoa.audio.detections import DetectionSettings, detections_at, directions_of, distances
from sbldoa.audio.deviations import unseen_error
from sbldoa.audio.long_term.analysis import Analyser
from sbldoa.audio.long_term.schedule import Schedule
from sbldoa.audio.long_term.sources import LastingSources
from sbldoa.audio.plan import AudioPlan
from sbldoa.bayes.wideband.tables import SblTables
from sbldoa.jit.records import Records

_LOG_ODDS = 6.0  # Of each detection. The evidence is far higher, but blocks share it.
# In an uneven din, a detection with less than this share of the din's power loses these log-odds.
_DIN_PEAK_SHARE, _DIN_LOG_ODDS = 0.25, 4.0


class LongTermDetector:
    """For one band and one set of microphones. `add` and `turn` are those of its `Schedule`."""

    def __init__(
        self, plan: AudioPlan, sensors: tuple[int, ...], tables: SblTables, diffuse: Floats
    ) -> None:
        """`diffuse` is the diffuse field's coherence (BANDS, N, N) at all microphones."""
        self._plan, self._analyser = plan, Analyser(plan, sensors, diffuse)
        self._schedule = Schedule(plan, tables, self._analyser)
        self._to_mean_square = plan.bins_per_band / (0.75 * plan.hop**2)  # Parseval, Hann frames.
        self.add, self.turn = self._schedule.add, self._schedule.turn
        self.background = self._schedule.background.sums

    @property
    def needs_review(self) -> bool:
        """Whether the next block needs `merge`, or `add` with SBL's result."""
        sources = self._schedule.sources
        has_din = sources is not None and sources.din_power > 0
        return has_din or self._schedule.is_check_due or self.has_sources

    @property
    def needs_every_block(self) -> bool:
        """Whether there may be a steady source, which the test for silence takes for noise."""
        return self._schedule.is_watching or self.has_sources

    @property
    def has_sources(self) -> bool:
        """Whether `merge` may add a detection."""
        sources = self._schedule.sources
        return sources is not None and True in sources.is_reported.tolist()

    def merge(
        self, found: Records, copies: Floats, settings: DetectionSettings, model_error: float
    ) -> Records:
        """Return the last block's detections, with those that the network misses or blends.

        `copies` (M, 3) are the directions of the device's own sound, and of echoes.
        """
        sources = self._schedule.sources
        if sources is None:
            return found
        if sources.din_power and len(found):
            self._discount_din(found, sources)
        if not self.has_sources:
            return found
        are_near, reach_rad = self._analyser.are_near, self._analyser.reach_rad
        apart_rad = distances(settings.chart, sources.directions, directions_of(found))
        is_near = apart_rad < reach_rad
        is_missed = ~is_near[:, found["log_odds"] > 0].any(axis=1)
        wanted = sources.is_blended | (sources.is_steady & is_missed)
        wanted &= ~are_near(sources.directions, copies, reach_rad / 2)
        others = directions_of(found[(found["presence"] > 0) & ~is_near.any(axis=0)])
        # A new sound close by may be the source itself, which has begun to move.
        wanted &= sources.is_blended | ~are_near(sources.directions, others, 3 * reach_rad)
        if not wanted.any():
            return found
        block = self._schedule.history.last_block(sources.problem.window)
        is_sounding, power = sources.in_block(*block, others)
        if not len(added := np.flatnonzero(wanted & is_sounding)):
            return found
        self._schedule.mark_used()
        model_error = max(model_error, unseen_error(self._plan.array))
        speech = np.where(is_near, found["speech"], 0).max(axis=1, initial=0) * sources.fluctuates
        outputs = np.zeros((len(speech), network.N_OUTPUTS))
        outputs[:, network.SOUNDING], outputs[:, network.PRESENT] = _LOG_ODDS, math.nan
        outputs[:, network.SPEECH] = np.log((speech + 1e-3) / (1.001 - speech))
        outputs[:, network.BIAS] = math.inf  # One estimate serves many blocks.
        outputs[:, network.DEVIATION : network.DEVIATION + 2] = sources.std_rad(model_error)
        power *= self._to_mean_square
        own = detections_at(settings, sources.directions[added], outputs[added], power[added])
        own["resolution_rad"] = np.minimum(own["resolution_rad"], sources.nearest_rad[added] / 2)
        return np.concatenate([own, found[~is_near[added].any(axis=0)]])

    def _discount_din(self, found: Records, sources: LastingSources) -> None:
        """The network sees too short a time to tell a din's peaks from faint sources."""
        most_db = 10 * math.log10(_DIN_PEAK_SHARE * sources.din_power * self._to_mean_square)
        is_peak = found["power_db"] < most_db
        if not is_peak.any():
            return
        is_peak &= ~self._analyser.are_near(
            directions_of(found), sources.directions[sources.is_source], self._analyser.reach_rad
        )
        if (found["presence"][is_peak] > 0).any():
            self._schedule.mark_used()  # So the next analysis soon shows if the din has ended.
        found["log_odds"] -= _DIN_LOG_ODDS * is_peak
        found["presence"] -= _DIN_LOG_ODDS * is_peak
