"""What a server compiles at its start and later, and how far that is."""

import asyncio
import gc
import logging
from types import FunctionType
from typing import Any

from sbldoa.jit import hooks
from sbldoa.offline.compile_progress import CompileMonitor, Progress
from sbldoa.offline.warm_up import compile_pipeline, compile_radio
from sbldoa.separation import separator
from sbldoa.server.compiler_process import CompilerProcess

log = logging.getLogger("sbldoa")


class Compilation:
    """All that a running audio stream may come to need is compiled before any stream starts.

    The rest is compiled in another process at its first use, and only its user waits.

    Attributes:
        warm: Set once streams may start.
        is_complete: Whether the start is over. Until then listeners get no audio.
    """

    def __init__(self) -> None:
        self.warm, self.is_complete = asyncio.Event(), False
        self._monitor, self._process = CompileMonitor(log.info), CompilerProcess()

    @property
    def progress(self) -> Progress | None:
        return self._monitor.latest if self._monitor.is_compiling or not self.is_complete else None

    async def run(self, has_radio: bool, can_listen: bool) -> None:
        """The kernels of the server's own input come first, so that it starts early."""
        hooks.observers[:] = [self._monitor.observe]  # The log takes the place of plain lines.
        await asyncio.to_thread(compile_radio if has_radio else compile_pipeline)
        gc.collect()
        hooks.fill_cache = self._compile_elsewhere
        self.warm.set()
        if has_radio:
            await asyncio.to_thread(compile_pipeline)
        if can_listen:
            await asyncio.to_thread(separator.warm_up)
        gc.freeze()  # Else each full collection walks the compiler's objects, for 50 ms or more.
        gc.set_threshold(2000)  # The command raised it to start, but connections leave garbage.
        self.is_complete = True
        log.info("The kernels are compiled")

    def _compile_elsewhere(self, function: FunctionType, signature: Any) -> None:
        self._monitor.observe(function, has_ended=False)
        try:
            self._process.compile(function, signature)
        finally:
            self._monitor.observe(function, has_ended=True)
