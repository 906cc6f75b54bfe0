"""One analysis: from a window of the history to its sources."""

from typing import NamedTuple

import numpy as np

from sbldoa.aliases import Flags, Floats
from sbldoa.audio.detections import distances
from sbldoa.audio.long_term.history import Window
from sbldoa.audio.long_term.offgrid import Problem, Solution
from sbldoa.audio.long_term.selection import CLOSE_RAD, extended, first_solution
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

    def problem_of(self, window: Window) -> Problem:
        plan = self._plan
        diffuse = self._diffuse[(window.bins[:, 0] - plan.first_bin) // plan.bins_per_band]
        return Problem(plan, self.sensors, window, diffuse)


class AnalysisRun:
    """One analysis, in steps that each add a direction. Once it `is_done`, it has its `sources`."""

    def __init__(
        self,
        analyser: Analyser,
        window: Window,
        old: LastingSources | None,
        hints: Hints,
        may_split: bool,
    ) -> None:
        """`old` is the last outcome. With `may_split`, each source's neighbours are tried too."""
        self._analyser, self._problem = analyser, analyser.problem_of(window)
        self._hints, self._may_split = hints, may_split
        self._known = np.empty((0, 3)) if old is None else old.directions[old.is_reported]
        self._solution: Solution | None = None
        self._is_complete = self.is_done = False
        self.sources: LastingSources | None = None

    def step(self) -> None:
        if self._solution is None:
            self._solution = first_solution(self._problem, self._known)
        elif not self._is_complete:
            larger = extended(self._problem, self._solution, self._hints.seeds, self._may_split)
            self._solution, self._is_complete = larger or self._solution, larger is None
        else:
            self.sources, self.is_done = self._sources_of(self._solution), True

    def _sources_of(self, solution: Solution) -> LastingSources | None:
        if not len(directions := solution.model.directions):
            return None
        are_near, reach_rad, hints = self._analyser.are_near, self._analyser.reach_rad, self._hints
        return LastingSources(
            self._problem,
            solution,
            was_source=are_near(directions, self._known, reach_rad / 2),
            is_detected=are_near(directions, hints.detected, reach_rad / 2),
            in_background=are_near(directions, hints.background, reach_rad),
            is_speech=are_near(directions, hints.speech, reach_rad / 2),
        )
