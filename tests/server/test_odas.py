import json
import re
import socket
import subprocess
import time

import numpy as np
import pytest

from tests.support.audio import scene
from tests.support.processes import Server, free_port

NUMBER = r"-?\d\.\d{3}"
VECTOR = rf'"x": {NUMBER}, "y": {NUMBER}, "z": {NUMBER}'
SLOTS = {
    "tracks": rf'"id": \d+, "tag": "(dynamic)?", {VECTOR}, "activity": {NUMBER}',
    "candidates": rf'{VECTOR}, "E": {NUMBER}',
}


def listen(port, kind, count):
    """Accept one connection, and return `count` messages and the seconds that they took."""
    slot = rf" {{8}}\{{ {SLOTS[kind]} \}}"
    layout = (
        rf'\{{\n {{4}}"timeStamp": \d+,\n {{4}}"src": \[\n({slot},\n){{3}}{slot}\n {{4}}\]\n\}}\n'
    )
    with socket.create_server(("127.0.0.1", port)) as listener:
        listener.settimeout(10)
        connection, start_s = listener.accept()[0], time.monotonic()
        with connection, connection.makefile("r", encoding="ascii", newline="") as lines:
            texts = ["".join(lines.readline() for _ in range(9)) for _ in range(count)]
    assert all(re.fullmatch(layout, text) for text in texts)
    return [json.loads(text) for text in texts], time.monotonic() - start_s


def test_both_streams_from_raw_pcm_on_standard_input(tmp_path):
    (32768 * scene(135, seconds=60)).astype("<i2").tofile(raw := tmp_path / "a.raw")
    ports = {kind: free_port() for kind in SLOTS}
    arguments = ["--file", "-", "--format", "int16", "--rate", 16000, "--array", "ring:4:0.032"]
    for kind, port in ports.items():
        arguments += [f"--odas-{kind}", f"127.0.0.1:{port}"]
    with (
        subprocess.Popen(["cat", raw], stdout=subprocess.PIPE) as cat,
        Server(*arguments, stdin=cat.stdout),
    ):
        for kind in (
            "tracks",
            "candidates",
            "tracks",
        ):  # Nobody listened at first, and one comes back.
            messages, seconds = listen(ports[kind], kind, 250)
            assert seconds == pytest.approx(2, abs=1)
            assert set(np.diff([message["timeStamp"] for message in messages])) == {1}
            first, second = messages[-1]["src"][:2]
            assert (first["x"], first["y"]) == pytest.approx((-0.707, 0.707), abs=0.04)
            assert (
                (first["id"], second["id"]) == (1, 0) if kind == "tracks" else 0.5 < first["E"] <= 1
            )
