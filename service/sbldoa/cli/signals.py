"""SIGTERM and SIGHUP unwind a command as Ctrl-C does, so that it removes its partial files."""

import contextlib
import math
import os
import signal
import threading
import time
import traceback
from collections.abc import Iterator
from types import FrameType

# `timeout` and a closing terminal send their signal twice. The repeat must not abort the clean-up.
_CLEAN_UP_S = 2.0
# An exception within Numba's loading of a kernel can be lost, or crash the process. So the signal
# is sent again a little later, though not for as long as a compilation takes.
_RETRY_S, _MOST_RETRIES = 0.02, 50


@contextlib.contextmanager
def interrupt_on_stop_signals() -> Iterator[None]:
    """Raise KeyboardInterrupt on a stop signal, then exit with 128 plus the signal's number."""
    received, received_s, n_retries = 0, -math.inf, 0

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal received, received_s, n_retries
        if n_retries < _MOST_RETRIES and _is_in_compiler(frame):
            n_retries += 1
            threading.Timer(_RETRY_S, os.kill, (os.getpid(), number)).start()
        elif time.monotonic() > received_s + _CLEAN_UP_S:
            received, received_s = number, time.monotonic()
            raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        signal.signal(signal.SIGHUP, interrupt)
    try:
        yield
    finally:
        if received:
            raise SystemExit(128 + received)


def _is_in_compiler(frame: FrameType | None) -> bool:
    modules = (each.f_globals.get("__name__", "") for each, _ in traceback.walk_stack(frame))
    return any(name.startswith(("numba", "llvmlite", "sbldoa.jit")) for name in modules)
