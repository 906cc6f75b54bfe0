"""How the command and the server take part in compilation. A library call leaves these empty.

This module does not import Numba, so setting a hook costs no time.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

# Each gets a function when Numba starts to compile it (False), and when it has ended (True).
# That includes the functions that a kernel calls, and excludes loading from the cache.
observers: list[Callable[[FunctionType, bool], None]] = []

# It gets a kernel's function and argument types that the cache lacks, and may have another process
# put them there. It runs outside Numba's lock. What is still missing then is compiled as usual.
fill_cache: Callable[[FunctionType, Any], None] | None = None
