"""Conditions of a real deployment: failing tasks, the limit on files, a proxy, another system."""

import asyncio
import contextlib
import mimetypes
import os
import resource
import shutil
import socket
import struct
import subprocess
import threading
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest
from prometheus_client import CollectorRegistry, Counter

from sbldoa.server.app import create_app
from sbldoa.server.config import Config
from sbldoa.server.supervisor import Supervisor
from sbldoa_client import Client
from tests.support.audio import RATE, RING, are_at, scene
from tests.support.processes import (
    NO_UPLOADS,
    Server,
    eventually,
    free_port,
    narrow_socket,
    patched,
    push,
    refusal,
)

NGINX = shutil.which("nginx", path=os.environ["PATH"] + ":/usr/sbin")


def test_a_task_that_dies_is_counted_and_started_again():
    runs, registry = [], CollectorRegistry()

    async def flaky():
        runs.append(list(supervisor.failing))
        await asyncio.sleep(0 / (len(runs) - 1))

    async def main():
        supervisor.start("flaky", flaky)
        while len(runs) < 2 or supervisor.failing:
            await asyncio.sleep(0.02)

    supervisor = Supervisor(Counter("restarts", "", ["task"], registry=registry))
    asyncio.run(main())
    assert runs == [[], ["flaky"]]
    assert registry.get_sample_value("restarts_total", {"task": "flaky"}) == 1


def test_an_upload_process_that_dies_at_its_first_start_and_a_file_that_ends(wav):
    arguments = "--file", wav(), "--no-loop", "--array", "ring:4:0.032"
    with Server(*arguments, wait=False) as server:
        [first] = eventually(psutil.Process(server.process.pid).children, 120)
        first.kill()
        eventually(server.ready, 120)
        eventually(lambda: server.http.get("/readyz").json()["status"] == "ready", 120)
        assert server.metrics()['sbldoa_restarts_total{task="upload process"}'] == 1
        assert are_at(Client(server.url).locate(wav(), RING)["sources"], 60)
        eventually(lambda: server.stream()["state"] == "ended")
        assert server.ready()


def test_a_stalled_subscriber_that_has_said_goodbye_does_not_spoil_the_stop():
    with Server("--no-source", *NO_UPLOADS) as server, narrow_socket(server.port) as stalled:
        server.create("a")
        stalled.sendall(
            b"GET /v1/streams/a/frames HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\n"
            b"Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
            b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        )
        assert b" 101 " in stalled.recv(100)
        push(server, "a", np.tile(scene().astype("<f4"), (20, 1)), 1 << 20)
        stalled.sendall(b"\x88\x80\0\0\0\0")  # A close frame, whose answer cannot get out.
        assert server.ready()
        server.stop()
        assert server.process.poll() == 0 and "Traceback" not in server.log


def test_limits_on_streams_subscribers_and_open_files():
    launcher = patched("import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (64, 130))")
    limits = "--max-streams", 20, "--max-subscribers", 2, *NO_UPLOADS
    with (
        Server("--no-source", *limits, launcher=launcher) as server,
        contextlib.ExitStack() as stack,
    ):
        assert psutil.Process(server.process.pid).rlimit(resource.RLIMIT_NOFILE) == (130, 130)
        for number in range(20):
            server.create(f"s{number}")
        body = {"id": "b", "array": "ring:4:0.032", "sample_rate": RATE}
        assert "--max-streams" in server.http.post("/v1/streams", json=body).text
        assert server.http.post("/v1/locate").status_code == 403
        *_, third = (stack.enter_context(server.frames("s0")) for _ in range(3))
        assert "--max-subscribers" in refusal(third)[1]
        *_, last = (stack.enter_context(server.socket(f"s{n}/audio")) for n in range(17))
        status, detail = refusal(last)
        assert (status, "130 open files" in detail) == (503, True)
        assert httpx.get(f"{server.url}/healthz").status_code == 200
        assert server.metrics()["sbldoa_refused_connections_total"] == 2
        assert "LimitNOFILE" in server.log


def test_scripts_are_served_as_scripts_whatever_the_system_says():
    async def fetch():
        transport = httpx.ASGITransport(create_app(Config()))
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as http:
            return await http.get("/dashboard/connection.js")

    mimetypes.add_type("text/plain", ".js")  # As the registry of many a Windows has it.
    assert asyncio.run(fetch()).headers["content-type"].startswith("text/javascript")


@contextlib.contextmanager
def name_server(addresses):
    """Yield the port of a DNS server that answers every question with the list's addresses."""

    def answer():
        while (packet := udp.recvfrom(512))[0]:
            question, asker = packet
            head = question[:2] + struct.pack(">5H", 0x8180, 1, len(addresses), 0, 0)
            records = (b"\xc0\x0c\0\1\0\1\0\0\0\1\0\4" + socket.inet_aton(a) for a in addresses)
            udp.sendto(head + question[12:] + b"".join(records), asker)

    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        (thread := threading.Thread(target=answer, daemon=True)).start()
        yield udp.getsockname()[1]
        udp.sendto(b"", udp.getsockname())
        thread.join()


@pytest.mark.skipif(not NGINX, reason="install it with: sudo apt-get install nginx")
def test_the_shipped_nginx_file(tmp_path):
    """Only its three addresses and its folders are changed."""
    addresses, port = [], free_port()
    with Server("--token", "sesame", *NO_UPLOADS) as server, name_server(addresses) as dns_port:
        text = (Path(__file__).parents[2] / "docker" / "nginx.conf").read_text()
        kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
        for shipped, here in {
            "listen 8000": f"listen 127.0.0.1:{port}",
            "replica:8000": f"replica:{server.port}",
            "127.0.0.11": f"127.0.0.1:{dns_port}",
            "http {": "http { " + "".join(f"{kind}_temp_path {tmp_path};" for kind in kinds),
        }.items():
            assert text.count(shipped) == 1
            text = text.replace(shipped, here)
        (tmp_path / "nginx.conf").write_text(text)
        command = [NGINX, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]
        command += ["-g", "daemon off; master_process off; pid nginx.pid;"]
        with (
            subprocess.Popen(command) as nginx,
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=30) as proxy,
        ):
            try:
                eventually((tmp_path / "nginx.pid").exists)
                assert proxy.get("/healthz").status_code == 502
                addresses.append("127.0.0.1")  # A replica comes up after the proxy.
                eventually(lambda: proxy.get("/healthz").status_code == 200)
                for outer in {}, {"X-Forwarded-Proto": "https"}:
                    cookie = proxy.get("/?token=sesame", headers=outer).headers["set-cookie"]
                    assert ("Secure" in cookie) == bool(outer)
                assert next(Client(str(proxy.base_url), "sesame").frames())["seq"] >= 0
            finally:
                nginx.terminate()
