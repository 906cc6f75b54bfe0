"""Adds a listener to a stream, within the server's permissions and limits."""

import contextlib
from collections.abc import AsyncIterator

from sbldoa.errors import InputError, LimitError
from sbldoa.server.errors import ForbiddenError, not_listenable
from sbldoa.server.listening.group import MAX_BEAMS
from sbldoa.server.listening.listener import Listener
from sbldoa.server.schemas.queries import Choice, ListenQuery
from sbldoa.server.streams.followers import following
from sbldoa.server.streams.hub import Hub
from sbldoa.server.streams.stream import Stream


@contextlib.asynccontextmanager
async def listening(hub: Hub, stream_id: str, query: ListenQuery) -> AsyncIterator[Listener]:
    if not hub.config.listen:
        raise ForbiddenError(
            "This server gives out no live audio; start it with `serve --listen` to allow it."
        )
    stream = await hub.get(stream_id)
    if stream.definition.center_frequency_hz is not None:
        raise InputError(f"The stream {stream_id!r} is radio, and has no audio to listen to.")
    if stream.definition.sample_rate is None:
        raise InputError(
            f"The stream {stream_id!r} takes snapshots, and has no audio to listen to."
        )
    if not stream.status()["can_listen"]:
        raise not_listenable(stream_id)

    def choose(listener: Listener, choice: Choice) -> None:
        _check_choice(stream, listener, choice)
        listener.choice = choice
        hub.send_status(stream, urgent=True)

    on_loss = hub.metrics.dropped_audio.labels(stream_id).inc
    listener = Listener(query, stream.definition.sample_rate, on_loss, choose)
    _check_choice(stream, listener, query)
    async with following(hub, stream, "audio", stream.listeners.local, listener):
        yield listener


def _check_choice(stream: Stream, listener: Listener, choice: Choice) -> None:
    if choice.zone is not None and choice.zone not in (zones := stream.definition.zones):
        raise InputError(
            f"The stream has no zone {choice.zone!r:.80}; it has {[*zones] or 'none'}, and "
            "`serve --zone` or a PATCH adds one."
        )
    others = set(stream.listeners.beams()) - {listener.key}
    if choice.azimuth_deg is not None and len(others) >= MAX_BEAMS:
        raise LimitError(
            f"The stream has {MAX_BEAMS} beams, which is the limit; listen to a track instead."
        )
