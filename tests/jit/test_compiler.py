"""The fallback to stock Numba, and bounds checks. Each needs a process of its own."""

import json
import os
import subprocess
import sys

import pytest

from sbldoa.jit import fallback
from sbldoa.jit.compiler import kernel
from tests.jit import small_kernels


@pytest.fixture
def run(tmp_path):
    def run(script, **variables):
        folders = {"NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
        command, variables = [sys.executable, "-c", script], os.environ | folders | variables
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr

    return run


def test_the_extensions_work_with_the_installed_numba():
    small_kernels.check()
    assert not fallback.active


def test_a_cached_caller_finds_its_linked_kernel_or_compiles_it_again(run, tmp_path):
    script = "from tests.jit.small_kernels import check, twice; check()\n"
    assert not run(script)
    script += "assert twice.stats.cache_hits"
    assert not run(script)
    [callee] = tmp_path.glob("*/*.accumulate-*")
    callee.unlink()
    assert not run(script) and callee.exists()


def test_simd_vectors_are_values_with_the_compiler_off(run):
    run("from tests.jit.small_kernels import check; check()", NUMBA_DISABLE_JIT="1")


HIDE_PRIVATE_MODULES = """
import builtins
def hiding(name, importer=None, *rest, real=builtins.__import__, **options):
    is_ours = (importer or {}).get("__name__", "").startswith("sbldoa")
    if is_ours and name.startswith(("numba.core", "numba.np", "llvmlite.")):
        raise ImportError(name)
    return real(name, importer, *rest, **options)
builtins.__import__ = hiding
"""
FAULTS = {
    "all private modules": HIDE_PRIVATE_MODULES,
    "one private name": "del numba.core.imputils.lower_constant",
    "the dispatcher's signature": "jit('dispatchers')._Callee.__init__ = lambda self: None",
    "the library's method": "jit('compiler_patches')._DeferredLibrary._optimize_functions = None",
    "the wrapper's symbol": "jit('compiler_patches')._WRAPPER_PREFIX = 'renamed'",
    "the memo's signature": "jit('compiler_patches')._memoized = lambda resolve: lambda: None",
    "the cache's format": "del numba.core.compiler.CompileResult._reduce",
    "the vector's code": "jit('vector_type')._address = None",
    "the link's symbol": "jit('linking').binding = None",
    "the pinned layout": "jit('pinned_type')._FORMATS[bool] = '?8x'",
    "the stack's code": "jit('stack').populate_array = None",
}


WITH_EACH_FAULT = """
import importlib, json, os, sys, numba
numba.njit(lambda: 0)()  # Numba finishes its own imports.
jit = lambda name: importlib.import_module("sbldoa.jit." + name)
for index, fault in enumerate(json.loads(sys.argv[1])):
    if not os.fork():
        os.mkdir(folder := f"{sys.argv[2]}/{index}")
        os.environ |= {"NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}
        os.dup2(os.open(f"{folder}/stderr", os.O_CREAT | os.O_WRONLY), 2)
        exec(fault)
        from tests.jit import small_kernels
        small_kernels.check(), small_kernels.check()
        assert len(small_kernels.formula.signatures) == 1
        assert not jit("cache").is_missing(small_kernels.copy)
        os._exit(0)
    print(os.wait()[1], flush=True)
"""


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """Each fault's exit status and standard error. Its process forks before sbldoa is imported."""
    folder = tmp_path_factory.mktemp("faults")
    command = [sys.executable, "-c", WITH_EACH_FAULT, json.dumps([*FAULTS.values()]), folder]
    statuses = map(int, subprocess.check_output(command).split())
    logs = [(folder / str(index) / "stderr").read_text() for index in range(len(FAULTS))]
    return dict(zip(FAULTS, zip(statuses, logs, strict=True), strict=True))


@pytest.mark.parametrize("fault", FAULTS)
def test_stock_numba_takes_over_with_one_warning(outcomes, fault):
    status, log = outcomes[fault]
    assert status == 0, log
    assert log.count("install an earlier Numba") == 1


def test_an_error_in_a_kernel_is_raised_and_causes_no_fallback():
    @kernel
    def wrong(x):
        return x.missing

    with pytest.raises(Exception, match="Unknown attribute 'missing'"):
        wrong(1)
    assert not fallback.active


def test_bounds_checks_reach_vectors_and_helpers_despite_a_filled_cache(run):
    script = """
import numpy as np, pytest
from tests.jit.small_kernels import BANDS, copy
x, short, long = (np.ones((2, n), "f") for n in (BANDS, BANDS - 1, BANDS + 1))
assert copy(x, 1, x, 1, 1) == 1
"""
    assert not run(script, NUMBA_BOUNDSCHECK="0")
    script += """
for arguments in (
    (x, 2, x, 0, 0), (x, -1, x, 0, 0), (x, 0, x, 2, 0), (x, 0, x, 0, 2),
    (short, 0, x, 0, 0), (x, 0, short, 0, 0), (long, 1, x, 0, 0),
):
    with pytest.raises(IndexError):
        copy(*arguments)
"""
    assert not run(script, NUMBA_BOUNDSCHECK="1")
