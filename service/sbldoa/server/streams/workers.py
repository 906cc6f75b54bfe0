"""The threads that compute pushed streams, so that the event loop computes nothing.

There is about one a core, since more would only contend for the GIL. When all of them are held up,
as by a large array or a kernel that is being compiled, a new thread replaces the one that has been
busy longest. That one ends with its job.
"""

import asyncio
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from sbldoa.pipeline.precompile import n_cores

Result = TypeVar("Result")
_Job = tuple[Callable[[], Any], asyncio.Future[Any]]

_LEAST_THREADS = 2  # Even on one core, so that one slow job delays nobody.
_MOST_THREADS = 8  # Much of a small array's block needs the GIL.
# No thread has taken a job for this long, while one waits. Each replaced thread still running adds
# as much again, since on an overloaded machine all jobs are slow and more threads would not help.
_HELD_UP_S = 0.005


@dataclass(eq=False)
class _Worker:
    began_s: float = math.inf  # When it took its job. Infinite without one.
    is_replaced: bool = False


class Workers:
    """Jobs begin in the order of their submission. Call it only on the event loop."""

    def __init__(self, n_threads: int | None = None) -> None:
        self._n_threads = n_threads or min(max(n_cores(), _LEAST_THREADS), _MOST_THREADS)
        self._workers: list[_Worker] = []
        self._replaced: list[_Worker] = []
        self._jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self._finished: deque[tuple[asyncio.Future[Any], Any, Exception | None]] = deque()
        self._n_unfinished, self._is_waking, self._is_checking = 0, False, False

    def submit(self, job: Callable[[], Result]) -> asyncio.Future[Result]:
        """The job runs even if its future is cancelled."""
        loop = asyncio.get_running_loop()
        future = loop.create_future()
        self._jobs.put((job, future))
        self._n_unfinished += 1
        if self._n_unfinished > len(self._workers):
            if len(self._workers) < self._n_threads:
                self._start_thread()
            elif not self._is_checking:
                self._is_checking = True
                loop.call_later(_HELD_UP_S, self._check)
        return future

    def _start_thread(self) -> None:
        worker, loop = _Worker(), asyncio.get_running_loop()
        threading.Thread(
            target=self._work, args=(worker, loop), name="streams", daemon=True
        ).start()
        self._workers.append(worker)

    def _check(self) -> None:
        self._is_checking = not self._jobs.empty()
        if not self._is_checking:
            return
        asyncio.get_running_loop().call_later(_HELD_UP_S, self._check)
        self._replaced = [worker for worker in self._replaced if worker.began_s < math.inf]
        held_up_s = time.monotonic() - max(worker.began_s for worker in self._workers)
        if held_up_s >= _HELD_UP_S * (1 + len(self._replaced)):
            slowest = min(self._workers, key=lambda worker: worker.began_s)
            self._start_thread()
            self._workers.remove(slowest)
            self._replaced.append(slowest)
            slowest.is_replaced = True

    def _work(self, worker: _Worker, loop: asyncio.AbstractEventLoop) -> None:
        while not worker.is_replaced:
            self._run(worker, *self._jobs.get())
            if not self._is_waking:  # One wake-up serves all results until the loop gets to them.
                self._is_waking = True
                loop.call_soon_threadsafe(self._deliver)

    def _run(self, worker: _Worker, job: Callable[[], Any], future: asyncio.Future[Any]) -> None:
        worker.began_s = time.monotonic()
        try:
            self._finished.append((future, job(), None))
        except Exception as error:
            self._finished.append((future, None, error))
        worker.began_s = math.inf

    def _deliver(self) -> None:
        self._is_waking = False
        while self._finished:
            future, result, error = self._finished.popleft()
            self._n_unfinished -= 1
            if future.cancelled():
                continue
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)
