"""Half an hour with every feature on, on loopback.

python -m benchmarks.performance.soak [--minutes M]

Two replicas share NATS. One plays the simulated site, writes the frame log and feeds ODAS's four
sockets. A third server stands alone with its state folder, and is restarted at the end. All keep
events and send them to mosquitto. Pushers of audio and of snapshots, subscribers, listeners and
ODAS's clients come, stall and go, settings change, and uploads arrive. Memory, threads and open
files must stay flat, every gap must be reported, and every event be both stored and published.
"""

import argparse
import asyncio
import contextlib
import functools
import io
import itertools
import json
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import soundfile
from websockets.asyncio.client import connect

import sbldoa
from benchmarks.support.common import header, row
from sbldoa.fusion.simulation import demo_site
from sbldoa.inputs.radio.simulator import RadioSimulator
from sbldoa.inputs.simulator import Simulator
from sbldoa_client import AsyncClient, ServerError
from tests.events.test_outputs import Mosquitto
from tests.support.processes import NO_UPLOADS, Nats, Server, free_port, narrow_socket
from tests.support.snapshots import PAPER_ARRAY, paper_block

TOKEN, VIEW_TOKEN = "soak-full", "soak-view"
RING, ANTENNAS = sbldoa.Array.ring(4, 0.032), sbldoa.Array.ring(5, 0.2)
RADIO = {"sample_rate": 48_000, "center_frequency_hz": 433.92e6}
SNAPSHOTS = {"wavelength_m": 1.0, "block_s": 0.5}
ZONES = {"front": {"azimuth_deg": [270, 90]}, "back": {"azimuth_deg": [90, 270]}}
BLOCK_S, BLOCK = 0.128, 2048
STALL_S = 60  # Long enough to fill the sockets' buffers and the queue behind them.
ODAS_KINDS = "tracks", "candidates", "separated", "postfiltered"
# The last fifth of the run may exceed the second by this much.
FLAT = {"Memory, MB": 15, "Threads": 3, "Open files": 8}


