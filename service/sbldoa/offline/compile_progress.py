"""Follows compilation, for the terminal and the dashboard. Only the command turns this on.

No kernel is named here. The work of a part is the length of the bytecode of all kernels in its
packages and of those that they call. A function counts half once Numba has translated it, and fully
once a kernel that holds it has machine code, whichever process has made that.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

_AUDIO, _NARROWBAND = "the audio analysis", "the narrowband estimators"
# By package. The first match counts.
_PARTS = {
    "audio": _AUDIO,
    "bayes.wideband": _AUDIO,
    "diagnostics": _AUDIO,
    "pipeline": _AUDIO,
    "bayes": _NARROWBAND,
    "narrowband": _NARROWBAND,
    "radio": _NARROWBAND,
    "separation": "source separation",
    "snapshots": "the tracker of snapshots",
}
_SHARED = "the shared routines"  # All others. They are reported only while no part has begun.
_TICK_S = 1.0
_SILENT_S = 2.0  # A shorter wait needs no explanation.
_REPORT_PERIOD_S, _REPORT_GROWTH = 3.0, 1.1  # A slow machine reports ever more rarely.
_OVER_S = 30.0  # After a pause this long, the next compilation is reported as a new one.


class Progress(NamedTuple):
    """`share` is that of the part in hand. `is_kept`: whether the result goes to the cache."""

    part: str
    share: float
    elapsed_s: float
    is_kept: bool

    def sentence(self, explains: bool = True) -> str:
        when = "only once" if self.is_kept else "at each start, as no cache can be used"
        reason = f" for this machine, which happens {when}" if explains else ""
        return f"Compiling {self.part}{reason}: {self.share:.0%} after {self.elapsed_s:.0f} s."


class CompileMonitor:
    """Calls `report` with a sentence every few seconds while kernels are compiled.

    `observe` belongs in `jit.hooks.observers`. Until its first call, the monitor does nothing.

    Attributes:
        latest: It outlasts the compilation by a while.
    """

    def __init__(self, report: Callable[[str], None]) -> None:
        self.latest: Progress | None = None
        self._report, self._lock = report, threading.Lock()
        self._part, self._depth, self._ended_s, self._is_watching = _SHARED, 0, 0.0, False
        self._translated: set[CodeType] = set()

    @property
    def is_compiling(self) -> bool:
        """A short pause between two kernels does not count."""
        return self._depth > 0 or time.monotonic() - self._ended_s < _TICK_S

    def observe(self, function: FunctionType, has_ended: bool) -> None:
        if not function.__module__.startswith("sbldoa."):  # Numba compiles parts of itself too.
            return
        with self._lock:
            if has_ended:
                self._translated.add(function.__code__)
                self._ended_s = time.monotonic()
            elif not self._depth and (part := _part_of(function)) != _SHARED:
                self._part = part
            self._depth += -1 if has_ended else 1
            if not self._is_watching:
                self._is_watching = True
                threading.Thread(target=self._watch, name="progress", daemon=True).start()

    def _watch(self) -> None:
        from sbldoa.jit import cache, fallback  # Whoever compiles has imported Numba already.

        start_s, start_unix_s = time.monotonic(), time.time()
        due_s, is_first, shares = _SILENT_S, True, dict[str, float]()
        while self._goes_on():
            time.sleep(_TICK_S)
            part, kernels = self._part, _kernels()
            saved = _saved_since(start_unix_s, cache.folders())
            share = _share_done(part, kernels, saved, self._translated)
            shares[part] = max(share, shares.get(part, 0.0))  # An import can add to the work.
            is_kept = not fallback.active and cache.can_save()
            self.latest = latest = Progress(part, shares[part], time.monotonic() - start_s, is_kept)
            awaits_another = any(_name(k) in saved and not k.overloads for k in kernels)
            if latest.elapsed_s >= due_s and (self._depth or (awaits_another and not is_first)):
                self._report(latest.sentence(explains=is_first))
                due_s, is_first = _REPORT_GROWTH * latest.elapsed_s + _REPORT_PERIOD_S, False

    def _goes_on(self) -> bool:
        with self._lock:
            if not self._depth and time.monotonic() - self._ended_s > _OVER_S:
                self._part, self.latest, self._is_watching = _SHARED, None, False
            return self._is_watching


def _part_of(function: FunctionType) -> str:
    module = function.__module__.removeprefix("sbldoa.")
    return next((part for name, part in _PARTS.items() if module.startswith(f"{name}.")), _SHARED)


def _name(kernel: Any) -> str:
    return f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"


def _is_kernel(value: object) -> bool:
    return hasattr(type(value), "compile") and hasattr(value, "py_func")


def _kernels() -> set[Any]:
    """Return those of the modules that have been imported."""
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("sbldoa.")]
    return {v for module in modules for v in vars(module).copy().values() if _is_kernel(v)}


def _saved_since(unix_time_s: float, folders: Iterable[os.PathLike[str]]) -> set[str]:
    """Return the names of the kernels that any process has put into the cache since then."""
    names = set[str]()
    for folder in folders:
        with contextlib.suppress(OSError), os.scandir(folder) as files:
            names.update(f.name.split("-")[0] for f in files if f.stat().st_mtime >= unix_time_s)
    return names


def _share_done(part: str, kernels: set[Any], saved: set[str], translated: set[CodeType]) -> float:
    work = _with_callees(k for k in kernels if _part_of(k.py_func) == part)
    done = _with_callees(k for k in kernels if k.overloads or _name(k) in saved)
    n_done = sum(len(c.co_code) * (1 if c in done else 0.5 * (c in translated)) for c in work)
    return min(n_done / max(sum(len(code.co_code) for code in work), 1), 0.99)


def _with_callees(kernels: Iterable[Any]) -> set[CodeType]:
    found, waiting = set[CodeType](), list(kernels)
    while waiting:
        function = waiting.pop().py_func
        if function.__code__ not in found:
            found.add(function.__code__)
            waiting += filter(_is_kernel, _values_named_in(function))
    return found


def _values_named_in(function: FunctionType) -> Iterator[object]:
    names = function.__code__.co_names
    for value in map(function.__globals__.get, names):
        yield from map(vars(value).get, names) if isinstance(value, ModuleType) else [value]
