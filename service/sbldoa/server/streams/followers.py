"""Registers a send queue with a stream, on this replica and with the broker."""

import contextlib
from collections.abc import AsyncIterator
from typing import TypeVar

from sbldoa.server.cluster.broker import Kind
from sbldoa.server.send_queue import SendQueue
from sbldoa.server.streams.hub import Hub
from sbldoa.server.streams.stream import Stream

Queue = TypeVar("Queue", bound=SendQueue)


@contextlib.asynccontextmanager
async def following(
    hub: Hub, stream: Stream, kind: Kind, queues: set[Queue], queue: Queue
) -> AsyncIterator[Queue]:
    """Keep `queue` among `queues`, which get the stream's messages of this kind from any replica.

    Frames are always computed. The other kinds are computed on request, and sending the status
    makes or withdraws that request.
    """
    is_on_request = kind != "frames"
    queues.add(queue)
    try:
        async with hub.broker.following(stream.id, kind):
            if is_on_request:
                hub.send_status(stream, urgent=True)
            yield queue
    finally:
        queues.discard(queue)
        if is_on_request:
            hub.send_status(stream, urgent=True)
