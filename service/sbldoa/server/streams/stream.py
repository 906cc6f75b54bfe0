"""One stream as a replica sees it: its definition, subscribers, listeners and status."""

import time
from collections.abc import Callable
from typing import Any

from sbldoa.errors import InputError
from sbldoa.offline.compile_progress import Progress
from sbldoa.outputs.messages import Message
from sbldoa.server.events.live import LiveEvents
from sbldoa.server.listening.group import ListenerGroup
from sbldoa.server.schemas.definition import Definition
from sbldoa.server.schemas.queries import Heading
from sbldoa.server.send_queue import FrameQueue, SendQueue
from sbldoa.server.streams.beamformer import BeamformerSubscribers
from sbldoa.server.streams.runner import Runner

SILENT_S = 1.5  # With no audio for this long, a connected input counts as lost.
REMOTE_SILENT_S = 3.0  # The same for another replica that sends no status.
_KEPT_REVISIONS = 16  # For frames that are still queued when the settings change.
_IDLE = {"state": "no_input", "detail": "Nothing is feeding this stream.", "replica": None}
_NO_COUNTS = {"frames": 0, "dropped_blocks": 0, "overflows": 0, "latency_ms": None}


class Stream:
    """It is used only on the event loop."""

    def __init__(self, definition: Definition, replica: str, can_listen: bool) -> None:
        self.id, self._replica = definition.id, replica
        self.can_listen = can_listen and not (
            definition.center_frequency_hz or definition.snapshots
        )
        self.subscribers: set[FrameQueue] = set()
        self.listeners = ListenerGroup()
        self.beamformer = BeamformerSubscribers()
        self.events = LiveEvents()
        self.revisions: dict[str, Definition] = {}
        self.runner: Runner | None = None
        self.evict: Callable[[InputError], None] | None = None  # Set while this replica feeds it.
        self.condition: tuple[str, str] | None = None  # A state and its cause, from the input.
        self.compiling: Progress | None = None  # While its input has to wait for kernels.
        self.last_status: tuple[object, float] = None, 0.0
        self.latest_frame: Message | None = None
        self.heading: Heading | None = None  # The latest, for the next runner.
        self._next_track_id = 1
        self._remote: tuple[dict[str, Any], float] | None = None
        self.redefine(definition)

    @property
    def send_queues(self) -> list[SendQueue]:
        return [
            *self.subscribers,
            *self.events.subscribers,
            *self.listeners.local,
            *self.beamformer.local,
        ]

    @property
    def is_receiving(self) -> bool:
        """Whether input has reached this replica lately."""
        runner = self.runner
        return runner is not None and time.monotonic() - runner.received_s < runner.timeout_s(
            SILENT_S
        )

    @property
    def next_track_id(self) -> int:
        return self.runner.next_track_id if self.runner else self._next_track_id

    def redefine(self, definition: Definition) -> None:
        self.definition = definition
        self.revisions.pop(definition.revision, None)
        self.revisions[definition.revision] = definition
        if len(self.revisions) > _KEPT_REVISIONS:
            del self.revisions[next(iter(self.revisions))]
        if self.runner is not None:
            self.runner.definition = definition
        for subscriber in self.subscribers:
            subscriber.wake()

    def set_heading(self, heading: Heading) -> None:
        """Take a heading that has come apart from the audio, so that the clock must place it."""
        self.heading = heading
        if self.runner is not None:
            self.runner.add_heading(heading, by_clock=self.evict is not None)

    def set_remote_status(self, status: dict[str, Any]) -> None:
        self.drop_runner()  # Another replica has carried on, so this one's state is stale.
        fields = {key: status[key] for key in _IDLE | _NO_COUNTS}
        can_listen = self.can_listen and (status.get("can_listen") or not fields["replica"])
        self._remote = fields | {"can_listen": bool(can_listen)}, time.monotonic()

    def drop_runner(self) -> None:
        self._next_track_id, self.runner = self.next_track_id, None

    def describe(self) -> dict[str, Any]:
        return self.definition.describe() | self.status()

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = _IDLE | _NO_COUNTS
        status |= {"listeners": self.listeners.size, "can_listen": self.can_listen}
        now_s, runner = time.monotonic(), self.runner
        if runner is not None:
            status |= {key: getattr(runner, key) for key in _NO_COUNTS}
        if self.evict is not None:
            is_receiving = self.is_receiving
            status |= {"replica": self._replica, "state": "running" if is_receiving else "no_input"}
            lost = runner is not None and runner.received_s
            silence = "Input lost: no audio is arriving." if lost else "No audio has arrived yet."
            status["detail"] = "" if is_receiving else silence
        elif runner is None and self._remote is not None:
            remote, received_s = self._remote
            if now_s - received_s < REMOTE_SILENT_S or remote["replica"] is None:
                return status | remote
            status["detail"] = f"Input lost: the replica {remote['replica']} does not answer."
        if self.compiling is not None and status["state"] == "no_input":
            status["detail"] = self.compiling.sentence()
        if self.condition is not None:
            status["state"], status["detail"] = self.condition
        return status
