"""Fills the kernels' cache before any test, so that the processes under test start quickly."""

import fcntl

from sbldoa.offline import warm_up
from sbldoa.separation import separator

WARM_UPS = (
    warm_up.compile_pipeline,
    warm_up.compile_radio,
    separator.warm_up,
    warm_up.compile_snapshots,
    warm_up.compile_all,
)


def compile_in_turn(folder):
    """Workers that share `folder` each take the parts that are free, and then load the others."""
    waiting = [job for job in WARM_UPS if not _run_locked(job, folder, fcntl.LOCK_NB)]
    for job in waiting:
        _run_locked(job, folder)


def _run_locked(job, folder, flags=0):
    with open(folder / f"{job.__name__}.lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | flags)
        except BlockingIOError:
            return False
        job()
        return True
