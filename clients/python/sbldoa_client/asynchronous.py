"""The client itself. `Client` runs this one on a thread."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import os
import ssl
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable, Sequence
from typing import Any, cast
from urllib.parse import quote, urlencode

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from sbldoa_client import protocol
from sbldoa_client.protocol import ServerError
from sbldoa_client.types import Frame, Json, Result

DEFAULT_URL = "http://127.0.0.1:8000"
_MESSAGE_BYTES = 1 << 18
_SILENT_S = 10.0  # The server sends a status every second, so such a silence is a dead link.
_BUSY_S = 8.0  # A killed replica's lease outlasts it by a few seconds.


class AsyncClient:
    """It holds no connection between calls, so there is nothing to close.

    Args:
        url: The server, or several replicas, which are tried in turn.
        token: By default the variable SBLDOA_TOKEN.
        ssl_context: For a private certificate authority.
    """

    def __init__(
        self,
        url: str | Sequence[str] = DEFAULT_URL,
        token: str | None = None,
        *,
        ssl_context: ssl.SSLContext | None = None,
    ) -> None:
        urls = [url] if isinstance(url, str) else url
        self._urls = [(u if "://" in u else f"http://{u}").rstrip("/") for u in urls]
        if not self._urls or not all(u.startswith(("http://", "https://")) for u in self._urls):
            raise ValueError(f"Write the server's address like {DEFAULT_URL}, not {url!r}.")
        token = token or os.environ.get("SBLDOA_TOKEN")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._ssl = ssl_context or httpx.create_ssl_context()

    async def estimate(self, /, snapshots: Any, array: Any, **options: Any) -> Result:
        """Upload a complex array, or a .npy, .npz or .mat file. Options are `sbldoa.estimate`'s."""
        return await self._upload("estimate", snapshots, {"array": array, **options})

    async def locate(
        self, /, recording: str | os.PathLike[str], array: Any, **options: Any
    ) -> Result:
        """Upload an audio file. `array` is a preset's name, a description or an `sbldoa.Array`."""
        return await self._upload("locate", recording, {"array": array, **options})

    async def streams(self) -> list[Json]:
        return list(await self._request("GET", "streams"))

    async def stream(self, stream_id: str) -> Json:
        return dict(await self._request("GET", _path(stream_id)))

    async def create_stream(
        self, /, stream_id: str, array: Any, sample_rate: int, **options: Any
    ) -> Json:
        fields = {"id": stream_id, "array": array, "sample_rate": sample_rate, **options}
        return dict(await self._request("POST", "streams", content=protocol.to_json(fields)))

    async def change_stream(self, /, stream_id: str, **settings: Any) -> Json:
        return dict(
            await self._request("PATCH", _path(stream_id), content=protocol.to_json(settings))
        )

    async def delete_stream(self, stream_id: str) -> None:
        await self._request("DELETE", _path(stream_id))

    async def messages(
        self,
        stream_id: str = "default",
        *,
        rate_hz: float | None = None,
        spectrum: bool = False,
        reconnect: bool = True,
    ) -> AsyncGenerator[Json, None]:
        """Yield every message of a stream. A broken link yields the type "disconnected".

        Once connected it keeps trying for ever, unless the server refuses for good.
        """
        query = {"spectrum": str(spectrum).lower()} | ({"rate_hz": str(rate_hz)} if rate_hz else {})
        connected, failures = False, 0
        while True:
            try:
                async with self._socket(f"{_path(stream_id)}/frames?{urlencode(query)}") as socket:
                    while True:
                        async with asyncio.timeout(_SILENT_S):
                            message = protocol.read_message(await socket.recv())
                        connected, failures = True, 0
                        yield message
            except ServerError as error:
                if not (connected and reconnect and error.passing):
                    raise
                yield {"type": "disconnected", "detail": str(error)}
            await _back_off(failures := failures + 1)

    async def frames(
        self, /, stream_id: str = "default", **wishes: Any
    ) -> AsyncGenerator[Frame, None]:
        """Yield a stream's frames alone. The keyword arguments are those of `messages`."""
        async with contextlib.aclosing(self.messages(stream_id, **wishes)) as messages:
            async for message in messages:
                if message["type"] == "frame":
                    yield cast(Frame, message)

    async def push(
        self, stream_id: str, chunks: Iterable[Any] | AsyncIterable[Any], *, reconnect: bool = True
    ) -> None:
        """Send audio, and return once the server has computed all of it.

        Each chunk is bytes or an array (samples, channels) in the stream's format, and holds whole
        samples. After a broken link it carries on with the current chunk, through any replica;
        audio that was in flight is lost.
        """
        held: bytes | None = None
        source, connected, busy_since_s = _as_bytes(chunks), False, None
        failures, loop = 0, asyncio.get_running_loop()
        while True:
            try:
                async with self._socket(f"{_path(stream_id)}/audio") as socket:
                    protocol.read_message(await socket.recv())
                    connected, failures, busy_since_s = True, 0, None
                    with contextlib.suppress(ConnectionClosed):  # Its reason is read below.
                        while (held := held or await anext(source, None)) is not None:
                            for start in range(0, len(held), _MESSAGE_BYTES):
                                await socket.send(held[start : start + _MESSAGE_BYTES])
                            held = None
                        await socket.send("end")
                    protocol.read_message(await socket.recv())
                    return
            except ServerError as error:
                busy_since_s = (busy_since_s or loop.time()) if error.status == 409 else None
                waiting = busy_since_s is not None and loop.time() - busy_since_s < _BUSY_S
                if not (reconnect and (waiting or (connected and error.passing))):
                    raise
            await _back_off(failures := failures + 1)

    async def _upload(self, route: str, content: Any, options: Json) -> Result:
        with protocol.upload(content) as file:
            form = {"files": {"file": file}, "data": {"options": protocol.to_json(options)}}
            return cast(Result, await self._request("POST", route, **form))

    async def _request(self, method: str, path: str, **body: Any) -> Any:
        timeout = httpx.Timeout(600.0, connect=5.0)
        headers = self._headers | (
            {"Content-Type": "application/json"} if "content" in body else {}
        )
        async with httpx.AsyncClient(headers=headers, verify=self._ssl, timeout=timeout) as http:
            for attempt in itertools.count(1):
                try:
                    response = await http.request(method, f"{self._urls[0]}/v1/{path}", **body)
                    break
                except (httpx.TransportError, httpx.InvalidURL) as error:
                    failure = self._next_replica(error)
                    if attempt >= len(self._urls):
                        raise failure from None
        if not response.is_success:
            raise protocol.refusal(response.status_code, response.content)
        return response.json() if response.content else None

    @contextlib.asynccontextmanager
    async def _socket(self, path: str) -> AsyncIterator[ClientConnection]:
        for attempt in itertools.count(1):
            try:
                socket = await connect(
                    f"ws{self._urls[0][4:]}/v1/{path}",
                    additional_headers=self._headers,
                    ssl=self._ssl if self._urls[0].startswith("https") else None,
                    compression=None,
                    max_size=1 << 24,
                    # A slow reader or a fast push holds up the pong too, so only audio uses pings.
                    ping_interval=10 if path.endswith("audio") else None,
                    close_timeout=1,
                )
                break
            except InvalidStatus as error:
                raise protocol.refusal(error.response.status_code, error.response.body) from None
            except (OSError, WebSocketException, ValueError) as error:
                failure = self._next_replica(error)
                if attempt >= len(self._urls):
                    raise failure from None
        try:
            yield socket
        except (ConnectionClosed, TimeoutError) as error:
            raise self._next_replica(error) from None
        finally:
            await socket.close()

    def _next_replica(self, error: Exception) -> ServerError:
        self._urls.append(failed := self._urls.pop(0))
        return protocol.unreachable(failed, error)


def _path(stream_id: str) -> str:
    return f"streams/{quote(stream_id, safe='')}"


async def _back_off(failures: int) -> None:
    await asyncio.sleep(min(0.2 * failures, 1.0))


async def _as_bytes(chunks: Iterable[Any] | AsyncIterable[Any]) -> AsyncIterator[bytes]:
    if isinstance(chunks, AsyncIterable):
        async for chunk in chunks:
            yield protocol.pcm_bytes(chunk)
    else:
        iterator = iter(chunks)  # It may block, as a sound card does.
        while (chunk := await asyncio.to_thread(next, iterator, None)) is not None:
            yield protocol.pcm_bytes(chunk)
