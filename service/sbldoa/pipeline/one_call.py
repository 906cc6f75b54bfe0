"""A block of audio in one compiled call, from its samples to its tracks.

The call releases the GIL, so streams on different threads use different cores. It joins the kernels
of the front end, the finder and the tracker. It stops early, or is left out, where one of these has
rarer work to do in Python, such as at a faulty channel. Each then goes on by itself, with the same
kernels, so the frames do not depend on which way a block takes.
"""

from __future__ import annotations

import numpy as np

from sbldoa.aliases import Floats
from sbldoa.audio.finder import AudioFinder
from sbldoa.audio.front_end import AudioFrontEnd, Transformed, Transformer, transform_if_healthy
from sbldoa.audio.search import Detected, Examined, Request, Searcher, search
from sbldoa.jit.compiler import kernel
from sbldoa.stream.detection import DETECTION
from sbldoa.stream.frames import Track
from sbldoa.stream.seams import Findings, Spectra
from sbldoa.tracking.tracker import Moment, Report, Tracker, TrackTable, advance


class OneCall:
    def __init__(self, front_end: AudioFrontEnd, finder: AudioFinder, tracker: Tracker) -> None:
        self._front_end, self._finder, self._tracker = front_end, finder, tracker

    def run(
        self, samples: Floats, time_s: float, model_error: float
    ) -> tuple[Spectra, Findings, list[Track]]:
        """Take the samples that end the block at `time_s`. `model_error` is as in `Spectra`."""
        front_end, finder, tracker = self._front_end, self._finder, self._tracker
        front_end.add(samples)
        transformed = examined = detected = report = None
        if (transforming := front_end.prepare()) and (searching := finder.prepare(model_error)):
            transformed, examined, detected, report = _run(
                *transforming, *searching, *tracker.prepare(time_s)
            )
        spectra = front_end.finish(transformed, model_error)
        found = finder.finish(spectra, examined, detected) if transformed else finder.find(spectra)
        if report is None:
            return spectra, found, tracker.step(time_s, found.detections)
        return spectra, found, tracker.finish(time_s, found.detections, report)


@kernel
def _run(
    transformer: Transformer,
    samples: Floats,
    most_spread_db: float,
    searcher: Searcher,
    request: Request,
    tracks: TrackTable,
    moment: Moment,
) -> tuple[Transformed | None, Examined | None, Detected | None, Report | None]:
    block = transform_if_healthy(transformer, samples, most_spread_db)
    if not block.rms:
        return None, None, None, None
    spectra = block.values, block.power, block.rms
    examined, detected = search(searcher, request, *spectra, False, np.empty((0, 0), np.float32))
    if examined is not None:
        return block, examined, detected, None
    found = np.empty(0, DETECTION)
    if detected is not None:
        found = detected.found
    return block, None, detected, advance(tracks, moment, found)
