"""The send queue of a subscriber, which gets each frame after the grid of its spectrum."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Any

from sbldoa.outputs.messages import Message, to_json
from sbldoa.server.errors import NotFoundError, UnavailableError
from sbldoa.server.send_queue import FrameQueue, Payloads
from sbldoa.server.streams.followers import following
from sbldoa.server.streams.hub import Hub
from sbldoa.server.streams.stream import Stream

_REMOTE_FRAME_S = 2.0  # How long a poll waits for a frame from another replica.


class Subscriber(FrameQueue):
    """New definitions and frames arrive by different paths, and so in either order.

    Each frame therefore names its definition, and a `stream` message goes before it if need be.
    """

    def __init__(self, hub: Hub, stream: Stream, rate_hz: float | None, spectrum: bool) -> None:
        super().__init__(rate_hz, hub.metrics.dropped_frames.labels(stream.id).inc, spectrum)
        self._broker, self._stream = hub.broker, stream
        self._grid: dict[str, Any] | None = None  # The one that the client holds.
        self._grid_revision = self._sent_revision = ""  # Revisions.
        self._seq: int | None = None

    def offer(self, frame: Message) -> None:
        seq = frame.fields["seq"]
        if self._seq is not None and seq > self._seq + 1:  # They went missing between replicas.
            self.lose(seq - self._seq - 1)
        self._seq = seq
        super().offer(frame)

    async def _take(self) -> Payloads:
        while (revision := self._next_revision()) != self._grid_revision:
            if (grid := await self._grid_of(revision)) is None:
                while self._frames and self._frames[0].revision == revision:
                    self._frames.popleft()
                    self.lose(1)
                continue
            self._grid_revision, current = revision, self._stream.definition.revision
            if grid != self._grid or revision == current != self._sent_revision:
                self._grid, self._sent_revision = grid, current
                definition, described = self._stream.definition, self._stream.describe()
                band_hz = await asyncio.to_thread(getattr, definition, "default_band_hz")
                more = {"grid": grid, "default_band_hz": band_hz}
                return (to_json({"type": "stream"} | described | more),)
        return await super()._take()

    def _next_revision(self) -> str:
        return self._frames[0].revision if self._frames else self._stream.definition.revision

    async def _grid_of(self, revision: str) -> dict[str, Any] | None:
        if revision not in self._stream.revisions:
            await self._broker.refresh()
        if (definition := self._stream.revisions.get(revision)) is None:
            return None
        return await asyncio.to_thread(lambda: definition.grid)


@contextlib.asynccontextmanager
async def subscription(
    hub: Hub, stream_id: str, rate_hz: float | None, spectrum: bool
) -> AsyncIterator[Subscriber]:
    stream = await hub.get(stream_id)
    subscriber = Subscriber(hub, stream, rate_hz, spectrum)
    async with following(hub, stream, "frames", stream.subscribers, subscriber):
        yield subscriber


@contextlib.asynccontextmanager
async def beamformer_subscription(
    hub: Hub, stream_id: str, rate_hz: float | None
) -> AsyncIterator[FrameQueue]:
    stream = await hub.get(stream_id)
    queue = FrameQueue(rate_hz, hub.metrics.dropped_frames.labels(stream_id).inc)
    async with following(hub, stream, "beamformer", stream.beamformer.local, queue):
        yield queue


async def latest_frame(hub: Hub, stream_id: str) -> Message:
    """Frames cross between replicas only on request, so another replica's next one is awaited."""
    stream = await hub.get(stream_id)
    if stream.evict is None and stream.status()["state"] == "running":
        known = stream.latest_frame
        try:
            async with asyncio.timeout(_REMOTE_FRAME_S), hub.broker.following(stream_id, "frames"):
                while stream.latest_frame is known:
                    await asyncio.sleep(0.01)
        except TimeoutError:
            raise UnavailableError(
                f"No frame of {stream_id!r} came from the replica that computes it; try again."
            ) from None
    if stream.latest_frame is None:
        raise NotFoundError(f"The stream {stream_id!r} has no frame here yet; feed it first.")
    return stream.latest_frame
