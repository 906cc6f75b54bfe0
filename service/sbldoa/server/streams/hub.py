"""All streams of one replica: creating, changing and feeding them, and distributing frames."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable

import orjson

from sbldoa.errors import InputError, LimitError
from sbldoa.outputs.messages import Message
from sbldoa.outputs.sink import SinkQueue
from sbldoa.server.cluster.broker import Kind, LocalBroker, already_exists
from sbldoa.server.compilation import Compilation
from sbldoa.server.config import Config
from sbldoa.server.errors import ConflictError, NotFoundError, UnavailableError, not_listenable
from sbldoa.server.listening import packets
from sbldoa.server.metrics import Metrics
from sbldoa.server.schemas.definition import Definition
from sbldoa.server.schemas.queries import Heading
from sbldoa.server.schemas.requests import AudioSettings, NewStream
from sbldoa.server.streams import remembered
from sbldoa.server.streams.events import EventHub
from sbldoa.server.streams.runner import BlockOutput, Runner
from sbldoa.server.streams.stream import Stream
from sbldoa.server.streams.workers import Workers

_TICK_S = 0.2
_STATUS_PERIOD_S = 1.0

log = logging.getLogger("sbldoa")


class Hub:
    """It is used only on the event loop.

    Attributes:
        sink_queues: They get every frame that this replica computes.
        observers: They get every frame that this replica computes or follows.
    """

    def __init__(self, config: Config, broker: LocalBroker, replica: str, metrics: Metrics) -> None:
        self.config, self.broker, self.replica, self.metrics = config, broker, replica, metrics
        self.streams: dict[str, Stream] = {}
        self.events = EventHub(config, broker, self.streams, metrics)
        self.workers = Workers()
        self.sink_queues: list[SinkQueue] = []
        self.observers: list[Callable[[str, Message], None]] = []
        self.compilation = Compilation()

    async def watch(self) -> None:
        """Send each stream's status when it changes, and every second."""
        while True:
            await asyncio.sleep(_TICK_S)
            self.metrics.broker_up.set(not self.broker.problem)
            progress, is_warm = self.compilation.progress, self.compilation.warm.is_set()
            for stream in list(self.streams.values()):
                waits = not is_warm or (stream.runner is not None and stream.runner.is_computing)
                stream.compiling = progress if waits else None
                if stream.evict or stream.send_queues or stream.listeners.size:
                    before = stream.last_status
                    self.send_status(stream)
                    if stream.last_status is not before:
                        await asyncio.sleep(0)  # Blocks that have arrived meanwhile go first.

    async def get(self, stream_id: str) -> Stream:
        await self.broker.refresh()
        if (stream := self.streams.get(stream_id)) is None:
            raise NotFoundError(
                f"There is no stream {stream_id!r:.80}; GET /v1/streams lists them and "
                "POST /v1/streams makes one."
            )
        return stream

    async def create(self, request: NewStream) -> Stream:
        """A stream from an earlier run may be made once more, as programs do at each start."""
        new, earlier = await asyncio.to_thread(Definition.of, request), self.earlier(request.id)
        given = request.model_fields_set
        definition = await asyncio.to_thread(remembered.recalled, new, earlier, given)
        await self.broker.refresh()
        while request.id not in self.streams and len(self.streams) >= self.config.max_streams:
            await self._make_room()
        stream = self.streams.get(request.id)
        if stream is not None and (stream.evict or not self.broker.is_restored(request.id)):
            raise already_exists(request.id)
        await self.broker.store(definition, None)
        return await self.get(request.id)

    def earlier(self, stream_id: str) -> Definition | None:
        """Return the definition that a new one of this name would replace."""
        stream = self.streams.get(stream_id)
        return stream.definition if stream else self.broker.earlier(stream_id)

    async def change(self, stream_id: str, changes: AudioSettings) -> Stream:
        while True:
            old = (await self.get(stream_id)).definition
            definition = await asyncio.to_thread(remembered.changed, old, changes)
            if (stream := await self.get(stream_id)).definition is old:
                await self.broker.store(definition, old)
                return stream

    async def set_heading(self, stream_id: str, heading: Heading) -> None:
        """Every replica gets it, so that one that takes the stream over starts with it."""
        stream = self.streams.get(stream_id) or await self.get(stream_id)
        if self.broker.is_shared and self.broker.problem and not stream.evict:
            raise UnavailableError(
                f"NATS cannot be reached, and this replica does not compute {stream_id!r}; send "
                "the heading to the one that does, or try again."
            )
        stream.set_heading(heading)
        self.broker.publish(stream_id, "heading", heading.model_dump_json().encode())

    async def delete(self, stream_id: str) -> None:
        stream = await self.get(stream_id)
        if stream.definition.source and stream.status()["replica"]:
            raise ConflictError(
                f"The stream {stream_id!r} is a running server's own input; stop that server, or "
                "start it with --no-source."
            )
        await self.broker.delete(stream_id)

    @contextlib.asynccontextmanager
    async def feed(
        self, stream: Stream, evict: Callable[[InputError], None]
    ) -> AsyncIterator[Runner]:
        """Hold a stream's lease as its one input. `evict` is called if that has to end."""
        if stream.evict is not None:
            raise ConflictError(f"The stream {stream.id!r} has an input already; close that first.")
        stream.evict, stream.condition = evict, None
        try:
            first_id = await self.broker.acquire(
                stream.id, offline_too=bool(stream.runner or stream.definition.source)
            )
        except BaseException:
            stream.evict = None
            raise
        try:
            first_id = max(first_id, stream.next_track_id)
            if stream.runner is None:
                stream.runner = await asyncio.to_thread(
                    Runner, stream.definition, first_id, self.metrics
                )
                stream.runner.definition = stream.definition
                if stream.heading is not None:
                    stream.runner.add_heading(stream.heading)
            stream.runner.resume(first_id)
            self._update_listeners(stream)
            yield stream.runner
        finally:
            await self.broker.release(stream.id)
            stream.evict = None
            self.send_status(stream, urgent=True, was_fed=True)

    def publish(self, stream: Stream, computed: BlockOutput) -> None:
        """Send a block's output to the subscribers, listeners, other replicas and sinks."""
        frame, audio, beamformer = computed
        self._deliver(stream, frame)
        if self.broker.is_shared:
            self.broker.publish(stream.id, "frames", frame.text().encode(), frame.revision)
        if beamformer is not None:
            stream.beamformer.offer(beamformer)
            if stream.beamformer.are_also_remote:
                self.broker.publish(stream.id, "beamformer", beamformer.text().encode())
        if audio is not None:
            stream.listeners.offer(audio)
            for packet in packets.encode(audio) if stream.listeners.is_also_remote else ():
                self.broker.publish(stream.id, "audio", packet)
        for sink_queue in self.sink_queues:
            sink_queue.offer(stream.id, frame, audio)
        self.events.observe(stream, frame)

    def fail(self, stream: Stream, error: Exception) -> None:
        log.error("A stream failed", extra={"stream": stream.id}, exc_info=error)
        cause = f"The computation failed ({type(error).__name__}); see the log."
        stream.condition = "failed", cause
        stream.drop_runner()

    def send_status(self, stream: Stream, urgent: bool = False, was_fed: bool = False) -> None:
        """Send the status if it has changed, is due or is `urgent`."""
        if self.streams.get(stream.id) is not stream:
            return
        self._update_listeners(stream)
        status, now_s = stream.status(), time.monotonic()
        (before, before_s), summary = stream.last_status, (status["state"], status["listeners"])
        if not (urgent or summary != before or now_s - before_s >= _STATUS_PERIOD_S - _TICK_S / 2):
            return
        stream.last_status, message = (summary, now_s), Message({"type": "status"} | status)
        for queue in stream.send_queues:
            queue.set_status(message)
        for listener in () if status["can_listen"] else stream.listeners.local:
            listener.end(not_listenable(stream.id))
        if report := stream.listeners.report(self.replica):
            self.broker.publish(stream.id, "listeners", report)
        if stream.beamformer.local and not stream.evict:
            self.broker.publish(stream.id, "beamformer-request", b"")
        if summary != before:
            self.metrics.listeners.labels(stream.id).set(status["listeners"])
        if stream.evict or was_fed:
            self.broker.publish(stream.id, "status", message.text().encode())
            self.metrics.input_up.labels(stream.id).set(status["state"] == "running")
            if summary != before:
                details = {key: status[key] for key in ("state", "listeners")}
                details |= {"stream": stream.id, "cause": status["detail"]}
                log.info("A stream's state changed", extra=details)

    def definition_changed(self, stream_id: str, definition: Definition | None) -> None:
        if (stream := self.streams.get(stream_id)) is not None:
            if definition is not None and definition.same_audio(stream.definition):
                old = stream.definition
                if (definition.revision, definition.changes) != (old.revision, old.changes):
                    stream.redefine(definition)
                return
            if definition is not None and definition.same_receiver(stream.definition):
                stream.drop_runner()
                return stream.redefine(definition)
            reason = NotFoundError(f"The stream {stream_id!r} was deleted.")
            self.events.stream_ended(stream, is_replaced=definition is not None)
            del self.streams[stream_id]
            self.metrics.forget(stream_id)
            for queue in stream.send_queues:
                queue.end(reason)
            if stream.evict is not None:
                stream.evict(reason)
        if definition is not None:
            self.streams[stream_id] = Stream(definition, self.replica, self.config.listen)

    def message_arrived(self, stream_id: str, kind: Kind, payload: bytes, revision: str) -> None:
        if (stream := self.streams.get(stream_id)) is None:
            return
        if kind == "listeners":
            stream.listeners.add_report(payload)
            self.send_status(stream)
        elif kind == "events":
            self.events.message_arrived(stream, payload)
        elif kind == "heading":
            stream.set_heading(Heading.parse(payload))
        elif kind == "beamformer-request":
            stream.beamformer.note_remote_request()
        elif stream.evict:
            return
        elif kind == "beamformer":
            stream.beamformer.offer(Message(orjson.loads(payload), text=payload.decode()))
        elif kind == "frames":
            revision = revision or stream.definition.revision
            self._deliver(stream, Message(orjson.loads(payload), revision, payload.decode()))
        elif kind == "audio":
            stream.listeners.offer(packets.decode(payload))
        elif kind == "status":
            stream.set_remote_status(orjson.loads(payload))

    def lease_lost(self, stream_id: str) -> None:
        if (stream := self.streams.get(stream_id)) and stream.evict:
            stream.evict(ConflictError(f"Another replica has taken over the stream {stream_id!r}."))

    def next_track_id(self, stream_id: str) -> int:
        return stream.next_track_id if (stream := self.streams.get(stream_id)) else 1

    async def _make_room(self) -> None:
        """Delete the oldest stream from an earlier run that is unused and was never changed.

        Otherwise a program that picks a new id at each start would fill the server for good.
        """
        unused = [
            stream.id
            for stream in self.streams.values()
            if self.broker.is_restored(stream.id)
            and not (
                stream.definition.changes or stream.runner or stream.evict or stream.send_queues
            )
        ]
        if len(self.streams) - len(unused) >= self.config.max_streams:
            raise LimitError(
                f"There are {len(self.streams)} streams, which is the limit; delete one or raise "
                "--max-streams."
            )
        log.warning("An unused stream is deleted at --max-streams", extra={"stream": unused[0]})
        await self.broker.delete(unused[0])

    def _deliver(self, stream: Stream, frame: Message) -> None:
        stream.latest_frame = frame
        for subscriber in stream.subscribers:
            subscriber.offer(frame)
        for observe in self.observers:
            observe(stream.id, frame)

    def _update_listeners(self, stream: Stream) -> None:
        """Run the optional stages only while they are asked for. Separation needs --listen too."""
        if stream.runner is not None:
            stream.runner.beamformer.is_wanted = stream.beamformer.exist
        sinks = self.sink_queues if stream.evict and stream.can_listen else ()
        stream.listeners.update(sum(sink_queue.sink.takes_audio(stream.id) for sink_queue in sinks))
        if stream.runner is not None and stream.can_listen and self.compilation.is_complete:
            stream.runner.separation = stream.listeners.separation()
