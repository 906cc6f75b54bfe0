"""One analysis: from a window of the history to its sources."""

from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Flags, Floats
from sbldoa.audio.detections import distances
from sbldoa.audio.long_term.history import Window
from sbldoa.audio.long_term.offgrid import Problem
from sbldoa.audio.long_term.selection import CLOSE_RAD, select
from sbldoa.audio.long_term.sources import LastingSources
from sbldoa.audio.plan import AudioPlan


class Hints(NamedTuple):
    """What the blocks have shown, each as directions (count, 3).

    Attributes:
        seeds: Those to try.
        detected: The network's detections in the last block.
        background: The strong peaks of `Background`.
        speech: Those from which the network has heard speech during the window.
    """

    seeds: Floats
    detected: Floats
    background: Floats
    speech: Floats


class Analyser:
    """For one band and one set of microphones. One source's detections lie within `reach_rad`."""

    def __init__(self, plan: AudioPlan, sensors: tuple[int, ...], diffuse: Floats) -> None:
        """`diffuse` is the diffuse field's coherence (BANDS, N, N) at all microphones."""
        self._plan, self._diffuse = plan, diffuse[:, sensors][:, :, sensors]
        self.sensors, self.reach_rad = sensors, max(CLOSE_RAD, plan.beam_rad / 2)

    def are_near(self, directions: Floats, others: Floats, reach_rad: float) -> Flags:
        """Return whether each of the `directions` (K, 3) is near any of the `others` (M, 3)."""
        apart_rad = distances(self._plan.space.chart, directions, others)
        return np.asarray((apart_rad < reach_rad).any(axis=1))

    def analyse(
        self, window: Window | None, old: LastingSources | None, hints: Hints, may_split: bool
    ) -> LastingSources | None:
        """`old` is the last outcome. With `may_split`, each source's neighbours are tried too."""
        if window is None:
            return None
        plan, reach_rad = self._plan, self.reach_rad
        known = np.empty((0, 3)) if old is None else old.directions[old.is_reported]
        diffuse = self._diffuse[(window.bins[:, 0] - plan.first_bin) // plan.bins_per_band]
        problem = Problem(plan, self.sensors, window, diffuse)
        solution = select(problem, known, hints.seeds, may_split)
        if not len(directions := solution.model.directions):
            return None
        return LastingSources(
            problem,
            solution,
            was_source=self.are_near(directions, known, reach_rad / 2),
            is_detected=self.are_near(directions, hints.detected, reach_rad / 2),
            in_background=self.are_near(directions, hints.background, reach_rad),
            is_speech=self.are_near(directions, hints.speech, reach_rad / 2),
        )
