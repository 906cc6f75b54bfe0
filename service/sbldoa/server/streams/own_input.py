"""The server's own inputs: a sound card, a file, a radio or a simulated scene."""

from __future__ import annotations

import asyncio
import inspect
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Literal

from sbldoa.errors import InputError
from sbldoa.geometry.array import Array
from sbldoa.inputs.source import AudioSource, Chunk
from sbldoa.outputs.messages import to_json
from sbldoa.server.errors import ConflictError, UnavailableError
from sbldoa.server.schemas.definition import Definition
from sbldoa.server.schemas.requests import NewStream
from sbldoa.server.streams import remembered
from sbldoa.server.streams.hub import Hub
from sbldoa.server.streams.runner import Runner
from sbldoa.server.streams.stream import Stream

log = logging.getLogger("sbldoa")


Truth = Callable[[float], Any]
Outcome = Literal["ended", "evicted", "retuned", "failed"]


@dataclass
class OwnInput:
    """A real-time source. For a simulated one, `truth` gives the sources at a stream time.

    Attributes:
        given: The settings that were given as options, which beat stored ones.
        is_stored: Whether the broker has taken this run's definition.
    """

    source: AudioSource
    definition: Definition
    truth: Truth | None = None
    given: frozenset[str] = frozenset()
    is_stored: bool = False

    @classmethod
    def of(
        cls,
        source: AudioSource,
        stream_id: str,
        array: Array,
        settings: dict[str, Any],
        truth: Truth | None = None,
    ) -> OwnInput:
        fields = {"id": stream_id, "array": array.to_dict(), "n_channels": source.n_channels}
        request = NewStream.parse(to_json(fields | _tuning(source) | settings).encode())
        return cls(source, Definition.of(request, source.name), truth, frozenset(settings))

    def add_to(self, frame: dict[str, Any]) -> None:
        frame["warnings"] = self.source.warnings + frame["warnings"]
        if self.truth is not None:
            frame["truth"] = self.truth(frame["time_s"])


def _tuning(tuned: AudioSource | Definition) -> dict[str, Any]:
    return {"sample_rate": tuned.sample_rate, "center_frequency_hz": tuned.center_frequency_hz}


async def run_own_input(hub: Hub, own: OwnInput) -> None:
    """Compute the stream for as long as the server runs, or stand by while another replica does."""
    stop, last_cause = threading.Event(), ""
    chunks = own.source.chunks(stop)
    if not hub.broker.is_shared:  # So that subscribers find it at once after a restart.
        await _register(hub, own)
    await hub.compilation.warm.wait()
    try:
        while True:
            if inspect.getgeneratorstate(chunks) == inspect.GEN_CLOSED:  # By a failure.
                chunks = own.source.chunks(stop)
            try:
                if await _feed(hub, own, chunks) == "retuned":
                    continue
            except InputError as error:
                if last_cause != (last_cause := str(error)):
                    details = {"stream": own.definition.id, "cause": last_cause}
                    log.warning("Standing by", extra=details)
            await asyncio.sleep(1.0)
    finally:
        stop.set()


async def _feed(hub: Hub, own: OwnInput, chunks: Iterator[Chunk]) -> Outcome:
    """Feed the stream while this replica has its lease, which it keeps after the input ends."""
    stream, evicted = await _register(hub, own), threading.Event()
    async with hub.feed(stream, lambda _: evicted.set()) as runner:
        sharing = asyncio.create_task(_share(hub, stream, own))
        thread = ThreadPoolExecutor(1, f"stream {stream.id}")
        try:
            reader = _InputThread(hub, stream, runner, own)
            outcome = await asyncio.wrap_future(thread.submit(reader.run, chunks, evicted))
            if outcome == "ended":
                stream.condition = "ended", f"{own.source.name} has ended."
                await asyncio.Future()
            elif outcome == "retuned":
                log.info("The receiver was retuned", extra=_tuning(own.definition))
                stream.drop_runner()
            return outcome
        except Exception as error:
            hub.fail(stream, error)
            hub.send_status(stream)
            return "failed"
        finally:
            sharing.cancel()
            thread.shutdown(wait=False)


async def _register(hub: Hub, own: OwnInput) -> Stream:
    """Return the input's stream, which is defined first unless this run has done so."""
    await hub.broker.refresh()
    stream_id = own.definition.id
    stream = hub.streams.get(stream_id)
    if stream is not None and stream.evict is None:
        if stream.status()["replica"] or stream.definition.source is None:
            raise ConflictError(f"The stream {stream_id!r} is taken; choose another --stream-id.")
        if stream.runner or (own.is_stored and stream.definition.same_audio(own.definition)):
            return stream
    try:
        # Under the lease, so that a replica that lost a race does not overwrite the winner's.
        await hub.broker.acquire(stream_id, offline_too=False)
        await _store(hub, own)
    except UnavailableError:
        own.is_stored = False
        hub.definition_changed(stream_id, own.definition)
    return hub.streams[stream_id]


async def _store(hub: Hub, own: OwnInput) -> None:
    """Replace the stored definition with this run's, and keep the settings that were changed."""
    earlier = hub.earlier(own.definition.id)
    definition = await asyncio.to_thread(remembered.recalled, own.definition, earlier, own.given)
    await hub.broker.store(definition, earlier if hub.broker.holds(definition.id) else None)
    own.is_stored = True


async def _share(hub: Hub, stream: Stream, own: OwnInput) -> None:
    """Put the definition into the broker if it is missing or stale there, as after an outage."""
    while True:
        await asyncio.sleep(1.0)
        if hub.broker.problem:
            continue
        try:
            if not own.is_stored:
                await _store(hub, own)
            elif not hub.broker.holds(stream.id):
                await hub.broker.store(stream.definition, None)
        except InputError as error:
            log.warning("A stream is not shared", extra={"stream": stream.id, "cause": str(error)})


class _InputThread:
    """Reads and computes on one thread, and passes the output to the event loop."""

    def __init__(self, hub: Hub, stream: Stream, runner: Runner, own: OwnInput) -> None:
        self._hub, self._stream, self._runner, self._own = hub, stream, runner, own
        self._on_loop = asyncio.get_running_loop().call_soon_threadsafe

    def run(self, chunks: Iterator[Chunk], evicted: threading.Event) -> Outcome:
        own, shown = self._own, None
        for chunk in chunks:
            problem = chunk.problem
            if problem is None and (tuning := _tuning(own.source)) != _tuning(own.definition):
                try:
                    retuned = self._runner.definition.model_copy(update=tuning)
                    own.definition = Definition.of(retuned, own.source.name)
                    return "retuned"
                except InputError as error:
                    problem = f"{own.source.name} was retuned. {error}"
            if problem is None:
                n_samples = self._runner.pipeline.n_samples + chunk.lost + len(chunk.samples)
                self._runner.newest = n_samples, chunk.arrived_s
                for computed in self._runner.process(chunk, own.add_to):
                    self._on_loop(self._hub.publish, self._stream, computed)
            if shown != (shown := problem):
                self._on_loop(self._show, problem)
            if evicted.is_set():
                return "evicted"
        return "ended"

    def _show(self, problem: str | None) -> None:
        self._stream.condition = ("no_input", f"Input lost: {problem}") if problem else None
        self._hub.send_status(self._stream)
