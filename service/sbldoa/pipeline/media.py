"""The kinds of signal that a pipeline runs on. A new one is a plan and a line here."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from sbldoa.geometry.array import Array
from sbldoa.pipeline.detection.finder import AudioFinder
from sbldoa.pipeline.fit.band import BandMonitor
from sbldoa.pipeline.fit.monitor import FitMonitor
from sbldoa.pipeline.front.audio import AudioFrontEnd
from sbldoa.pipeline.plan import Plan, StreamPlan
from sbldoa.pipeline.radio.finder import RadioFinder
from sbldoa.pipeline.radio.front import IqFrontEnd
from sbldoa.pipeline.radio.plan import RadioPlan
from sbldoa.pipeline.ranging import Ranger
from sbldoa.pipeline.rehearsal import rehearse
from sbldoa.pipeline.seams import Finder, FrontEnd, Stage
from sbldoa.pipeline.settings import Settings


class Medium(NamedTuple):
    """How to make each part from a plan. `stages` always run, and `prepare` before any block."""

    front_end: Callable[[Any], FrontEnd]
    finder: Callable[[Any], Finder]
    stages: tuple[Callable[[Any], Stage], ...] = ()
    prepare: Callable[[], None] = lambda: None


MEDIA: dict[type[StreamPlan], Medium] = {
    Plan: Medium(AudioFrontEnd, AudioFinder, (Ranger, FitMonitor, BandMonitor), rehearse),
    RadioPlan: Medium(IqFrontEnd, RadioFinder),
}


def plan_for(
    array: Array, sample_rate: float, settings: Settings, center_frequency_hz: float | None = None
) -> StreamPlan:
    """With a centre frequency the samples are a radio's IQ, and without one sound."""
    if center_frequency_hz is None:
        return Plan(array, sample_rate, settings)
    return RadioPlan(array, sample_rate, settings, center_frequency_hz)
