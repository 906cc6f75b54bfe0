"""The conventional beamformer's spectra, computed only while somebody on any replica subscribes."""

import time

from sbldoa.outputs.messages import Message
from sbldoa.pipeline.beamformer import Beamformer
from sbldoa.pipeline.pipeline import Pipeline
from sbldoa.server.send_queue import FrameQueue

_REQUEST_TTL_S = 3.0  # A replica with subscribers repeats its request every second.


class BeamformerSubscribers:
    """Those of one stream. It is used only on the event loop."""

    def __init__(self) -> None:
        self.local: set[FrameQueue] = set()
        self._remote_until_s = 0.0

    @property
    def are_also_remote(self) -> bool:
        return time.monotonic() < self._remote_until_s

    @property
    def exist(self) -> bool:
        return bool(self.local) or self.are_also_remote

    def note_remote_request(self) -> None:
        self._remote_until_s = time.monotonic() + _REQUEST_TTL_S

    def offer(self, spectrum: Message) -> None:
        for queue in self.local:
            queue.offer(spectrum)


class BeamformerTap:
    """Keeps the stage in a running pipeline for as long as it `is_wanted`."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.is_wanted = False
        self._pipeline = pipeline
        self._stage: Beamformer | None = None

    def apply(self) -> None:
        """Add or remove the stage. Call it between blocks."""
        if self.is_wanted == (self._stage is not None):
            return
        if self._stage is None:
            self._stage = Beamformer(self._pipeline.plan)
            self._pipeline.stages.append(self._stage)
        else:
            self._pipeline.stages.remove(self._stage)
            self._stage = None

    def message(self, time_s: float) -> Message | None:
        """Return the latest block's spectrum, if there is one."""
        if self._stage is None or self._stage.power_db is None:
            return None
        power_db = self._stage.power_db.round(1).tolist()
        return Message({"type": "beamformer", "time_s": time_s, "power_db": power_db})
