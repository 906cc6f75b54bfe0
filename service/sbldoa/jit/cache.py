"""The disk cache of compiled kernels: one file with a checksum for each version of a kernel.

Numba's own cache raises at a damaged file, ignores a folder that it cannot write, and misses a
change to a kernel or a constant in another file. Here a damaged or outdated file is compiled again.
A file's name is "<module>.<function>-<digest of the build>-<digest of the argument types>".
"""

import contextlib
import os
import pickle
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sbldoa.errors import InputError
from sbldoa.files import drafted
from sbldoa.jit import fallback
from sbldoa.jit.cache_key import build_digest, types_digest

with fallback.on_error():
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys
    from numba.core.serialize import dumps

    from sbldoa.jit.linking import links_of

# Files of other builds are kept this long, since another installation may share the folder.
_RETENTION_S = 7 * 86_400
# By name: the files that no folder would take. One process can hand them to another.
unsaved: dict[str, bytes] = {}


def folders() -> list[Path]:
    """Return the cache's folders. All are read, and the first that allows it is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        preferred = Path(chosen) / "sbldoa"
    else:
        preferred = Path(__file__).parent / "__pycache__" / "compiled"
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return [preferred, Path(home or os.path.expanduser("~/.cache")) / "sbldoa"]


def is_missing(kernel: Any) -> bool:
    """Return whether this build of a kernel is missing from the cache, and could be saved there."""
    if fallback.active or not hasattr(kernel, "py_func"):  # Nothing is cached, or compiled at all.
        return False
    with fallback.on_error():
        prefix = KernelCache(kernel.py_func).prefix(kernel.targetctx.codegen())
        if not any(any(folder.glob(f"{prefix}*")) for folder in folders()):
            return can_save()
    return False


def can_save() -> bool:
    return any(map(_can_be_written, folders()))


def _can_be_written(folder: Path) -> bool:
    return os.access(next(p for p in (folder, *folder.parents) if os.path.exists(p)), os.W_OK)


class KernelCache:
    """Replaces the cache of a Numba dispatcher, which calls `load_overload` and `save_overload`."""

    cache_path = None  # A dispatcher's `stats` reads this.

    def __init__(self, function: Any) -> None:
        self._function, self._stem = function, f"{function.__module__}.{function.__name__}"

    def prefix(self, codegen: Any) -> str:
        """Return how the names of this build's files begin."""
        return f"{self._stem}-{build_digest(self._function, codegen)}-"

    def _name(self, signature: Any, codegen: Any) -> str:
        return self.prefix(codegen) + types_digest(getattr(signature, "args", signature))

    def _intact_copies(self, signature: Any, codegen: Any) -> Iterator[bytes]:
        name = self._name(signature, codegen)
        if name in unsaved:
            yield unsaved[name]
        for folder in folders():
            try:
                data = (folder / name).read_bytes()
            except OSError:
                continue
            if data[4:] and data[:4] == zlib.crc32(data[4:]).to_bytes(4):
                yield data[4:]

    def holds(self, signature: Any, codegen: Any) -> bool:
        return any(self._intact_copies(signature, codegen))

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Only the runtime is set up. Refreshing the whole context would make slow imports.
        rtsys.initialize(context)
        for data in self._intact_copies(signature, context.codegen()):
            try:
                state = pickle.loads(data)
            except (ImportError, AttributeError):  # It names a class that has moved.
                continue
            if state:
                links, reduced = state
                for link in links:
                    link.load()
                return CompileResult._rebuild(context, *reduced)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # The code holds addresses in this process.
            return
        name = self._name(signature, result.codegen)
        data = dumps((links_of(result.library), result._reduce()))
        prefix, expiry_s = self.prefix(result.codegen), time.time() - _RETENTION_S
        for folder in folders():
            with contextlib.suppress(OSError, InputError):
                folder.mkdir(parents=True, exist_ok=True)
                for old in folder.glob(f"{self._stem}-*"):
                    if not old.name.startswith(prefix) and old.stat().st_mtime < expiry_s:
                        old.unlink()
                with drafted(folder / name) as draft:
                    draft.write_bytes(zlib.crc32(data).to_bytes(4) + data)
                return
        unsaved[name] = data
