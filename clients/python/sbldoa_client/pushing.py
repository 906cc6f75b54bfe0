"""Sends audio to a stream, and carries on after a broken link."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Iterable,
)
from dataclasses import asdict
from typing import Any

from websockets.exceptions import ConnectionClosed

from sbldoa_client import pcm, protocol
from sbldoa_client.protocol import ServerError
from sbldoa_client.transport import Transport, back_off
from sbldoa_client.types import Heading, Json

_MESSAGE_BYTES = 1 << 18
_BUSY_S = 8.0  # How long to retry a busy stream. A killed replica's lease takes seconds to expire.


async def push_audio(
    transport: Transport, path: str, chunks: Iterable[Any] | AsyncIterable[Any], reconnect: bool
) -> None:
    """See `AsyncClient.push`. `path` is the stream's."""
    held: Any = None
    definition: Json | None = None
    source, connected, busy_since_s, failures = iterate(chunks), False, None, 0
    is_missing, heading = False, ""
    while True:
        try:
            if is_missing and definition:
                await transport.request("POST", "streams", content=protocol.to_json(definition))
            async with transport.socket(f"{path}/audio") as socket:
                layout = protocol.read_message(await socket.recv())
                if "sample_format" not in layout:  # An older server.
                    layout = await transport.request("GET", path)
                connected, failures, busy_since_s = True, 0, None
                if reconnect:
                    with contextlib.suppress(ServerError):  # An older server has no such route.
                        definition = await transport.request("GET", f"{path}/definition")
                with contextlib.suppress(ConnectionClosed):  # Its reason is read below.
                    if heading:  # This server may not know it.
                        await socket.send(heading)
                    while held is not None or (held := await anext(source, None)) is not None:
                        if isinstance(held, Heading):
                            heading, held = protocol.to_json(asdict(held)), None
                            await socket.send(heading)
                            continue
                        data = pcm.encode(held, layout["sample_format"], layout["n_channels"])
                        for start in range(0, len(data), _MESSAGE_BYTES):
                            await socket.send(data[start : start + _MESSAGE_BYTES])
                        held = None
                    await socket.send("end")
                protocol.read_message(await socket.recv())
                return
        except ServerError as error:
            busy_since_s = (busy_since_s or time.monotonic()) if error.status == 409 else None
            waiting = busy_since_s is not None and time.monotonic() - busy_since_s < _BUSY_S
            # On a working link, a 404 means that the stream was deleted.
            is_missing = error.status == 404 and failures > 0 and definition is not None
            if not (reconnect and (waiting or is_missing or (connected and error.passing))):
                raise
        await back_off(failures := failures + 1)


async def iterate(chunks: Iterable[Any] | AsyncIterable[Any]) -> AsyncIterator[Any]:
    if isinstance(chunks, AsyncIterable):
        async for chunk in chunks:
            yield chunk
    else:
        iterator = iter(chunks)  # It may block, as a sound card does.
        while (chunk := await asyncio.to_thread(next, iterator, None)) is not None:
            yield chunk
