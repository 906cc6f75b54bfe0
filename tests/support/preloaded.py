"""Importing this loads what `forking` shares between its forks."""

import contextlib
import gc
import threading

import sbldoa.cli
import sbldoa.diagnostics.calibration.calibrate
import sbldoa.diagnostics.check.check
import sbldoa.server.serve  # noqa: F401
from tests.support.kernels import WARM_UPS

with contextlib.suppress(ImportError):  # The check of the lowest versions runs without it.
    import matplotlib.figure  # noqa: F401
for warm_up in WARM_UPS:
    warm_up()
gc.freeze()
assert threading.active_count() == 1, "A fork would lack the other threads."
