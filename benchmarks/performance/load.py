"""Many streams and subscribers on real servers, on loopback.

python -m benchmarks.performance.load MODE...

cost: the CPU time of a served frame against the bare pipeline's.
throughput: 24 streams pushed flat out, against the bare pipeline's wall time on one core.
latency: 32 streams and 200 subscribers against one of each, once they have run for a while.
start: the same from their first blocks, which all come within one block's time.
held: the most streams that a server holds; with --against CHECKOUT, against that release.
cluster: the latency that NATS adds, and the streams that two replicas hold.
The load is generated on the same machine, and takes its share of the cores.
"""

import argparse
import asyncio
import contextlib
import functools
import gc
import itertools
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import uvloop

import sbldoa
from benchmarks.performance.sockets import binary_message, connect
from benchmarks.support.common import header, one_thread, row
from sbldoa.inputs.simulator import Simulator
from tests.support.processes import NO_UPLOADS, Nats, Server

BLOCK_S, BLOCK = 0.128, 2048
ARRAY = sbldoa.Array.ring(4, 0.032)
WARM_UP_BLOCKS = 16  # A stream's first blocks cost more, so they go at half pace, unmeasured.
MOST_STREAMS = 512
# A server that falls behind this fast would overflow a sound card's queue of 1 s within a minute.
LAG_S_PER_S = 1 / 60
COLUMNS = "Streams", "Subscribers", "Held", "Median latency, ms", "99th percentile", "Cores"

SCENE = np.split(Simulator(ARRAY, duration_s=100 * BLOCK_S).render(), 100)
MESSAGES = [binary_message(block.astype("<f4").tobytes()) for block in SCENE]
_names = (f"load{number}" for number in itertools.count())


class Outcome(NamedTuple):
    held: bool
    median_ms: float
    tail_ms: float
    cpu_s_per_frame: float
    latencies_s: np.ndarray


def cpu_s(servers):
    return sum(sum(psutil.Process(server.process.pid).cpu_times()[:2]) for server in servers)


def _first_block(stream):
    """Each stream plays the scene from a different offset."""
    return 37 * stream


@contextlib.asynccontextmanager
async def _connected(routes, own, n_blocks):
    """Yield the audio sockets, when each subscriber gets each frame, and an event for the last.

    `routes` holds each stream's (name, server for the audio, server for the frames), and `own`
    each subscriber's stream.
    """
    arrived_s, complete, n_waiting = (
        np.full((len(own), n_blocks), np.nan),
        asyncio.Event(),
        len(own),
    )

    def note(times_s, seq):
        nonlocal n_waiting
        times_s[seq] = time.monotonic()
        n_waiting -= seq == n_blocks - 1
        if not n_waiting:
            complete.set()

    pushers = [await connect(server, f"{name}/audio") for name, server, _ in routes]
    readers = [
        await connect(routes[i][2], f"{routes[i][0]}/frames", functools.partial(note, times_s))
        for i, times_s in zip(own, arrived_s, strict=True)
    ]
    try:
        yield pushers, arrived_s, complete
    finally:
        for transport in pushers + readers:
            transport.abort()


async def _push(transport, stream, due_s, sent_s):
    for index, at_s in enumerate(due_s):
        await asyncio.sleep(at_s - time.monotonic())
        sent_s[index] = time.monotonic()
        transport.write(MESSAGES[(_first_block(stream) + index) % len(MESSAGES)])


async def _load(routes, n_subscribers, n_blocks, n_unmeasured, first_stream):
    """Return when each subscriber's blocks were due, sent and received, and the CPU time served."""
    own, index = np.arange(n_subscribers) % len(routes), np.arange(n_unmeasured + n_blocks)
    async with _connected(routes, own, len(index)) as (pushers, arrived_s, complete):
        starts_s = time.monotonic() + 0.2 + BLOCK_S * np.random.default_rng(0).random(len(routes))
        due_s = starts_s[:, None] + BLOCK_S * (index + np.minimum(index, n_unmeasured))
        sent_s = np.full_like(due_s, np.nan)
        streams = itertools.count(first_stream)
        pushing = asyncio.gather(*map(_push, pushers, streams, due_s.tolist(), sent_s))
        servers = {server for route in routes for server in route[1:]}
        await asyncio.sleep(due_s[:, n_unmeasured].min() - 0.01 - time.monotonic())
        before_s = cpu_s(servers)
        await pushing
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(complete.wait(), 2)
        used_s = cpu_s(servers) - before_s
    return *(times[:, n_unmeasured:] for times in (due_s[own], sent_s[own], arrived_s)), used_s


