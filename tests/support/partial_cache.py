"""A copy of the kernels' cache that lacks some, so that a process has to compile just those."""

from pathlib import Path

from sbldoa.jit import cache


def cache_without(folder, *modules):
    """Link the files into `folder`, and return the variables that make it a process's cache."""
    (copy := Path(folder, "sbldoa")).mkdir(parents=True)
    left_out = tuple(f"sbldoa.{module}." for module in modules)
    for path in (path for own in cache.folders() for path in own.glob("sbldoa.*")):
        if not (path.name.startswith(left_out) or (copy / path.name).exists()):
            (copy / path.name).symlink_to(path)
    return dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], str(folder))
