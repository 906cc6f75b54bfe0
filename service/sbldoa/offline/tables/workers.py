"""Analyses recordings on several cores, through joblib."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor
from typing import NamedTuple

import joblib

from sbldoa.errors import InputError
from sbldoa.geometry.array import Array
from sbldoa.offline.locate import locate_source
from sbldoa.offline.tables.bearings import locate_boxes
from sbldoa.offline.tables.formats import FileRows
from sbldoa.offline.tables.recordings import Entry, Opener
from sbldoa.offline.tables.rows import clock_time
from sbldoa.offline.tables.selections import Box
from sbldoa.pipeline.media import plan_for
from sbldoa.pipeline.precompile import precompile
from sbldoa.stream.settings import Settings


class Analyser(NamedTuple):
    """What all recordings of a run share."""

    opener: Opener
    array: Array
    settings: Settings


class Task(NamedTuple):
    """A recording, and its selections if there are any."""

    entry: Entry
    boxes: list[Box] | None


class Outcome(NamedTuple):
    """A recording's rows, or None. In that case the one message says why."""

    found: FileRows | None
    messages: list[str]


def outcomes(
    analyser: Analyser, tasks: Sequence[Task], n_jobs: int | None, on_share: Callable[[float], None]
) -> Generator[tuple[Task, Outcome], None, None]:
    """Yield each task as it ends. With one job, `on_share` follows the recording in hand."""
    n_jobs = min(n_jobs or joblib.cpu_count(), len(tasks))
    if n_jobs <= 1:
        yield from (_attempt(analyser, task, on_share) for task in tasks)
        return
    precompile()  # Else each worker would compile the same kernels.
    parallel = joblib.Parallel(
        n_jobs, return_as="generator_unordered", batch_size=1, initializer=_start_worker
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # It warns of cancelled tasks.
        try:
            yield from parallel(joblib.delayed(_attempt)(analyser, task) for task in tasks)
        except BrokenExecutor:
            raise InputError(
                "A worker process was killed, perhaps for lack of memory; repeat the command, with "
                "fewer --jobs, to carry on from what is finished."
            ) from None


def _start_worker() -> None:
    """Leave Ctrl-C to the main process, and end with it even if it is killed."""
    parent = multiprocessing.parent_process()
    parent_id = parent.pid if parent else os.getppid()

    def watch() -> None:
        while os.getppid() == parent_id:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _attempt(
    analyser: Analyser, task: Task, on_share: Callable[[float], None] = lambda share: None
) -> tuple[Task, Outcome]:
    try:
        return task, _analyse(analyser, task, on_share)
    except InputError as error:
        return task, Outcome(None, [str(error)])
    except OSError as error:
        return task, Outcome(None, [f"Cannot read it: {error.strerror}."])
    except Exception as error:  # One odd file must not end a night's run.
        return task, Outcome(
            None, [f"sbldoa failed on it with {error!r:.200}; please report this."]
        )


def _analyse(analyser: Analyser, task: Task, on_share: Callable[[float], None]) -> Outcome:
    (opener, array, settings), (name, paths) = analyser, task.entry
    source = opener(array, paths)

    def on_time(time_s: float) -> None:
        on_share(time_s * source.sample_rate / source.n_samples if source.n_samples else 0.0)

    if task.boxes is None:
        result = locate_source(source, array, settings, lambda f: on_time(f.time_s), with_rows=True)
        rows = [
            row | {"file": name, "clock_time": clock_time(name, row["start_s"])}
            for row in result.rows()
        ]
        duration_s, messages = result.duration_s or 0.0, result.warnings
    else:
        rows, duration_s = locate_boxes(source, array, settings, name, task.boxes, on_time)
        messages = source.warnings
    if not duration_s:
        raise InputError("It holds no samples.")
    band_hz = plan_for(array, source.sample_rate, settings, source.center_frequency_hz).band_hz
    return Outcome(FileRows(paths[0], rows, duration_s, band_hz), messages)
