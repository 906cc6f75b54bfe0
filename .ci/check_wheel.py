"""Build a wheel, install it into a clean environment, and run the main job outside the checkout.

With an argument, such as a git URL, that is installed in the wheel's place.
"""

import json
import subprocess
import sys
import tempfile
import urllib.request
import venv
from pathlib import Path

FIND_A_TRACK = """
import sys, sbldoa_client
frames = sbldoa_client.Client(sys.argv[1]).frames()
print(next(frame["tracks"] for frame in frames if frame["tracks"])[0]["azimuth_deg"])
"""


def run(*command):
    return subprocess.run(
        command, cwd=folder, check=True, timeout=900, stdout=subprocess.PIPE
    ).stdout


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    if len(sys.argv) == 1:
        run(sys.executable, "-m", "build", "--outdir", folder, Path(__file__).resolve().parents[1])
    venv.create(folder / "env", with_pip=True)
    python, sbldoa = folder / "env/bin/python", folder / "env/bin/sbldoa"
    run(python, "-m", "pip", "install", "--quiet", *(sys.argv[1:] or folder.glob("*.whl")))
    assert any(folder.glob("env/**/sbldoa-*/licenses/NOTICE")), "The sounds' credits are missing."
    array = "--array", "respeaker-usb-4"
    run(sbldoa, "simulate", "talk.wav", *array, "--source", "60")
    command = sbldoa, "serve", "--file", "talk.wav", *array, "--port", "0", "--state", "state"
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE) as server:
        try:
            url = json.loads(server.stderr.readline())["url"]
            assert b"compass" in urllib.request.urlopen(url).read()
            assert b"class Server" in urllib.request.urlopen(url + "dashboard/connection.js").read()
            next(line for line in server.stderr if b"The kernels are compiled" in line)
            assert abs(float(run(python, "-c", FIND_A_TRACK, url)) - 60) < 3
        finally:
            server.terminate()
    [source] = json.loads(run(sbldoa, "locate", "talk.wav", *array, "--json"))["sources"]
    assert abs(source["azimuth_deg"] - 60) < 1
print("The installed package serves the dashboard and finds the talker.")
