"""What users see of compilation, and where it runs. A small kernel stands for a first start."""

import os
import re
import subprocess
import sys

import numpy as np
import psutil
import pytest

from sbldoa.offline import compile_progress
from tests.support.audio import scene
from tests.support.partial_cache import cache_without
from tests.support.processes import NO_UPLOADS, Server, eventually, patched, push

EAGER = (
    "from sbldoa.offline import compile_progress\n"
    "compile_progress._SILENT_S, compile_progress._TICK_S = 0, 0.01\n"
)
SENTENCE = r"Compiling [a-z ]+ for this machine, which happens only once: \d\d?% after \d+ s\."


def test_a_command_tells_of_compilation_once_and_a_library_call_never(tmp_path):
    variables = os.environ | cache_without(tmp_path / "cache", "bayes.dictionary")
    np.save(tmp_path / "block.npy", np.ones((4, 8), complex))
    options = {"env": variables, "capture_output": True, "text": True, "check": True}
    call = "import sbldoa; sbldoa.estimate([[1] * 8] * 4, sbldoa.Array.line(4, 0.5), 1.0)"
    silent = subprocess.run([sys.executable, "-c", EAGER + call], **options)
    assert silent.stdout == silent.stderr == ""
    [compiled] = tmp_path.glob("cache/sbldoa/sbldoa.bayes.dictionary.*")
    compiled.unlink()
    command = [*patched(EAGER), "estimate", tmp_path / "block.npy", "--array", "line:4:0.5"]
    first, second = (subprocess.run([*command, "--wavelength-m", "1"], **options) for _ in "12")
    assert re.match(SENTENCE, first.stderr) and "narrowband estimators" in first.stderr
    assert "Compiling" not in second.stderr + first.stdout


def test_the_share_counts_the_callees_of_kernels_that_any_process_has_compiled():
    from sbldoa.separation import separator  # noqa: F401

    class Unloaded:
        def __init__(self, kernel):
            self.py_func, self.overloads = kernel.py_func, {}

    kernels = {Unloaded(kernel) for kernel in compile_progress._kernels()}
    loaded = {compile_progress._name(k) for k in compile_progress._kernels() if k.overloads}
    own = sorted(name for name in loaded if name.startswith("sbldoa.separation."))
    shares = [
        compile_progress._share_done("source separation", kernels, set(own[:n]), set())
        for n in range(len(own) + 1)
    ]
    assert shares[0] == 0 and shares == sorted(shares) and len(set(shares)) > 3 and shares[-1] > 0.9


def test_a_first_use_is_compiled_in_another_process_while_the_live_stream_goes_on(tmp_path):
    launcher = patched(
        f"{EAGER}import sys\n"
        "from sbldoa.jit import cache\n"
        "cache.KernelCache.save_overload = lambda *_: print('Compiled here', file=sys.stderr)\n"
    )
    variables = os.environ | cache_without(tmp_path, "radio")
    with Server("--no-source", *NO_UPLOADS, launcher=launcher, env=variables) as server:
        assert server.http.get("/v1/server").json()["compiling"] is None
        server.create("live")
        server.create("radio", array="ring:5:0.2", sample_rate=48_000, center_frequency_hz=433.92e6)
        with server.socket("radio/audio") as radio:
            radio.send(np.random.default_rng(0).normal(size=(20_000, 10)).astype("<f4").tobytes())
            [child] = eventually(psutil.Process(server.process.pid).children)
            eventually(lambda: child.nice() > psutil.Process().nice())
            child.suspend()
            try:
                assert push(server, "live", scene().astype("<f4"))["frames"] == 15
                eventually(lambda: re.fullmatch(SENTENCE, server.stream("radio")["detail"]))
                assert 0 < server.http.get("/v1/server").json()["compiling"]["share"] < 1
                assert not server.stream("radio")["frames"] and server.ready()
            finally:
                child.resume()
            eventually(lambda: server.stream("radio")["frames"], 120)
        assert re.search(SENTENCE, server.log) and "Compiled here" not in server.log
        eventually(lambda: server.http.get("/v1/server").json()["compiling"] is None)


@pytest.mark.parametrize(
    ("trouble", "compiles_here"),
    [
        ("", False),
        ("sys.executable = '/bin/false'", True),
        ("fallback.activate(RuntimeError())", True),
    ],
    ids=["no cache can be written", "the child fails", "stock Numba"],
)
def test_kernels_are_compiled_whatever_fails(trouble, compiles_here):
    script = f"""
import sys
from sbldoa.jit import fallback, hooks
from sbldoa.server.compiler_process import CompilerProcess
from tests.jit.small_kernels import element
import numpy as np
{trouble}
hooks.fill_cache, compiled = CompilerProcess().compile, []
hooks.observers.append(lambda function, has_ended: compiled.append(function))
assert element(np.eye(2), 0) == 1
assert bool(compiled) == {compiles_here}
"""
    nowhere = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], os.devnull)
    variables = os.environ | nowhere | {"PYTHONPATH": os.pathsep.join([os.getcwd(), *sys.path])}
    subprocess.run([sys.executable, "-c", script], env=variables, check=True)
