"""A client's audio connection. It is read only a few blocks ahead of the computation.

So TCP slows a client that is faster than the computation, and nothing is lost.
"""

import asyncio
import functools
import math
import time
from typing import Any

from fastapi import WebSocket

from sbldoa.errors import InputError
from sbldoa.server.errors import ConflictError, UnavailableError
from sbldoa.server.schemas.queries import Heading
from sbldoa.server.streams.backlog import Backlog
from sbldoa.server.streams.hub import Hub
from sbldoa.server.streams.runner import Runner
from sbldoa.server.streams.stream import Stream
from sbldoa.server.websocket import send_unless_gone

IDLE_S = 30.0  # A connection that sends nothing for this long gives the stream up.
# A heading follows the audio that it belongs to. So within this much audio of the last one, a whole
# block waits a moment for the next.
_HEADINGS_APART_S = 2.0


async def run_pushed_input(hub: Hub, stream_id: str, socket: WebSocket) -> None:
    await hub.compilation.warm.wait()
    stream = await hub.get(stream_id)
    if stream.definition.source:
        raise ConflictError(f"The stream {stream_id!r} is a server's own input; make another one.")
    if stream.definition.snapshots:
        raise InputError(f"The stream {stream_id!r} takes blocks at /snapshots, and no audio.")
    for _ in range(20):  # The previous connection may still be finishing its last blocks.
        if stream.evict is not None:
            await asyncio.sleep(0.05)
    eviction: asyncio.Future[InputError] = asyncio.get_running_loop().create_future()

    def evict(reason: InputError) -> None:
        if not eviction.done():
            eviction.set_result(reason)

    async with hub.feed(stream, evict) as runner:
        backlog = Backlog(runner, hub.workers, functools.partial(hub.publish, stream))
        connection = _AudioConnection(hub, stream, runner, backlog)
        receiver = asyncio.create_task(connection.receive(socket))
        try:
            endings: list[asyncio.Future[Any]] = [receiver, eviction, backlog.failure]
            while not any(ending.done() for ending in endings):
                timeout_s = runner.timeout_s(IDLE_S)
                if (left_s := timeout_s - connection.idle_s) <= 0:
                    await backlog.finish()
                    raise UnavailableError(f"No audio came for {timeout_s:g} s; connect again.")
                await asyncio.wait(endings, timeout=left_s, return_when=asyncio.FIRST_COMPLETED)
            for error in eviction, backlog.failure:
                if error.done():
                    raise error.result()
            receiver.result()
        except InputError:
            raise
        except Exception as error:
            hub.fail(stream, error)
            raise UnavailableError("The stream's computation failed; connect again.") from None
        finally:
            receiver.cancel()
            backlog.close()
            if backlog.is_computing:  # The next input must not share a runner with that job.
                stream.drop_runner()


class _AudioConnection:
    """Reads one connection's audio and headings into the backlog."""

    def __init__(self, hub: Hub, stream: Stream, runner: Runner, backlog: Backlog) -> None:
        self._hub, self._stream, self._runner, self._backlog = hub, stream, runner, backlog
        self._message_s = time.monotonic()
        # The stream's bytes so far, as if it had never lost a sample.
        self._n_bytes = runner.pipeline.n_samples * runner.decoder.frame_bytes + len(runner.unread)
        self._expects_heading_until = -math.inf  # A sample.

    @property
    def idle_s(self) -> float:
        since_s = max(self._message_s, self._backlog.finished_s)
        return 0.0 if self._backlog.is_computing else time.monotonic() - since_s

    async def receive(self, socket: WebSocket) -> None:
        definition, runner = self._stream.definition, self._runner
        layout = {"sample_format": definition.wire_format, "n_channels": definition.n_channels}
        await send_unless_gone(socket, {"type": "accepted", "replica": self._hub.replica} | layout)
        try:
            has_said_end = await self._read(socket)
        except InputError:
            await self._backlog.finish()  # The audio before a bad message counts.
            raise
        await self._backlog.finish()
        if has_said_end and not self._backlog.failure.done():
            runner.newest = runner.newest[0], math.inf  # No sample follows it.
            self._hub.events.finish(self._stream)
            await send_unless_gone(socket, {"type": "done", "frames": runner.frames})

    async def _read(self, socket: WebSocket) -> bool:
        """Return True at the text `end`, and False when the client has left."""
        while True:
            while self._backlog.is_full:
                await self._backlog.wait_for_job()
            message = await socket.receive()
            self._message_s = time.monotonic()
            if (data := message.get("bytes")) is not None:
                self._take_audio(data)
            elif (text := message.get("text")) in (None, "end"):
                return text is not None
            else:
                self._take_heading(text)

    def _take_audio(self, data: bytes) -> None:
        runner, expects_heading = self._runner, self._runner.newest[0] < self._expects_heading_until
        self._n_bytes += len(data)
        runner.received_s = self._message_s
        runner.newest = self._n_bytes // runner.decoder.frame_bytes, self._message_s
        self._backlog.add_audio(data, self._message_s, expects_heading)

    def _take_heading(self, text: str) -> None:
        if not text.lstrip().startswith("{"):
            raise InputError(
                "Audio must come as binary messages of interleaved PCM. The only texts are "
                '`end` and {"heading_deg": 35}.'
            )
        runner, plan = self._runner, self._runner.pipeline.plan
        self._stream.heading = heading = Heading.parse(text.encode())
        self._backlog.add_heading(runner.place(heading))
        apart = _HEADINGS_APART_S * plan.time_scale * plan.sample_rate
        self._expects_heading_until = runner.newest[0] + apart
