"""The kinds of signal that a pipeline runs on. A new one is a plan and a line here."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from sbldoa.audio.finder import AudioFinder
from sbldoa.audio.front_end import AudioFrontEnd
from sbldoa.audio.plan import AudioPlan
from sbldoa.audio.ranging import RangeEstimator
from sbldoa.diagnostics.band import BandMonitor
from sbldoa.diagnostics.monitor import MismatchMonitor
from sbldoa.diagnostics.slip import SlipMonitor
from sbldoa.geometry.array import Array
from sbldoa.pipeline.one_call import OneCall
from sbldoa.pipeline.precompile import precompile
from sbldoa.pipeline.speaker import SpeakerSelector
from sbldoa.pipeline.zones import ZoneLabeller
from sbldoa.radio.finder import RadioFinder
from sbldoa.radio.front_end import IqFrontEnd
from sbldoa.radio.plan import RadioPlan
from sbldoa.snapshots.finder import SnapshotFinder
from sbldoa.snapshots.front_end import SnapshotFrontEnd
from sbldoa.snapshots.plan import SnapshotPlan
from sbldoa.stream.plan import StreamPlan
from sbldoa.stream.seams import Finder, FrontEnd, Stage
from sbldoa.stream.settings import Settings
from sbldoa.tracking.tracker import Tracker


class Medium(NamedTuple):
    """How to make each part from a plan. `stages` always run, and `prepare` before any block.

    `one_call` joins the front end, the finder and the tracker, if they can run as one kernel.
    """

    front_end: Callable[[Any], FrontEnd]
    finder: Callable[[Any], Finder]
    stages: tuple[Callable[[Any], Stage], ...] = ()
    prepare: Callable[[], None] = lambda: None
    one_call: Callable[[Any, Any, Tracker], OneCall] | None = None


# These read only the frame, so every medium has them.
FRAME_STAGES: tuple[Callable[[Any], Stage], ...] = ZoneLabeller, SpeakerSelector
MEDIA: dict[type[StreamPlan], Medium] = {
    AudioPlan: Medium(
        AudioFrontEnd,
        AudioFinder,
        (RangeEstimator, MismatchMonitor, SlipMonitor, BandMonitor, *FRAME_STAGES),
        precompile,
        OneCall,
    ),
    RadioPlan: Medium(IqFrontEnd, RadioFinder, FRAME_STAGES),
    SnapshotPlan: Medium(SnapshotFrontEnd, SnapshotFinder, FRAME_STAGES),
}


def plan_for(
    array: Array, sample_rate: float, settings: Settings, center_frequency_hz: float | None = None
) -> StreamPlan:
    """With a centre frequency the samples are a radio's IQ, and without one sound."""
    if center_frequency_hz is None:
        return AudioPlan(array, sample_rate, settings)
    return RadioPlan(array, sample_rate, settings, center_frequency_hz)
