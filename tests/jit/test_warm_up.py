"""After `python -m sbldoa.offline.warm_up`, nothing is compiled."""

import ast
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import sbldoa
from sbldoa.inputs.radio.simulator import RadioSimulator
from sbldoa.inputs.source import Chunk
from sbldoa.jit.dispatchers import Kernel
from sbldoa.narrowband.estimate import Method
from sbldoa.offline import warm_up
from sbldoa.server.listening.group import SeparationRequest
from sbldoa.server.metrics import Metrics
from sbldoa.server.schemas.definition import Definition
from sbldoa.server.schemas.queries import Heading
from sbldoa.server.schemas.requests import NewStream
from sbldoa.server.streams.runner import Runner
from tests.support.audio import RATE, RING, scene
from tests.support.snapshots import paper_block


def modules():
    names = [found.name for found in pkgutil.walk_packages(sbldoa.__path__, "sbldoa.")]
    return [importlib.import_module(name) for name in names if not name.endswith("__main__")]


def called_by_python(source, names):
    """Return the kernels that a module's source names outside its own kernels."""

    def value_of(node):
        if isinstance(node, ast.Attribute):
            return getattr(value_of(node.value), node.attr, None)
        return names.get(node.id) if isinstance(node, ast.Name) else None

    def search(node, local):
        if isinstance(node, ast.FunctionDef):
            if isinstance(names.get(node.name), Kernel) and node.col_offset == 0:
                return
            inner = list(ast.walk(node))
            local = local | {n.arg for n in inner if isinstance(n, ast.arg)}
            local |= {n.id for n in inner if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
        is_read = isinstance(getattr(node, "ctx", None), ast.Load)
        is_global = getattr(node, "id", None) not in local
        if is_read and is_global and isinstance(value := value_of(node), Kernel):
            yield value
        for child in ast.iter_child_nodes(node):
            yield from search(child, local)

    return set(search(ast.parse(source), set()))


def test_the_search_finds_the_calls_from_python_and_no_others():
    from tests.jit import small_kernels

    source = Path(small_kernels.__file__).read_text()
    expected = {small_kernels.formula, small_kernels.twice, small_kernels.accumulate}
    assert called_by_python(source, vars(small_kernels)) == expected
    source = "def f(copy):\n    return copy(k.element)"
    names = {"k": small_kernels, "copy": small_kernels.copy}
    assert called_by_python(source, names) == {small_kernels.element}


def versions():
    kernels = {v for module in modules() for v in vars(module).values() if isinstance(v, Kernel)}
    return {(k.py_func.__module__, k.__name__, types) for k in kernels for types in k.overloads}


def use_audio_streams():
    """Use all that a stream can turn to in mid-course, through the server's own decoding."""
    rng, large = np.random.default_rng(0), sbldoa.Array.ring(6, 0.3)
    talk = scene(seconds=3)
    tone = 0.1 * np.sin(2 * np.pi * 6000 * np.arange(len(talk))[:, None] / RATE + np.arange(4))
    faults = np.r_[0 * talk[:RATE], talk * [1, 1, 1, 0], talk + tone[:, :1], tone]
    faults = np.r_[faults, talk + rng.normal(size=talk.shape) * [0, 0, 0, 0.3]]
    with_playback = RING.to_dict() | {"channels": [0, 1, 2, 3], "playback_channels": [4]}
    for array, samples, fields in (
        (RING.to_dict(), faults.astype("<f4"), {}),
        (RING.to_dict(), (3e4 * talk).astype("<i2"), {"sample_format": "int16", "n_sources": 2}),
        (RING.to_dict(), talk.astype("<f4"), {"ignore_sectors_deg": [(0, 90)], "block_s": 0.064}),
        (with_playback, np.c_[talk, talk[:, 0]].astype("<f4"), {"n_channels": 5}),
        (large.to_dict(), scene(array=large, seconds=1).astype("<f4"), {}),
        (large.to_dict(), scene(array=large, seconds=1).astype("<f4"), {"range_m": (0.5, 5)}),
    ):
        runner = stream_of(array=array, sample_rate=RATE, **fields)
        for index, piece in enumerate(np.array_split(samples, 12)):
            runner.beamformer.is_wanted = index > 8
            runner.newest = runner.pipeline.n_samples + len(piece), 0.0
            if index > 6:
                runner.add_heading(Heading(heading_deg=index**2))
            list(runner.process(Chunk(runner.decoder.decode(piece.tobytes()))))
        assert runner.frames >= 7


def stream_of(**fields):
    return Runner(Definition.of(NewStream(id="a", **fields)), 1, Metrics())


def use_radio_streams():
    antennas, tuning = sbldoa.Array.ring(5, 0.2), {"center_frequency_hz": 433.92e6}
    iq = RadioSimulator(antennas, duration_s=1, sample_rate=48_000, **tuning).render()
    runner = stream_of(array=antennas.to_dict(), sample_rate=48_000, **tuning)
    runner.beamformer.is_wanted = True
    for index, piece in enumerate(np.r_[0 * iq, iq, iq * [1, 1, 1, 1, 0]].reshape(3, -1, 5)):
        runner.add_heading(Heading(heading_deg=10 * index))
        *_, last = runner.process(Chunk(runner.decoder.decode(piece.astype("F").tobytes())))
    assert last.frame.fields["tracks"]


def use_snapshot_streams():
    rng = np.random.default_rng(0)
    for array in sbldoa.Array.line(20, 0.5), sbldoa.Array.ring(8, 0.6):
        localizer, n_sensors = sbldoa.SnapshotLocalizer(array, 1.0), array.n_sensors
        for index in range(16):  # A source that moves, and then ends.
            lead = array.positions_m @ [np.cos(1 + index / 20), np.sin(1 + index / 20), 0]
            wave = np.outer(np.exp(2j * np.pi * lead), rng.normal(size=30)) * (index < 12)
            frame = localizer.process(wave + rng.normal(0, 0.1, (n_sensors, 30, 2)) @ [1, 1j])
            assert frame.tracks or index != 11


def use_the_rest():
    talk, line, rng = scene(seconds=2), sbldoa.Array.line(20, 0.5), np.random.default_rng(0)
    runner = stream_of(array=RING.to_dict(), sample_rate=RATE)
    runner.separation = SeparationRequest({"a": (90.0, None)}, unmasked=True, lead_in=True)
    assert list(runner.process(Chunk(talk.astype("f"))))[-1].audio.tracks
    assert sbldoa.separate(talk, RING, sample_rate=RATE).sources
    assert sbldoa.locate(talk.astype("f"), RING, sample_rate=RATE).sources
    body = sbldoa.Array(RING.positions_m, body="cardioids")
    assert sbldoa.Localizer(body, RATE).process(talk)
    block = paper_block(rng, 20)
    for method in get_args(Method):
        sbldoa.estimate(block, line, 1.0, n_sources=2, method=method, grid_step_deg=5)
    assert sbldoa.estimate(block.astype("F"), line, 1.0).sources
    assert sbldoa.estimate(block[:5], sbldoa.Array.ring(5, 0.2), 1.0)
    for columns in np.eye(20, dtype=complex), np.asfortranarray(np.eye(20)):
        assert sbldoa.sbl(columns, block, n_sources=3)


def check():
    for prepare, use in (
        (warm_up.compile_pipeline, use_audio_streams),
        (warm_up.compile_radio, use_radio_streams),
        (warm_up.compile_snapshots, use_snapshot_streams),
        (warm_up.compile_all, require_all_that_python_calls),
        (warm_up.compile_all, use_the_rest),
    ):
        prepare()
        before = versions()
        use()
        assert not (late := versions() - before), f"{prepare.__name__} misses {late}"


def require_all_that_python_calls():
    called = [called_by_python(Path(m.__file__).read_text(), vars(m)) for m in modules()]
    called = set().union(*called)
    assert len(called) > 20
    missed = [f"{k.py_func.__module__}.{k.__name__}" for k in called if not k.overloads]
    assert not missed, f"Add a use of {missed} to sbldoa.offline.warm_up."


@pytest.mark.timeout(600)
def test_the_warm_up_covers_every_kernel_that_python_calls():
    """It needs a process of its own, in which no other test has called a kernel."""
    code = f"from {__name__} import check; check()"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
