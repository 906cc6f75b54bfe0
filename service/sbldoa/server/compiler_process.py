"""Compiles a running server's missing kernels in a child process of low priority.

In the server itself Numba would compete with the live streams for the GIL. So the thread that needs
a kernel sends the child its name and argument types, waits, and then loads it from the cache. Where
no cache can be written, the code comes back through the pipe. If the child fails, or stock Numba
has taken over, the server compiles on that thread after all.
"""

import contextlib
import importlib
import logging
import os
import pickle
import queue
import subprocess
import sys
import threading
from pathlib import Path
from types import FunctionType
from typing import Any

_NICENESS = 5  # A quarter of a contested core: somebody is waiting for the result.
_IDLE_S = 5.0  # The child holds some 200 MB, so it ends when no more is asked of it.

log = logging.getLogger("sbldoa")


class CompilerProcess:
    """`compile` may be called from any thread. Calls take turns."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._idle: threading.Timer | None = None

    def compile(self, function: FunctionType, signature: Any) -> None:
        from sbldoa.jit import cache  # The child imports this module before it yields priority.

        with self._lock:
            if self._idle is not None:
                self._idle.cancel()
            try:
                cache.unsaved |= self._ask((function.__module__, function.__name__, signature))
            except (OSError, EOFError, pickle.PickleError) as error:
                details = {"kernel": function.__name__, "cause": repr(error)}
                log.warning("The compiler process failed, so streams may stutter", extra=details)
                self._end_child()
            self._idle = threading.Timer(_IDLE_S, self.close)
            self._idle.daemon = True
            self._idle.start()

    def close(self) -> None:
        with self._lock:
            self._end_child()

    def _ask(self, request: tuple[str, str, Any]) -> Any:
        if self._child is None:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": _python_path()},
            )
        assert self._child.stdin is not None and self._child.stdout is not None
        pickle.dump(pickle.dumps(request), self._child.stdin)
        self._child.stdin.flush()
        return pickle.load(self._child.stdout)

    def _end_child(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            with contextlib.suppress(OSError), child:
                child.kill()


def _python_path() -> str:
    """The child must import this very package, wherever it came from."""
    return os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.getenv("PYTHONPATH")]))


def _read_requests(requests: queue.SimpleQueue[bytes]) -> None:
    """Exit when the server has ended, even during a compilation."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _answer_requests() -> None:
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Numba's debugging variables make it print.
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_requests, args=(requests,), daemon=True).start()
    from sbldoa.jit import cache

    while True:
        module, name, signature = pickle.loads(requests.get())
        getattr(importlib.import_module(module), name).compile(signature)
        pickle.dump(cache.unsaved, answers)
        answers.flush()
        cache.unsaved.clear()


if __name__ == "__main__":
    try:
        _answer_requests()
    finally:
        os._exit(1)  # A normal exit would wait for the lock of standard input.
