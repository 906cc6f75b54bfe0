import ctypes.util
import os
import shutil
import signal
import subprocess
import sys

import pytest
import soundfile
from hypothesis import settings

from tests.support import audio, forking, kernels
from tests.support.processes import CHROMIUM, NATS_SERVER, SBLDOA, Server

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

PRESENT = {
    "libportaudio2": lambda: ctypes.util.find_library("portaudio"),
    "pulseaudio pulseaudio-utils libasound2-plugins": lambda: shutil.which("pactl"),
    "nats-server": lambda: NATS_SERVER,
    "mosquitto": lambda: shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin"),
    "chromium": lambda: CHROMIUM,
    "curl": lambda: shutil.which("curl"),
    "openssl": lambda: shutil.which("openssl"),
}


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*packages): skip without these system packages")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)  # `nohup` has it ignored.
    for name in [name for name in os.environ if name.startswith("SBLDOA_")]:
        if name != "SBLDOA_TESTS_NO_SKIP":
            del os.environ[name]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, since many tests wait for a stream that runs in real time."""
    return (len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()) + 1


def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        for wanted in mark.args:
            packages = next(names for names in PRESENT if names.startswith(wanted))
            if not PRESENT[packages]():
                pytest.skip(f"install it with: sudo apt-get install {packages}")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("SBLDOA_TESTS_NO_SKIP") and reporter.stats.get("skipped"):
        reporter.write_line("A skipped test counts as a failure here.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session", autouse=True)
def own_state_folder(tmp_path_factory):
    """Keep every command under test away from the user's state."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session", autouse=True)
def compiled(tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    kernels.compile_in_turn(own.parent if "PYTEST_XDIST_WORKER" in os.environ else own)
    forking.enable()


@pytest.fixture(scope="session")
def shared_server():
    with Server("--no-source", launcher=SBLDOA) as running:
        yield running
        assert "Traceback" not in running.log


@pytest.fixture
def server(shared_server):
    """A server with no source, and no streams left from other tests."""
    yield shared_server
    for stream in shared_server.http.get("/v1/streams").json():
        shared_server.http.delete(f"/v1/streams/{stream['id']}")


@pytest.fixture
def wav(tmp_path):
    """Writes audio, by default the ring with a source at 60 degrees, and returns the path."""

    def write(samples=None, rate=audio.RATE, name="sound.wav", **options):
        soundfile.write(
            tmp_path / name, audio.scene() if samples is None else samples, rate, **options
        )
        return tmp_path / name

    return write


@pytest.fixture
def certificate(tmp_path):
    """A self-signed certificate for 127.0.0.1, and its key."""
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test"
    command += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [*command.split(), "-out", cert, "-keyout", key], check=True, capture_output=True
    )
    return cert, key
