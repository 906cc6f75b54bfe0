import asyncio
import threading
import time

import numpy as np
import pytest

from sbldoa.server.metrics import Metrics
from sbldoa.server.schemas.definition import Definition
from sbldoa.server.schemas.requests import NewStream
from sbldoa.server.streams import backlog
from sbldoa.server.streams.runner import Runner
from sbldoa.server.streams.workers import Workers
from tests.support.audio import RATE, RING, scene
from tests.support.processes import eventually

BLOCKS = [block.tobytes() for block in np.split(scene(seconds=5.12).astype("<f4"), 40)]


def test_jobs_that_are_stuck_hold_up_no_other_and_their_threads_end_with_them():
    go_on = threading.Event()

    async def main():
        workers = Workers(2)
        stuck = [
            workers.submit(lambda: go_on.wait(30) and threading.current_thread()) for _ in "abcde"
        ]
        assert await asyncio.gather(*(workers.submit(n.__neg__) for n in range(3))) == [0, -1, -2]
        assert not any(job.done() for job in stuck)
        with pytest.raises(ZeroDivisionError):
            await workers.submit(lambda: 1 / 0)
        go_on.set()
        return await asyncio.gather(*stuck)

    threads = asyncio.run(main())
    assert len(set(threads)) == 5
    eventually(lambda: sum(thread.is_alive() for thread in threads) <= 1)


def test_a_cancelled_job_disturbs_no_other():
    async def main():
        workers = Workers(1)
        workers.submit(int).cancel()
        assert await workers.submit(lambda: 7) == 7

    asyncio.run(main())


def held_backlog(published):
    """Return a backlog whose computation waits for the event."""
    definition = Definition.of(NewStream(id="a", array=RING.to_dict(), sample_rate=RATE))
    runner, go_on = Runner(definition, 1, Metrics()), threading.Event()
    process = runner.process
    runner.process = lambda chunk: go_on.wait(30) and process(chunk)
    return backlog.Backlog(runner, Workers(2), published.append), go_on


def test_a_backlog_is_bounded_and_its_frames_keep_their_order():
    async def main():
        waiting, go_on = held_backlog(published := [])
        n_taken = 0
        while not waiting.is_full:
            waiting.add_audio(BLOCKS[n_taken], time.monotonic(), expects_heading=False)
            n_taken += 1
        assert 8 <= n_taken <= 10
        waiting.add_audio(b"".join(BLOCKS[n_taken:]), time.monotonic(), expects_heading=False)
        go_on.set()
        await waiting.finish()
        assert [output.frame.fields["seq"] for output in published] == list(range(40))

    asyncio.run(main())


def test_a_block_that_has_waited_takes_its_own_heading_and_no_later_one():
    async def main():
        waiting, go_on = held_backlog(published := [])
        waiting.add_audio(BLOCKS[0], time.monotonic(), expects_heading=False)
        for index in range(1, 4):
            waiting.add_audio(BLOCKS[index], time.monotonic(), expects_heading=True)
            waiting.add_heading((2048 * (index + 1), 10.0 * index))
        go_on.set()
        await waiting.finish()
        assert [o.frame.fields.get("heading_deg") for o in published] == [None, 10, 20, 30]

    asyncio.run(main())
