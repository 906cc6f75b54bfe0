"""The asyncio client. The blocking `Client` runs this one on a thread."""

from __future__ import annotations

import base64
import contextlib
import os
import ssl
import time
import warnings
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    Callable,
    Iterable,
    Sequence,
)
from dataclasses import asdict
from datetime import datetime
from typing import Any, Literal, cast
from urllib.parse import quote

from websockets.exceptions import ConnectionClosed

from sbldoa_client import protocol
from sbldoa_client.pushing import iterate, push_audio
from sbldoa_client.transport import DEFAULT_URL, Transport
from sbldoa_client.turns import cut_turns
from sbldoa_client.types import Audio, Beam, Event, Frame, Json, Result, Turn

Recording = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Time = datetime | float | str | None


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
        self._transport = Transport(url, token, ssl_context)

    async def estimate(self, /, snapshots: Any, array: Any, **options: Any) -> Result:
        """Upload a complex array, or a .npy, .npz or .mat file. Options are `sbldoa.estimate`'s."""
        return cast(Result, await self._upload("estimate", [snapshots], array, options))

    async def locate(self, /, recording: Recording, array: Any, **options: Any) -> Result:
        """Upload an audio file, or one for each microphone.

        `array` is a preset's name, a description or an `sbldoa.Array`.
        """
        return cast(Result, await self._upload("locate", _listed(recording), array, options))

    async def separate(self, /, recording: Recording, array: Any, **options: Any) -> Result:
        """As `locate`. The result also has `rttm`, and each source's `audio` is a WAV file."""
        result = await self._upload("separate", _listed(recording), array, options)
        for source in result["sources"]:
            source["audio"] = base64.b64decode(source["audio"])
        return cast(Result, result)

    async def calibrate(self, /, takes: Sequence[Any], array: Any, **options: Any) -> Json:
        """Upload audio files or snapshot blocks. Returns the calibrated `array` and the `report`.

        Options are `sbldoa.calibrate`'s, such as `directions_deg`.
        """
        return await self._upload("calibrate", _listed(takes), array, options)

    async def streams(self) -> list[Json]:
        return list(await self._request("GET", "streams"))

    async def stream(self, stream_id: str) -> Json:
        return dict(await self._request("GET", _path(stream_id)))

    async def definition(self, stream_id: str) -> Json:
        """Return the body of a POST that makes this stream again, with its present settings."""
        return dict(await self._request("GET", f"{_path(stream_id)}/definition"))

    async def create_stream(
        self, /, stream_id: str, array: Any, sample_rate: int | None = None, **options: Any
    ) -> Json:
        """For blocks, give `snapshots={"wavelength_m": ..., "block_s": ...}` and no rate."""
        fields = {"id": stream_id, "array": array, "sample_rate": sample_rate, **options}
        return dict(await self._request("POST", "streams", content=protocol.to_json(fields)))

    async def change_stream(self, /, stream_id: str, **settings: Any) -> Json:
        return dict(
            await self._request("PATCH", _path(stream_id), content=protocol.to_json(settings))
        )

    async def set_heading(self, stream_id: str, heading_deg: float, *, age_s: float = 0.0) -> None:
        """Say where the array's +x pointed `age_s` ago, counter-clockwise in the world.

        For audio that you push, a `Heading` among its chunks is placed more exactly.
        """
        body = protocol.to_json({"heading_deg": heading_deg, "age_s": age_s})
        await self._request("PUT", f"{_path(stream_id)}/heading", content=body)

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

        Once connected it keeps trying for ever, unless the server's refusal is permanent.
        """
        query = {"spectrum": str(spectrum).lower(), "rate_hz": rate_hz or None}
        path = protocol.with_query(f"{_path(stream_id)}/frames", query)
        async with contextlib.aclosing(self._transport.messages(path, reconnect)) as messages:
            async for message in messages:
                yield message

    async def frames(
        self, /, stream_id: str = "default", **options: Any
    ) -> AsyncGenerator[Frame, None]:
        """Yield a stream's frames alone. The keyword arguments are those of `messages`."""
        async with contextlib.aclosing(self.messages(stream_id, **options)) as messages:
            async for message in messages:
                if message["type"] == "frame":
                    yield cast(Frame, message)

    async def frame(self, stream_id: str = "default", *, spectrum: bool = False) -> Frame:
        """Return a stream's latest frame."""
        path = f"{_path(stream_id)}/frame?spectrum={str(spectrum).lower()}"
        return cast(Frame, await self._request("GET", path))

    async def events(
        self,
        stream_id: str = "default",
        *,
        since: Time = None,
        until: Time = None,
        zone: str | None = None,
    ) -> list[Event]:
        """Return all events that overlap a span: datetimes, Unix seconds or ISO 8601.

        If the server cannot read all its history, this warns and returns the rest.
        """
        path, found, after = _events_path(stream_id, since, until, zone), [], 0
        while after is not None:
            page = await self._request("GET", protocol.with_query(path, {"after": after}))
            for warning in page["warnings"]:
                warnings.warn(warning, RuntimeWarning, stacklevel=2)
            found += page["events"]
            after = page["next"]
        return found

    async def delete_events(
        self, stream_id: str, *, since: Time = None, until: Time = None, zone: str | None = None
    ) -> None:
        """Delete the ended events that `events` would return."""
        await self._request("DELETE", _events_path(stream_id, since, until, zone))

    async def event_messages(
        self, stream_id: str = "default", *, reconnect: bool = True
    ) -> AsyncGenerator[Json, None]:
        """Yield `{"type": "start" or "end", "event": ...}`, beginning with those that last now."""
        path, started = f"{_path(stream_id)}/events", set()
        async with contextlib.aclosing(self._transport.messages(path, reconnect)) as messages:
            async for message in messages:
                if message["type"] == "end":
                    started.discard(message["event"]["id"])
                    yield message
                elif message["type"] == "start" and message["event"]["id"] not in started:
                    started.add(message["event"]["id"])  # A new connection tells of it again.
                    yield message

    async def listen(
        self,
        stream_id: str = "default",
        track: int | Literal["active", "all"] | Beam = "active",
        *,
        zone: str | None = None,
        sample_format: Literal["float32", "int16"] = "float32",
        reconnect: bool = True,
    ) -> AsyncGenerator[Audio, None]:
        """Yield the separated audio of whoever is speaking, all tracks, one track or a `Beam`.

        `zone` takes the place of `track`, and gives whoever is in the zone of that name.
        """
        if zone is not None and track != "active":
            raise ValueError("Give either a track or a zone.")

        def choice() -> Json:
            if zone is not None:
                return {"zone": zone}
            return asdict(track) if isinstance(track, Beam) else {"track": track}

        path = f"{_path(stream_id)}/listen?sample_format={sample_format}"
        sample_rate, dropped_s, broken_s = 0, 0.0, None
        async with contextlib.aclosing(self._transport.messages(path, reconnect, choice)) as feed:
            async for message in feed:
                if (kind := message.pop("type")) == "disconnected":
                    broken_s = broken_s or time.monotonic()
                elif kind == "listening":
                    dropped_s += time.monotonic() - broken_s if broken_s else 0.0
                    sample_rate, broken_s = message["sample_rate"], None
                elif kind == "dropped":
                    dropped_s += message["seconds"]
                elif kind == "audio":
                    yield cast(
                        Audio, message | {"sample_rate": sample_rate, "dropped_s": dropped_s}
                    )
                    dropped_s = 0.0

    async def turns(
        self,
        stream_id: str = "default",
        *,
        zone: str | None = None,
        until: Callable[[], bool] = lambda: False,
        reconnect: bool = True,
    ) -> AsyncGenerator[Turn, None]:
        """Yield each event's separated audio when it has ended, in all zones or in one.

        Once `until` returns true, the turns that still last are yielded as they are, and it ends.
        """
        if zone is not None and zone not in (
            zones := (await self.stream(stream_id)).get("zones", ())
        ):
            raise ValueError(f"The stream has no zone {zone!r}; it has {[*zones] or 'none'}.")
        audio, events = (
            self._transport.messages(f"{_path(stream_id)}/{route}", reconnect)
            for route in ("listen?track=all&lead_in=true&sample_format=int16", "events")
        )
        async with contextlib.aclosing(cut_turns(audio, events, until)) as turns:
            async for turn in turns:
                if zone in (None, turn.event["zone"]):
                    yield turn

    async def site(self) -> Json:
        """Return the site file of a server that has one."""
        return dict(await self._request("GET", "site"))

    async def positions(
        self, *, rate_hz: float | None = None, reconnect: bool = True
    ) -> AsyncGenerator[Json, None]:
        """Yield the site's `positions` messages."""
        path = protocol.with_query("positions", {"rate_hz": rate_hz})
        async with contextlib.aclosing(self._transport.messages(path, reconnect)) as messages:
            async for message in messages:
                if message["type"] == "positions":
                    yield message

    async def push(
        self, stream_id: str, chunks: Iterable[Any] | AsyncIterable[Any], *, reconnect: bool = True
    ) -> None:
        """Send audio, and return once the server has computed all of it.

        Each chunk is an array (samples, channels), which is converted to the stream's format, or
        bytes that are in it already and hold whole samples, or a `Heading`. After a broken link it
        carries on with the current chunk, through any replica; audio that was in flight is lost.
        If the server has lost the stream meanwhile, it is made again.
        """
        await push_audio(self._transport, _path(stream_id), chunks, reconnect)

    async def push_block(self, stream_id: str, block: Any, *, spectrum: bool = False) -> Frame:
        """Send the next snapshot block, a complex array or a file, and return its frame."""
        path = f"{_path(stream_id)}/snapshots?spectrum={str(spectrum).lower()}"
        with protocol.upload(block) as file:
            return cast(Frame, await self._request("POST", path, files=[("file", file)]))

    async def push_blocks(
        self, stream_id: str, blocks: Iterable[Any] | AsyncIterable[Any], *, spectrum: bool = False
    ) -> AsyncGenerator[Frame, None]:
        """Send blocks, complex arrays or .npy files, on one socket, and yield their frames."""
        path = f"{_path(stream_id)}/snapshots?spectrum={str(spectrum).lower()}"
        async with self._transport.socket(path) as socket:
            protocol.read_message(await socket.recv())
            async for block in iterate(blocks):
                with protocol.upload(block) as (_, file), contextlib.suppress(ConnectionClosed):
                    file.seek(0)
                    await socket.send(file.read())  # If it is closed, the reason is read below.
                yield cast(Frame, protocol.read_message(await socket.recv()))

    async def _upload(self, route: str, contents: list[Any], array: Any, options: Json) -> Json:
        with contextlib.ExitStack() as stack:
            files = [("file", stack.enter_context(protocol.upload(part))) for part in contents]
            data = {"options": protocol.to_json({"array": array, **options})}
            return dict(await self._request("POST", route, files=files, data=data))

    async def _request(self, method: str, path: str, **body: Any) -> Any:
        return await self._transport.request(method, path, **body)


def _path(stream_id: str) -> str:
    return f"streams/{quote(stream_id, safe='')}"


def _events_path(stream_id: str, since: Time, until: Time, zone: str | None) -> str:
    since, until = (t.timestamp() if isinstance(t, datetime) else t for t in (since, until))
    keys = {"since": since, "until": until, "zone": zone}
    return protocol.with_query(f"{_path(stream_id)}/events", keys)


def _listed(contents: Any) -> list[Any]:
    return list(contents) if isinstance(contents, list | tuple) else [contents]