class Soak:
    """Each simulated client runs one session of a random length, and is then started again."""

    def __init__(self, replicas, single, site_stream):
        self.servers, self.single = [*replicas, single], single
        # The servers that have each lasting stream. Its input goes to the last of them.
        self.homes = dict.fromkeys(["kept", "blocks", site_stream], replicas)
        self.homes |= dict.fromkeys(["room", "sonar", "own"], (single,))
        self.audio_streams = ["kept", site_stream, "room", "own"]
        self.random, self.counts = random.Random(0), Counter()
        self.samples = Simulator(RING, duration_s=200 * BLOCK_S).render()
        self.iq = RadioSimulator(ANTENNAS, duration_s=2, **RADIO).render()
        self.pushed, self.n_snapshots, self.bands_hz = {"kept": 0, "room": 0}, Counter(), {}
        self.rng = np.random.default_rng(0)

    def client(self, server=None):
        return AsyncClient((server or self.random.choice(self.servers)).url, TOKEN)

    def any_home(self, name):
        return self.random.choice(self.homes[name])

    async def paced(self, name):
        """Chunks of odd sizes, so that connections end inside blocks."""
        start_s, sent = time.monotonic(), 0
        for _ in range(self.random.randrange(20, 200)):
            first, size = self.pushed.get(name, sent), self.random.randrange(1000, 3000)
            yield self.samples.take(range(first, first + size), axis=0, mode="wrap")
            sent += size
            if name in self.pushed:
                self.pushed[name] += size
            await asyncio.sleep(start_s + sent / 16_000 - time.monotonic())

    async def pusher(self, name):
        client = self.client(self.homes[name][-1])
        await client.push(name, self.paced(name))
        n_blocks, stream = self.pushed[name] // BLOCK, await client.stream(name)
        self.counts[f"Unreported: blocks pushed to {name}"] = n_blocks - stream["frames"]
        self.counts[f"Blocks pushed to {name}"] = n_blocks

    async def snapshot_blocks(self):
        """The sources stop in each session, so that events start and end."""
        for snr_db in [20] * self.random.randrange(5, 20) + [-30] * self.random.randrange(5, 15):
            yield paper_block(self.rng, snr_db)
            await asyncio.sleep(SNAPSHOTS["block_s"])

    async def snapshot_pusher(self, name):
        client, blocks = self.client(self.homes[name][-1]), self.snapshot_blocks()
        requests = (await client.push_block(name, block) async for block in blocks)
        frames = requests if self.random.random() < 0.5 else client.push_blocks(name, blocks)
        async for frame in frames:
            self.counts["Unreported: snapshot blocks"] += frame["seq"] != self.n_snapshots[name]
            self.n_snapshots[name] = frame["seq"] + 1
            self.counts["Snapshot blocks"] += 1

    async def temporary_stream(self):
        client, name = self.client(), f"temporary{self.counts['Sessions']}"
        if self.random.random() < 0.5:
            await client.create_stream(name, ANTENNAS, **RADIO)
            await client.push(name, np.array_split(self.iq, 10))
        else:
            await client.create_stream(name, RING, 16_000, sample_format="int16")
            await client.push(name, self.paced(name))
        await client.delete_stream(name)
        await asyncio.sleep(10)

    async def changer(self):
        band_hz = [300, self.random.choice([4000, 7000, 7900])]
        name = self.random.choice(list(self.pushed))
        await self.client(self.any_home(name)).change_stream(name, band_hz=band_hz)
        self.bands_hz[name] = band_hz
        await asyncio.sleep(5)

    async def uploader(self):
        soundfile.write(file := io.BytesIO(), self.samples[:32_000], 16_000, format="WAV")
        route = self.random.choice(["locate", "separate"])
        form = {"files": {"file": file}, "data": {"options": '{"array": "ring:4:0.032"}'}}
        answer = await asyncio.to_thread(self.servers[0].http.post, f"/v1/{route}", **form)
        answer.raise_for_status()
        self.counts["Uploads"] += 1
        await asyncio.sleep(20)

    async def messages(self, server, path, token):
        """Yield a session's messages. One session in three stalls for a while."""
        stalls = self.random.random() < 1 / 3
        url = f"ws{server.url[4:]}/v1/{path}{'&' if '?' in path else '?'}token={token}"
        options = {"max_queue": 1, "ping_interval": None, "close_timeout": 1}
        async with connect(url, sock=narrow_socket(server.port), **options) as socket:
            await asyncio.sleep(STALL_S if stalls else 0)
            end_s = time.monotonic() + self.random.uniform(3, 30)
            while time.monotonic() < end_s:
                if isinstance(payload := await asyncio.wait_for(socket.recv(), 30), str):
                    if (message := json.loads(payload))["type"] == "error":
                        raise RuntimeError(message["detail"])
                    yield message
                elif self.random.random() < 0.05 and "azimuth" in path:
                    await socket.send(json.dumps({"azimuth_deg": self.random.uniform(0, 360)}))
            if self.random.random() < 0.5:
                socket.transport.abort()

    async def subscriber(self):
        name = self.random.choice(list(self.homes))
        first, n_frames, n_lost = None, 0, 0
        async for message in self.messages(
            self.any_home(name), f"streams/{name}/frames", VIEW_TOKEN
        ):
            if message["type"] == "stream":
                n_directions = len(message["grid"]["azimuth_deg"])
            elif message["type"] == "dropped":
                self.counts["Frames lost and reported"] += message["frames"]
                n_lost += message["frames"]
            elif message["type"] == "frame":
                first, n_frames = message["seq"] if first is None else first, n_frames + 1
                self.counts["Frames"] += 1
                self.counts["Unreported: frames"] += message["seq"] - first + 1 > n_frames + n_lost
                self.counts["Unreported: grids"] += len(message["spectrum"]) != n_directions

    async def listener(self):
        name = self.random.choice(self.audio_streams)
        query = self.random.choice(["track=active", "track=1", "azimuth_deg=90"])
        first, n_samples = None, 0
        path = f"streams/{name}/listen?{query}"
        async for message in self.messages(self.any_home(name), path, TOKEN):
            if message["type"] == "dropped":
                self.counts["Seconds of audio lost and reported"] += message["seconds"]
                n_samples += round(16_000 * message["seconds"])
            elif message["type"] == "audio":
                first = message["start"] if first is None else first
                self.counts["Unreported: audio"] += message["start"] - first > n_samples
                self.counts["Seconds of audio"] += message["samples"] / 16_000
                n_samples += message["samples"]

    async def event_reader(self):
        server = self.any_home(name := self.random.choice(list(self.homes)))
        async for message in self.messages(server, f"streams/{name}/events", VIEW_TOKEN):
            self.counts["Events on sockets"] += message["type"] == "end"
        self.counts["Events listed"] += len(await self.client(server).events(name))

    async def positions(self):
        async for message in self.messages(self.any_home("kept"), "positions", VIEW_TOKEN):
            self.counts["Positions"] += len(message.get("positions", ()))

    async def odas_client(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(STALL_S if self.random.random() < 0.2 else 0)
            end_s = time.monotonic() + self.random.uniform(3, 30)
            while time.monotonic() < end_s and (data := await reader.read(1 << 16)):
                self.counts["Megabytes to ODAS's clients"] += len(data) / 1e6
                await asyncio.sleep(0.1)

    async def repeat(self, session):
        while True:
            self.counts["Sessions"] += 1
            try:
                await session()
            except Exception as error:
                is_busy = isinstance(error, ServerError) and error.status == 503
                self.counts["Refused with 503" if is_busy else "Unreported: failed sessions"] += 1
                print(f"{getattr(session, 'func', session).__name__}: {error!r}", file=sys.stderr)
            await asyncio.sleep(self.random.uniform(0, 3))

    async def run(self, seconds, odas_ports):
        """Return each server's memory, threads and files (times, servers, 3)."""
        clients = [self.temporary_stream, self.changer, self.uploader, self.positions]
        clients += [self.subscriber] * 8 + [self.listener] * 3 + [self.event_reader] * 3
        for audio, blocks in ("kept", "blocks"), ("room", "sonar"):
            client = self.client(self.any_home(audio))
            # After a pause longer than hold_s, the server would drop an unfinished block.
            await client.create_stream(audio, RING, 16_000, zones=ZONES, hold_s=15)
            await client.create_stream(blocks, PAPER_ARRAY, snapshots=SNAPSHOTS, zones=ZONES)
            clients.append(functools.partial(self.pusher, audio))
            clients.append(functools.partial(self.snapshot_pusher, blocks))
        tasks = [asyncio.create_task(self.repeat(session)) for session in clients]
        sockets = [await asyncio.start_server(self.odas_client, "127.0.0.1", p) for p in odas_ports]
        processes, usage = [psutil.Process(server.process.pid) for server in self.servers], []
        end_s = time.monotonic() + seconds
        while time.monotonic() < end_s:
            await asyncio.sleep(2)
            usage.append(
                [(p.memory_info().rss / 2**20, p.num_threads(), p.num_fds()) for p in processes]
            )
        for task in tasks:
            task.cancel()
        for socket in sockets:
            socket.close()
        return np.array(usage)

    async def check_events(self, mosquitto):
        """Compare the events that MQTT and the history have of those that ended a while ago."""

        def published(name):
            messages = map(json.loads, mosquitto.on(f"sbldoa/{name}/events"))
            return {message["event"]["id"] for message in messages if message["type"] == "end"}

        async def stored(name):
            events = await self.client(self.homes[name][0]).events(name)
            return {event["id"] for event in events if event["end"]}

        earlier = {name: published(name) | await stored(name) for name in self.homes}
        await asyncio.sleep(5)
        for name, ids in earlier.items():
            self.counts[f"Events of {name}"] = len(ids)
            self.counts["Unreported: streams without events"] += not ids
            self.counts["Unreported: events not stored"] += len(ids - await stored(name))
            self.counts["Unreported: events not on MQTT"] += len(ids - published(name))
        return earlier

    async def check_restart(self, restarted, event_ids):
        client = self.client(restarted)
        band_hz = (await client.stream("room"))["band_hz"]
        self.counts["Unreported: settings lost at a restart"] = band_hz != self.bands_hz.get("room")
        for name in (name for name, homes in self.homes.items() if self.single in homes):
            kept = {event["id"] for event in await client.events(name)}
            self.counts["Unreported: events lost at a restart"] += len(event_ids[name] - kept)

    def count_server_losses(self):
        self.counts["Unreported: tracebacks"] = sum(s.log.count("Traceback") for s in self.servers)
        for name, value in itertools.chain(*(server.metrics().items() for server in self.servers)):
            if any(word in name for word in ("dropped", "losses", "unshared", "restarts")):
                self.counts[name.partition("{")[0]] += value * ("_total" in name)


def report(soak, usage, n_logged):
    """Print the tables, and return whether usage stayed flat and every loss was reported."""
    fifths = np.array([np.median(part, axis=0) for part in np.array_split(usage, 5)])
    header("Server", "Median of", *(f"Fifth {n}" for n in range(1, 6)))
    for server, (index, title) in itertools.product(range(usage.shape[1]), enumerate(FLAT)):
        row(server + 1, title, *(f"{value:.0f}" for value in fifths[:, server, index]))
    is_flat = bool((fifths[-1] - fifths[1] <= list(FLAT.values())).all())
    counts = soak.counts
    counts["Frames logged"] = n_logged
    header("What", "Count")
    for name in sorted(name for name in counts if not name.endswith("_created")):
        row(name, f"{counts[name]:.0f}")
    all_reported = not any(counts[name] for name in counts if name.startswith("Unreported"))
    print(f"\nFlat: {is_flat}. Every loss reported: {all_reported}.")
    return is_flat and all_reported


def main(minutes):
    ports = [free_port() for _ in ODAS_KINDS]
    with Nats() as nats, tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        site_stream, log = next(iter(demo_site().arrays)), Path(folder, "frames.jsonl")
        mosquitto = stack.enter_context(Mosquitto(Path(folder)))
        common = "--listen", "--keep-days", 1, "--mqtt", mosquitto.url
        common += "--token", TOKEN, "--view-token", VIEW_TOKEN
        shared = *common, "--site", "demo", "--nats", nats.url
        alone = *common, *NO_UPLOADS, "--state", Path(folder, "state"), "--stream-id", "own"
        outputs = [
            f"--odas-{kind}=127.0.0.1:{p}" for kind, p in zip(ODAS_KINDS, ports, strict=True)
        ]
        outputs += "--stream-id", site_stream, "--frame-log", log
        servers = [
            stack.enter_context(Server(*shared, *more))
            for more in (outputs, ("--no-source", *NO_UPLOADS))
        ]
        servers.append(single := stack.enter_context(Server(*alone)))
        for server in servers:
            server.http.headers["Authorization"] = f"Bearer {TOKEN}"
        soak = Soak(servers[:2], single, site_stream)
        usage = asyncio.run(soak.run(60 * minutes, ports))
        event_ids = asyncio.run(soak.check_events(mosquitto))
        soak.count_server_losses()
        single.stop()
        soak.counts["Unreported: unclean stops"] = single.process.poll() != 0
        with Server(*alone) as restarted:
            asyncio.run(soak.check_restart(restarted, event_ids))
        for server in servers:
            for line in server.log.splitlines():
                if '"level": "info"' not in line and "ODAS" not in line:
                    print(line, file=sys.stderr)
        return report(soak, usage, log.read_bytes().count(b"\n"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30.0)
    sys.exit(not main(parser.parse_args().minutes))
