"""Importing this loads what `forking` shares between its forks."""

import gc
import threading

import matplotlib.figure  # noqa: F401

import sbldoa.cli
import sbldoa.diagnostics.calibration.calibrate
import sbldoa.diagnostics.check.check
import sbldoa.server.serve  # noqa: F401
from tests.support.kernels import WARM_UPS

for warm_up in WARM_UPS:
    warm_up()
gc.freeze()
assert threading.active_count() == 1, "A fork would lack the other threads."
