"""Starts the command as a fork of a process that has its modules and kernels loaded already.

Loading them is most of what a short command or a server's start costs. The fork is still a real
process that runs the real `main`, with its own signals, files and sockets.
"""

import contextlib
import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import forkserver
from pathlib import Path

is_enabled = False


def enable():
    """Call it once the kernels are in the cache. Benchmarks do not, as they measure the start."""
    global is_enabled
    is_enabled = sys.platform == "linux"


@functools.cache
def _context():
    forkserver.set_forkserver_preload(["tests.support.preloaded"])
    with contextlib.chdir(Path(__file__).parents[2]):  # The fork server imports from there.
        forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


class Fork:
    """Has the methods of `subprocess.Popen` that the tests use. Its output goes to files."""

    def __init__(self, arguments, env, cwd=None, stdout=os.devnull, stderr=os.devnull):
        self.args = arguments
        self._process = _context().Process(
            target=_run_command, args=(arguments, dict(env), cwd, stdout, stderr)
        )
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        if (status := self.poll()) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return status

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()


def _run_command(arguments, env, cwd, stdout, stderr):
    from sbldoa.cli import main

    for number, path in (1, stdout), (2, stderr):
        with open(path, "w") as file:
            os.dup2(file.fileno(), number)
    os.environ.clear()
    os.environ.update(env)
    time.tzset()
    tempfile.tempdir = None
    os.chdir(cwd or ".")
    sys.argv = ["sbldoa", *arguments]
    main()
