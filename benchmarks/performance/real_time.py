"""The server's promises about time, on the wall clock. The exit status is 1 if one is broken.

python -m benchmarks.performance.real_time [card] [uploads] [odas] [nan] [first_use]

card: the time from a sound card's stall, through PortAudio, to the subscriber's `no_input`.
uploads: the blocks that the live stream drops while the upload queue is full.
odas: the messages a second on ODAS's socket.
nan: the longest /healthz request while a rigid sphere's stream gets NaNs.
first_use: the longest gap between the live stream's frames while radio and snapshots are compiled.
"""

import argparse
import itertools
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import soundfile

import sbldoa
from benchmarks.support.common import header, row
from sbldoa.inputs.simulator import Simulator
from sbldoa.offline import warm_up
from tests.support import fake_card
from tests.support.audio import RATE, scene
from tests.support.partial_cache import cache_without
from tests.support.processes import NO_UPLOADS, SBLDOA, Server, eventually, push, until
from tests.support.snapshots import paper_block


def card():
    with tempfile.NamedTemporaryFile(suffix=".wav") as file:
        soundfile.write(file.name, scene(), RATE)
        launcher = [sys.executable, fake_card.__file__, file.name, "--", *SBLDOA]
        arguments = "--device", "fakecard", "--array", "ring:4:0.032", *NO_UPLOADS
        delays_s = []
        with Server(*arguments, launcher=launcher) as server, server.frames() as frames:
            for _ in range(5):
                for _ in range(10):
                    until(frames, "frame")
                server.process.send_signal(signal.SIGSTOP)  # Stops the card, and not the server.
                try:
                    start_s = time.monotonic()
                    until(frames, lambda message: message.get("state") == "no_input")
                    delays_s.append(time.monotonic() - start_s)
                finally:
                    server.process.send_signal(signal.SIGCONT)
    return "Seconds until a stalled card is reported, the longest of 5", max(delays_s), 0, 2


def uploads():
    block = paper_block(np.random.default_rng(0), 20)
    body = {"array": "line:20:0.5", "wavelength_m": 1.0, "grid_step_deg": 0.01, "tolerance": 0}
    body |= {"snapshots": {"real": block.real.tolist(), "imag": block.imag.tolist()}}
    body |= {"max_iterations": 100_000}
    with ThreadPoolExecutor(8) as pool, Server() as server, server.frames() as frames:
        url = f"{server.url}/v1/estimate"
        pending = [pool.submit(httpx.post, url, json=body, timeout=60) for _ in range(8)]
        for _ in range(100):
            until(frames, "frame")
        assert not any(future.done() for future in pending)
        return "Dropped blocks in 100, under 8 uploads", server.stream()["dropped_blocks"], 0, 0


def odas():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        with Server("--odas-tracks", address, *NO_UPLOADS) as server:
            listener.accept()[0].close()  # It holds the messages from the server's start.
            eventually(lambda: server.stream()["frames"])
            with listener.accept()[0] as connection, connection.makefile("rb") as lines:
                start_s = time.monotonic()
                for _ in range(9 * 625):  # A message has 9 lines.
                    lines.readline()
                return "ODAS messages a second", 625 / (time.monotonic() - start_s), 120, 130


def nan():
    corners = np.array(list(itertools.product([-0.025, 0.025], repeat=3)))
    sphere = sbldoa.Array(corners, body="sphere")
    chunks = Simulator(sphere, duration_s=8).chunks(threading.Event())
    samples = np.concatenate([chunk.samples for chunk in chunks])
    with Server("--no-source", *NO_UPLOADS) as server, ThreadPoolExecutor(1) as pool:
        server.create("a", array=sphere.to_dict())
        push(server, "a", samples, 1 << 18)
        samples[[4 * RATE, 6 * RATE], [0, 1]] = np.nan
        pushing, waits_s = pool.submit(push, server, "a", samples, 1 << 18), []
        while not pushing.done():
            start_s = time.monotonic()
            server.http.get("/healthz")
            waits_s.append(time.monotonic() - start_s)
            time.sleep(0.005)
        pushing.result()
    return "Seconds of the longest request during a sphere's NaNs", max(waits_s), 0, 0.128


def first_use():
    def use_both():
        server.create("radio", array="ring:5:0.2", sample_rate=48_000, center_frequency_hz=433.92e6)
        iq = np.random.default_rng(0).normal(size=(48_000, 10)).astype("<f4")
        with server.socket("radio/audio", ping_interval=None) as radio:
            radio.send(iq.tobytes())
            radio.send("end")
            until(radio, "done", 600)
        server.create("sonar", array="line:20:0.5", sample_rate=None, snapshots={"wavelength_m": 1})
        block = paper_block(np.random.default_rng(0), 20)
        body = {"real": block.real.tolist(), "imag": block.imag.tolist()}
        server.http.post("/v1/streams/sonar/snapshots", json=body, timeout=600).raise_for_status()

    warm_up.compile_pipeline()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        packages = "narrowband", "bayes.iteration", "radio", "snapshots"
        variables = os.environ | cache_without(folder, *packages)
        with Server(*NO_UPLOADS, env=variables) as server, server.frames() as frames:
            for _ in range(20):
                until(frames, "frame")
            using, arrived_s = pool.submit(use_both), [time.monotonic()]
            while not using.done():
                until(frames, "frame")
                arrived_s.append(time.monotonic())
            using.result()
    title = f"Seconds of the longest gap in {len(arrived_s)} frames, which are 0.128 apart"
    return title, np.diff(arrived_s).max(), 0, 0.256


if __name__ == "__main__":
    checks = {check.__name__: check for check in (card, uploads, odas, nan, first_use)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(checks))
    names, is_broken = parser.parse_args().names, False
    header("What", "Measured", "Allowed")
    for name in names:
        title, value, low, high = checks[name]()
        row(title, f"{value:.4g}", f"{low} to {high}")
        is_broken |= not low <= value <= high
    sys.exit(is_broken)