@contextlib.contextmanager
def _streams(pairs):
    routes = [(next(_names), audio_server, frame_server) for audio_server, frame_server in pairs]
    for name, server, _ in routes:
        server.create(name)
    yield routes
    for name, server, _ in routes:
        server.http.delete(f"/v1/streams/{name}")


def measure(pairs, n_subscribers, seconds, *labels, n_unmeasured=WARM_UP_BLOCKS, first_stream=0):
    """Print a row for streams on pairs of servers. Latency counts from the block's sending."""
    n_blocks = round(seconds / BLOCK_S)
    with _streams(pairs) as routes:
        due_s, sent_s, arrived_s, used_s = uvloop.run(
            _load(routes, n_subscribers, n_blocks, n_unmeasured, first_stream)
        )
    lag_s = arrived_s - due_s
    late_s = np.median(lag_s[:, -4:], axis=1).max()
    held = not np.isnan(lag_s).any() and late_s < BLOCK_S + LAG_S_PER_S * seconds
    median_ms, tail_ms = 1e3 * np.nanpercentile(arrived_s - sent_s, [50, 99])
    figures = f"{median_ms:.1f}", f"{tail_ms:.1f}", f"{used_s / seconds:.2f}"
    row(*labels, len(routes), n_subscribers, "yes" if held else "no", *figures)
    return Outcome(held, median_ms, tail_ms, used_s / (n_blocks * len(routes)), arrived_s - sent_s)


def serving(*arguments, checkout=None):
    """Return a server. That of another checkout keeps its upload process, which only idles."""
    arguments = "--no-source", "--max-streams", MOST_STREAMS, *arguments
    if checkout is None:
        return Server(*arguments, *NO_UPLOADS)
    folders = Path(checkout, "service"), Path(checkout, "clients", "python")
    return Server(*arguments, env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))})


def bare_cpu_s(n_streams, seconds, paced):
    """Return the CPU time a frame of `Localizer`s that take the same blocks in turn."""
    localizers = [sbldoa.Localizer(ARRAY, 16_000) for _ in range(n_streams)]
    n_blocks = round(seconds / BLOCK_S)
    for index in range(WARM_UP_BLOCKS + n_blocks):
        if index == WARM_UP_BLOCKS:
            start_s = time.process_time()
        for localizer in localizers:
            localizer.process(SCENE[index % len(SCENE)])
            if paced and index >= WARM_UP_BLOCKS:
                time.sleep(BLOCK_S / n_streams)
    return (time.process_time() - start_s) / (n_blocks * n_streams)


def cost(seconds, _):
    """A block that follows a pause finds the processor's caches cold, with or without a server."""
    with serving() as server:
        header(*COLUMNS)
        served = {n: measure([(server, server)] * n, n, seconds) for n in (4, 64)}
    header(
        "Streams", "Served, ms a frame", "Against bare, at the same pace", "Against bare, flat out"
    )
    flat_out_s = min(bare_cpu_s(1, seconds, paced=False) for _ in range(3))
    for n, outcome in served.items():
        served_s = outcome.cpu_s_per_frame
        ratios = served_s / bare_cpu_s(n, seconds, paced=True), served_s / flat_out_s
        row(n, f"{1e3 * served_s:.2f}", *(f"{ratio:.2f}" for ratio in ratios))


def _threads_cpu_s(server):
    """Return the CPU time of the event loop, of the server's other threads, and of this process."""
    process = psutil.Process(server.process.pid)
    [loop_s] = [sum(thread[1:]) for thread in process.threads() if thread.id == process.pid]
    return np.array([loop_s, cpu_s([server]) - loop_s, time.process_time()])


async def _flat_out(routes, n_blocks):
    """Return the wall time until every subscriber has every frame, and the CPU times."""
    async with _connected(routes, range(len(routes)), n_blocks) as (pushers, arrived_s, complete):
        before_s, start_s = _threads_cpu_s(routes[0][1]), time.monotonic()
        for stream, transport in enumerate(pushers):
            blocks = _first_block(stream) + np.arange(n_blocks)
            transport.writelines([MESSAGES[block] for block in blocks % len(MESSAGES)])
        await asyncio.wait_for(complete.wait(), 300)
        assert not np.isnan(arrived_s).any(), "A subscriber has lost frames."
        return time.monotonic() - start_s, *(_threads_cpu_s(routes[0][1]) - before_s)


