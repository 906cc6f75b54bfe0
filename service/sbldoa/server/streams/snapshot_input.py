"""The input of a stream of snapshot blocks, which come as single requests or through a socket.

Requests share one hold on the stream's lease, which outlasts the gaps between them.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from functools import partial

from numpy.typing import ArrayLike

from sbldoa.errors import InputError
from sbldoa.inputs.source import Chunk
from sbldoa.outputs.messages import Message
from sbldoa.server.errors import ConflictError, UnavailableError
from sbldoa.server.streams.hub import Hub
from sbldoa.server.streams.runner import BlockOutput, Runner
from sbldoa.server.streams.stream import Stream
from sbldoa.snapshots.front_end import checked_block
from sbldoa.snapshots.plan import SnapshotPlan

_LINGER_S = 5.0  # How long after a request the lease is kept, or for slow blocks 1.5 of them.
_MAX_PENDING = 16  # Requests for one stream, each of which may hold a block in memory.


class SnapshotInput:
    """One stream's input on this replica. Blocks are computed one at a time, in order.

    Attributes:
        has_socket: A socket is the input, so requests are refused.
        ended: Why the stream was taken away, if it was.
    """

    def __init__(self, hub: Hub, stream: Stream) -> None:
        self._hub, self.stream, self._lock = hub, stream, asyncio.Lock()
        self._hold: contextlib.AsyncExitStack | None = None
        self._release: asyncio.Task[None] | None = None
        self._n_pending, self.has_socket = 0, False
        self.ended: asyncio.Future[InputError] = asyncio.get_running_loop().create_future()

    def timeout_s(self, least_s: float) -> float:
        runner = self.stream.runner
        return least_s if runner is None else runner.timeout_s(least_s)

    @contextlib.asynccontextmanager
    async def request(self) -> AsyncIterator[None]:
        """Count a request while it waits and runs."""
        self._require_no_socket()
        if self._n_pending >= _MAX_PENDING:
            raise UnavailableError(
                f"{self._n_pending} blocks are waiting for this stream; send each after the last "
                "one's answer."
            )
        self._n_pending += 1
        try:
            yield
        finally:
            self._n_pending -= 1

    @contextlib.asynccontextmanager
    async def socket(self) -> AsyncIterator[None]:
        """Make a socket the only input. The lease is released as soon as it closes."""
        for _ in range(20):  # The previous connection may still be closing.
            if self.has_socket:
                await asyncio.sleep(0.05)
        self._require_no_socket()
        self.has_socket = True
        try:
            async with self._lock:
                await self._runner()
            yield
        finally:
            self.has_socket = False
            await asyncio.wait([self._release_after(0)])

    async def compute(self, block: ArrayLike) -> Message:
        """Return the frame of a block, and send it to the subscribers."""
        # A block that has begun is finished and published, even if its sender leaves.
        return await asyncio.shield(self._compute(block))

    async def _compute(self, block: ArrayLike) -> Message:
        async with self._lock:
            try:
                runner = await self._runner()
                job = partial(_process, runner, block, time.monotonic())
                computed = await self._hub.workers.submit(job)
            except InputError:
                raise
            except Exception as error:
                self._hub.fail(self.stream, error)
                await self._let_go()
                raise UnavailableError("The computation failed; send the next block.") from None
            finally:
                if not self.has_socket:
                    self._release_after(0 if self.ended.done() else self.timeout_s(_LINGER_S))
            if self.ended.done():
                raise self.ended.result()
            self._hub.publish(self.stream, computed)
            return computed.frame

    async def _runner(self) -> Runner:
        """Take the lease unless it is held. Call it under the lock."""
        if self._release is not None:
            self._release.cancel()
        if self.ended.done():
            await self._let_go()
            self.ended = asyncio.get_running_loop().create_future()
        if await self._hub.get(self.stream.id) is not self.stream:
            raise ConflictError(f"The stream {self.stream.id!r} was replaced; send that again.")
        if self._hold is None:
            hold = contextlib.AsyncExitStack()
            await hold.enter_async_context(self._hub.feed(self.stream, self._evict))
            self._hold = hold
        assert self.stream.runner is not None
        return self.stream.runner

    def _evict(self, reason: InputError) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)
        self._release_after(0)

    def _release_after(self, delay_s: float) -> asyncio.Task[None]:
        async def release() -> None:
            await asyncio.sleep(delay_s)
            async with self._lock:
                self._release = None  # From here on it must not be cancelled.
                await self._let_go()

        if self._release is not None:
            self._release.cancel()
        task = self._release = asyncio.create_task(release())
        return task

    async def _let_go(self) -> None:
        hold, self._hold = self._hold, None
        if hold is not None:
            await hold.aclose()

    def _require_no_socket(self) -> None:
        if self.has_socket:
            raise ConflictError(
                f"The stream {self.stream.id!r} has an input already; close that first."
            )


def _process(runner: Runner, block: ArrayLike, arrived_s: float) -> BlockOutput:
    plan = runner.pipeline.plan
    assert isinstance(plan, SnapshotPlan)
    [computed] = runner.process(Chunk(checked_block(block, plan), arrived_s=arrived_s))
    return computed
