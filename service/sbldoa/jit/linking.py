"""Calls from one kernel into the machine code of another. They rest on Numba's private parts.

Numba copies a called function into each caller, and compiles it again there. Here the caller only
names a symbol, as between two shared libraries, so both are compiled and cached on their own.
"""

import importlib
from typing import Any, NamedTuple

from llvmlite import binding
from numba.core import cgutils, types
from numba.core.types.misc import VarArg, unliteral
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from sbldoa.jit.cache_key import types_digest


class Link(NamedTuple):
    """One version of a linked kernel, which must be loaded before any of its callers."""

    module: str
    name: str
    arguments: tuple[Any, ...]

    @property
    def symbol(self) -> str:
        """Numba's own name for the code differs from one process to the next."""
        return f"{self.module}.{self.name}.{types_digest(self.arguments)}"

    def load(self) -> Any:
        """Compile the kernel or load it from the cache, and define the symbol. Returns its type."""
        kernel = getattr(importlib.import_module(self.module), self.name)
        if self.arguments not in kernel.overloads:
            kernel.compile(self.arguments)
        result = kernel.overloads[self.arguments]
        if not (address := result.library.get_pointer_to_function(result.fndesc.llvm_func_name)):
            raise RuntimeError("No machine code was generated for a kernel.")
        binding.add_symbol(self.symbol, address)
        _LOADED[self.symbol] = self
        return result.signature.return_type


_LOADED: dict[str, Link] = {}


def links_of(library: Any) -> list[Link]:
    """Return the linked kernels that newly compiled code calls."""
    return [_LOADED[f.name] for f in library._final_module.functions if f.name in _LOADED]


def function_type(function: Any) -> Any:
    """Return the Numba type of a linked kernel, which must be a global of its module."""

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, args: Any, kws: Any) -> Any:
            link = Link(function.__module__, function.__name__, tuple(map(unliteral, args)))
            return signature(link.load(), *link.arguments)

    @lower_builtin(function, VarArg(types.Any))  # type: ignore[untyped-decorator]
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        symbol = Link(function.__module__, function.__name__, call.args).symbol
        convention, kinds = context.call_conv, (call.return_type, call.args)
        kind = convention.get_function_type(*kinds)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        status, result = convention.call_function(builder, callee, *kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.Function(Typing)
