"""The pushed audio and headings that wait to be computed, and the jobs that compute them."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from sbldoa.inputs.source import Chunk
from sbldoa.server.streams.runner import BlockOutput, PlacedHeading, Runner
from sbldoa.server.streams.workers import Workers

# With this much waiting behind a running job, the connection is not read.
_MOST_BYTES, _MOST_PIECES = 1 << 18, 64
# A job takes no further block after this long, so that its frames go out and other streams go on.
_JOB_S = 0.003
_HEADING_WAIT_S = 0.03


class _Piece(NamedTuple):
    """Audio, and the heading that came after it. The blocks that it completes use that heading."""

    data: bytes
    arrived_s: float
    heading: PlacedHeading | None


class Backlog:
    """One connection's. It runs one job at a time, and publishes the outputs in their order.

    The event loop appends pieces and the job takes them. Only the job touches the pipeline.

    Attributes:
        failure: The error with which the computation has failed.
        finished_s: When the latest job ended, on `time.monotonic`.
    """

    def __init__(
        self, runner: Runner, workers: Workers, publish: Callable[[BlockOutput], None]
    ) -> None:
        self._runner, self._workers, self._publish = runner, workers, publish
        self._loop = asyncio.get_running_loop()
        self.failure: asyncio.Future[Exception] = self._loop.create_future()
        self.finished_s = self._arrived_s = self._taken_arrived_s = 0.0
        self._pieces: deque[_Piece] = deque()
        self._n_appended = self._n_taken = 0  # Bytes. Each count has one thread that writes it.
        self._held = bytearray()  # Audio that waits for its heading.
        self._timer: asyncio.TimerHandle | None = None
        self._job: asyncio.Future[None] | None = None
        self._outputs: list[BlockOutput] = []  # The job's.
        self._is_ending = self._is_closed = False

    @property
    def is_computing(self) -> bool:
        return self._job is not None

    @property
    def is_full(self) -> bool:
        is_long = self._n_waiting >= _MOST_BYTES or len(self._pieces) >= _MOST_PIECES
        return is_long and self._job is not None

    def add_audio(self, data: bytes, arrived_s: float, expects_heading: bool) -> None:
        """If a heading is expected, a block that `data` completes waits a moment for it."""
        self._arrived_s = arrived_s
        if expects_heading:
            self._held += data
            self._advance()
        else:
            self._append(data)

    def add_heading(self, heading: PlacedHeading) -> None:
        self._append(heading=heading)

    async def wait_for_job(self) -> None:
        assert self._job is not None
        await asyncio.wait([self._job])

    async def finish(self) -> None:
        """Compute all whole blocks. The rest stays in the runner, for the next connection."""
        self._is_ending = True
        self._append()
        while self._job is not None:
            await self.wait_for_job()

    def close(self) -> None:
        """Start no more jobs, and publish nothing more."""
        self._is_closed = True

    @property
    def _n_waiting(self) -> int:
        return len(self._runner.unread) + self._n_appended - self._n_taken

    def _append(self, data: bytes = b"", heading: PlacedHeading | None = None) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._held:
            data, self._held = bytes(self._held) + data, bytearray()
        self._n_appended += len(data)
        self._pieces.append(_Piece(data, self._arrived_s, heading))
        self._advance()

    def _advance(self) -> None:
        """Start a job if there is work. Pieces that complete no block are not worth one each."""
        if self._job is not None or self._is_closed:
            return
        n_missing = self._runner.bytes_to_frame - self._n_waiting
        if n_missing <= 0 or len(self._pieces) >= (1 if self._is_ending else _MOST_PIECES):
            self._job = self._workers.submit(self._compute)
            self._job.add_done_callback(self._job_ended)
        elif len(self._held) >= n_missing and self._timer is None:
            self._timer = self._loop.call_later(_HEADING_WAIT_S, self._append)

    def _compute(self) -> None:
        runner, unread, end_s = self._runner, self._runner.unread, time.monotonic() + _JOB_S
        while time.monotonic() < end_s:
            if len(unread) >= (size := runner.bytes_to_frame):
                samples = runner.decoder.decode(bytes(memoryview(unread)[:size]))
                del unread[:size]
                self._outputs += runner.process(Chunk(samples, arrived_s=self._taken_arrived_s))
            elif self._pieces:
                data, self._taken_arrived_s, heading = self._pieces.popleft()
                unread += data
                self._n_taken += len(data)
                if heading is not None:
                    runner.headings.append(heading)
            else:
                return

    def _job_ended(self, job: asyncio.Future[None]) -> None:
        outputs, self._outputs = self._outputs, []
        self._job, self.finished_s = None, time.monotonic()
        try:
            for output in () if self._is_closed else outputs:
                self._publish(output)
            job.result()
        except Exception as error:
            self.close()
            self.failure.set_result(error)
        self._advance()
