"""One stream's computation. It is synchronous, and runs on one thread at a time."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from sbldoa.inputs.pcm import PcmDecoder
from sbldoa.inputs.source import Chunk
from sbldoa.offline import warm_up
from sbldoa.outputs.messages import AudioBlock, Message
from sbldoa.pipeline.pipeline import Pipeline
from sbldoa.server.listening.group import SeparationRequest
from sbldoa.server.listening.tap import Tap
from sbldoa.server.metrics import Metrics
from sbldoa.server.schemas.definition import Definition
from sbldoa.server.schemas.queries import Heading
from sbldoa.server.streams.beamformer import BeamformerTap

_MOST_HEADINGS = 1024  # That wait for the next chunk.

Extras = Callable[[dict[str, Any]], None]
PlacedHeading = tuple[int, float]  # The index of a sample, and the heading there in degrees.


class BlockOutput(NamedTuple):
    """One block's frame, and its audio and its beamformer spectrum if they are asked for."""

    frame: Message
    audio: AudioBlock | None
    beamformer: Message | None = None


class Runner:
    """It outlives an audio connection, so that the next one continues without a gap.

    Attributes:
        definition, separation: Assigned from the event loop. They take effect with the next chunk.
        unread: Pushed bytes that have not been decoded yet.
        headings: Those that the next chunk takes. Any thread may append one.
        received_s: When audio last arrived, on `time.monotonic`.
        newest: The number of samples that have arrived, and when the last of them did. That time
            is infinite while no more are being recorded.
    """

    def __init__(self, definition: Definition, first_track_id: int, metrics: Metrics) -> None:
        self.definition = self._applied = definition
        self.separation: SeparationRequest | None = None
        self.pipeline = Pipeline(definition.plan(), first_track_id)
        self._prepare = _preparation(definition)
        self.unread = bytearray()
        self.decoder = PcmDecoder(definition.wire_format, definition.n_channels or 0)
        self.frames = self.dropped_blocks = self.overflows = 0
        self.latency_ms: float | None = None
        self.received_s, self.is_computing = 0.0, False
        self.newest = 0, math.inf
        self.headings: deque[PlacedHeading] = deque(maxlen=_MOST_HEADINGS)
        self._tap, self._metrics = Tap(self.pipeline), metrics
        self.beamformer = BeamformerTap(self.pipeline)
        self._frame_count = metrics.frames.labels(definition.id)
        self._block_loss = metrics.dropped_blocks.labels(definition.id)
        self._overflow_count = metrics.overflows.labels(definition.id)

    @property
    def next_track_id(self) -> int:
        return self.pipeline.tracker.next_id

    def timeout_s(self, least_s: float) -> float:
        """Return how long audio may pause. A slow signal may arrive only once a block."""
        return max(least_s, 1.5 * self.pipeline.plan.block_s)

    @property
    def bytes_to_frame(self) -> int:
        """How many bytes of pushed audio make the next frame."""
        return self.pipeline.samples_to_frame * self.decoder.frame_bytes

    def resume(self, first_track_id: int) -> None:
        """Prepare for a new input. After a pause longer than `hold_s`, start without sources."""
        tracker = self.pipeline.tracker
        tracker.next_id = max(tracker.next_id, first_track_id)
        if self.definition.snapshots:
            return  # Its time is the count of its blocks, however they are paced.
        if (pause_s := time.monotonic() - self.received_s) > self.pipeline.plan.hold_s:
            self.pipeline.restart(pause_s)
            self.pipeline.skip(len(self.unread) // self.decoder.frame_bytes)
            self.unread.clear()
        # An input starts with a whole sample, wherever the last one ended.
        del self.unread[len(self.unread) - len(self.unread) % self.decoder.frame_bytes :]

    def add_heading(self, heading: Heading, by_clock: bool = False) -> None:
        self.headings.append(self.place(heading, by_clock))

    def place(self, heading: Heading, by_clock: bool = False) -> PlacedHeading:
        """Put the heading at the newest sample, or `by_clock` at the one being recorded now."""
        (n_samples, arrived_s), plan = self.newest, self.pipeline.plan
        since_s = min(max(time.monotonic() - arrived_s, 0.0), 2 * plan.block_s) if by_clock else 0.0
        sample = n_samples + round((since_s - heading.age_s) * plan.sample_rate)
        return sample, heading.heading_deg

    def process(self, chunk: Chunk, extras: Extras | None = None) -> Iterator[BlockOutput]:
        self.is_computing = True
        try:
            yield from self._process(chunk, extras)
        finally:
            self.is_computing = False

    def _process(self, chunk: Chunk, extras: Extras | None) -> Iterator[BlockOutput]:
        self._prepare()
        if (definition := self.definition) is not self._applied:
            self._applied = definition
            self.pipeline.configure(definition.settings())
        self._tap.apply(self.separation)
        self.beamformer.apply()
        if chunk.lost:
            self._skip(chunk)
        while self.headings:
            self.pipeline.headings.add(*self.headings.popleft())
        start_s = self.received_s = time.monotonic()
        end_s = self.pipeline.time_s + len(chunk.samples) / self.pipeline.plan.sample_rate
        for frame in self.pipeline.feed(chunk.samples):
            # The block ended as much before its chunk's arrival as the rest of the chunk lasts.
            age_s = time.monotonic() - (chunk.arrived_s or start_s) + end_s - frame.time_s
            unix_time_s = round(1e3 * (time.time() - age_s)) / 1e3
            fields = {"type": "frame", **frame.to_dict(), "unix_time_s": unix_time_s}
            if extras is not None:
                extras(fields)
            now_s = self.received_s = time.monotonic()
            self.frames += 1
            self.latency_ms = round(1e3 * (now_s - chunk.arrived_s), 2)
            self._frame_count.inc()
            self._metrics.block_time.observe(now_s - start_s)
            self._metrics.latency.observe(now_s - chunk.arrived_s)
            self._metrics.iterations.observe(frame.iterations)
            audio = self._tap.audio(frame)
            message = Message(fields, definition.revision)
            yield BlockOutput(message, audio, self.beamformer.message(frame.time_s))
            start_s = time.monotonic()

    def _skip(self, chunk: Chunk) -> None:
        plan = self.pipeline.plan
        n_blocks = math.ceil(chunk.lost / round(plan.block_s * plan.sample_rate))
        self.pipeline.skip(chunk.lost)
        self.dropped_blocks += n_blocks
        self.overflows += chunk.overflows
        self._block_loss.inc(n_blocks)
        self._overflow_count.inc(chunk.overflows)


def _preparation(definition: Definition) -> Callable[[], None]:
    """A stream's first block waits for all of its kernels, so that no later one has to."""
    if definition.snapshots:
        return warm_up.compile_snapshots
    return warm_up.compile_radio if definition.center_frequency_hz else warm_up.compile_pipeline