def _bare_wall_s(n_streams, n_blocks):
    """Return the wall time and the CPU time of one `Localizer` after another."""
    localizers = [sbldoa.Localizer(ARRAY, 16_000) for _ in range(n_streams)]
    start_s, before_s = time.monotonic(), time.process_time()
    for stream, localizer in enumerate(localizers):
        for index in range(n_blocks):
            localizer.process(SCENE[(_first_block(stream) + index) % len(SCENE)])
    return time.monotonic() - start_s, time.process_time() - before_s


def throughput(seconds, against):
    """Each stream has `seconds` times 2 of audio. Both sides count their first blocks."""
    n_streams, n_blocks, ratios = 24, round(2 * seconds / BLOCK_S), []
    _bare_wall_s(1, len(SCENE))
    with serving(checkout=against) as server:
        titles = "event loop", "other threads", "load generator"
        header("Bare, ms a frame", "Its CPU", "Served", *(f"CPU: {title}" for title in titles))
        for _ in range(3):
            bare_s = _bare_wall_s(n_streams, n_blocks)
            with _streams([(server, server)] * n_streams) as routes:
                served_s = uvloop.run(_flat_out(routes, n_blocks))
            row(*(f"{1e3 * s / (n_streams * n_blocks):.3f}" for s in (*bare_s, *served_s)))
            ratios.append(served_s[0] / bare_s[0])
    print(f"\nWall time against the bare pipeline, the median of 3: {np.median(ratios):.2f}")


def latency(seconds, against):
    with serving(checkout=against) as server:
        header(*COLUMNS)
        one = measure([(server, server)], 1, 2.2 * seconds)
        many = measure([(server, server)] * 32, 200, seconds)
    print(f"\nThe 99th percentile, against one stream: {many.tail_ms / one.tail_ms:.2f}")


def start(seconds, against):
    """Each case pools runs of new streams. One stream has more runs, from different offsets."""
    with serving(checkout=against) as server:
        header(*COLUMNS)
        tails_s = []
        for n_streams, n_subscribers, n_runs in (1, 1, 8), (32, 200, 2):
            case = [(server, server)] * n_streams, n_subscribers, seconds / 3
            runs = [
                measure(*case, n_unmeasured=0, first_stream=n * n_streams).latencies_s
                for n in range(n_runs)
            ]
            tails_s.append(np.nanpercentile(runs, 99))
    one_ms, many_ms = 1e3 * np.array(tails_s)
    print(
        f"\nThe 99th percentile: {many_ms:.1f} ms against {one_ms:.1f}, or {many_ms / one_ms:.2f}"
    )


def most_held(servers, seconds, label):
    """Double the streams until they are not held, and then halve the step, down to a tenth."""
    low, high = 0, None
    while high is None or high - low > max(0.1 * low, 8):
        count = min(max(2 * low, 64), MOST_STREAMS) if high is None else (low + high) // 2
        pairs = [(servers[i % len(servers)],) * 2 for i in range(count)]
        low, high = (count, high) if measure(pairs, count, seconds, label).held else (low, count)
        if low == MOST_STREAMS:
            break
    return low


def held(seconds, against):
    header("Release", *COLUMNS)
    with serving() as server:
        ours = most_held([server], seconds / 2, "This")
    if against is not None:
        with serving(checkout=against) as server:
            theirs = most_held([server], seconds / 2, "The other")
        print(f"\nStreams held: {ours} against {theirs}, or {ours / max(theirs, 1):.2f}")


def cluster(seconds, _):
    with Nats() as nats, serving("--nats", nats.url) as one, serving("--nats", nats.url) as other:
        header("Case", *COLUMNS)
        measure([(one, one)] * 4, 4, seconds, "Subscribed on the same replica")
        measure([(one, other)] * 4, 4, seconds, "Subscribed on the other")
        most_held([one, other], seconds / 2, "Two replicas")


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (cost, throughput, latency, start, held, cluster)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modes", choices=modes, nargs="+")
    parser.add_argument("--seconds", type=float, default=12.0, help="Of one measurement.")
    parser.add_argument(
        "--against",
        metavar="CHECKOUT",
        help="The folder of another release. Except in held, its server is measured instead.",
    )
    arguments = parser.parse_args()
    one_thread()
    gc.freeze()
    for name in arguments.modes:
        modes[name](arguments.seconds, arguments.against)
