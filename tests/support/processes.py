"""Real servers on loopback, for tests and benchmarks."""

import contextlib
import itertools
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.support import forking

SBLDOA = [sys.executable, "-m", "sbldoa"]
NATS_SERVER = shutil.which("nats-server", path=os.environ["PATH"] + ":/usr/sbin")
# The headless shell lacks the browser's own windows, which cost about a second for each page.
CHROMIUM = shutil.which("chromium-headless-shell") or shutil.which("chromium")
NO_UPLOADS = "--max-upload-mb", 0  # Halves the time that a server takes to start.
_FIRST_PORT = 11_000 + 100 * (os.getpid() % 211)
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 100))


def free_port():
    """Return a port below the ephemeral range, from a block that depends on this process's id."""
    for port in itertools.islice(_PORTS, 100):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no free port")


def eventually(condition, timeout_s=30.0):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"not within {timeout_s} s"
        time.sleep(0.05)
    return value


def run(*arguments, cwd=None, launcher=None, **options):
    """Run the command, as a fork unless it has a `launcher` or options for `subprocess.run`.

    One that uses joblib needs a launcher, since a fork would wait for the idle workers at its exit.
    """
    words = [*map(str, arguments)]
    if launcher or options or not forking.is_enabled:
        options = {"capture_output": True, "text": True, "timeout": 200} | options
        return subprocess.run([*(launcher or SBLDOA), *words], cwd=cwd, **options)
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder) / "stdout", Path(folder) / "stderr"
        process = forking.Fork(words, os.environ, cwd, *outputs)
        try:
            status = process.wait(200)
        finally:
            process.kill()
        return subprocess.CompletedProcess(words, status, *(path.read_text() for path in outputs))


def until(connection, wanted, timeout_s=30.0):
    """Return the first message on a WebSocket of the type `wanted`, or that satisfies it."""
    deadline = time.monotonic() + timeout_s
    while True:
        message = json.loads(connection.recv(max(0.0, deadline - time.monotonic())))
        if message["type"] == "audio":
            message["pcm"] = connection.recv(timeout_s)
        if message["type"] == wanted if isinstance(wanted, str) else wanted(message):
            return message


def push(server, stream_id, samples, size=5001):
    """Send an array's bytes in pieces that end anywhere, and wait until they are computed."""
    data = samples.tobytes()
    with server.socket(f"{stream_id}/audio") as audio:
        for start in range(0, len(data), size):
            audio.send(data[start : start + size])
        audio.send("end")
        return until(audio, "done", 120)


def refusal(connection):
    """Return the status and the message with which a WebSocket is closed."""
    message = until(connection, "error")
    with contextlib.suppress(ConnectionClosed):
        connection.recv(5)
    assert connection.close_code == 4000 + message["status"]
    return message["status"], message["detail"]


def patched(code):
    """A launcher that runs `code` before the command."""
    return [sys.executable, "-c", f"{code}\nfrom sbldoa.cli import main; main()"]


def narrow_socket(port):
    """A connection with a small receive buffer, which soon stalls if it is not read."""
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", port))
    return narrow


class Server(contextlib.AbstractContextManager):
    """`sbldoa serve`, ready for requests. `launcher` replaces the command.

    It is a fork (see `forking`), unless it has a `launcher` or options for `Popen`. So an `env`
    that is to affect imports or the kernels' cache needs a launcher.
    Its state is in a temporary folder of its own, unless it is given --state.
    """

    def __init__(self, *arguments, port=None, env=None, launcher=None, wait=True, **options):
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = httpx.Client(base_url=self.url, timeout=120)
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name) / "log"
        words = ["serve", "--port", str(self.port), *map(str, arguments)]
        is_forked = forking.is_enabled and not (launcher or options)
        env = {"SBLDOA_STATE": f"{self._folder.name}/state"} | dict(env or os.environ)
        with self._log.open("w") as log:
            if is_forked:
                self.process = forking.Fork(words, env, stderr=self._log)
            else:
                command = [*(launcher or SBLDOA), *words]
                self.process = subprocess.Popen(command, stderr=log, env=env, **options)
        try:
            eventually(lambda: not wait or self.ready(), 240)
        except BaseException:
            self.stop()
            raise

    @property
    def log(self):
        return self._log.read_text()

    def ready(self):
        assert self.process.poll() is None, self.log
        with contextlib.suppress(httpx.TransportError):
            return self.http.get("/readyz").status_code == 200

    def create(self, stream_id, **fields):
        body = {"id": stream_id, "array": "ring:4:0.032", "sample_rate": 16000} | fields
        response = self.http.post("/v1/streams", json=body)
        assert response.status_code == 201, response.text
        return response.json()

    def stream(self, stream_id="default"):
        return self.http.get(f"/v1/streams/{stream_id}").json()

    def socket(self, path, **options):
        options = {"max_size": None, "close_timeout": 1} | options
        return connect(f"ws://127.0.0.1:{self.port}/v1/streams/{path}", **options)

    def frames(self, stream_id="default", query="", **options):
        return self.socket(f"{stream_id}/frames?{query}", **{"max_queue": None} | options)

    def listener(self, stream_id="default", query="", **options):
        return self.socket(f"{stream_id}/listen?{query}", **{"max_queue": None} | options)

    def metrics(self):
        lines = self.http.get("/metrics").text.splitlines()
        return {k: float(v) for k, v in (x.rsplit(" ", 1) for x in lines if x[0] != "#")}

    def stop(self):
        self.http.close()
        self.process.terminate()
        try:
            self.process.wait(10)
        finally:
            self.process.kill()

    def __exit__(self, *_):
        self.stop()
        self._folder.cleanup()


class Nats(contextlib.AbstractContextManager):
    """A nats-server with JetStream, which can be stopped and started on the same storage."""

    def __init__(self, *arguments):
        self.port, self._arguments = free_port(), list(map(str, arguments))
        self.url = f"nats://127.0.0.1:{self.port}"
        self._folder = tempfile.TemporaryDirectory()
        self.start()

    def start(self):
        command = [
            NATS_SERVER,
            "-js",
            "-a",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-sd",
            self._folder.name,
        ]
        self.process = subprocess.Popen(command + self._arguments, stderr=subprocess.DEVNULL)

        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        eventually(listening)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def __exit__(self, *_):
        self.stop()
        self._folder.cleanup()
