"""Numba dispatchers that use our cache and compiler patches. They rest on Numba's private parts.

A dispatcher holds a function's compiled versions, one for each tuple of argument types.
"""

from functools import cached_property
from typing import Any

import numba
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

from sbldoa.jit import compiler_patches, fallback, hooks, linking
from sbldoa.jit.cache import KernelCache


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """A kernel as other kernels call it, without the wrapper for Python that is slow to compile."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Compile one version for all values of a constant integer or flag, not one for each."""
        return super().get_call_template(tuple(map(unliteral, args)), kws)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. Its cached code includes that of the kernels that it calls."""

    def __init__(
        self, function: Any, options: dict[str, Any], counts_references: bool, is_linked: bool
    ) -> None:
        entry_options = options | {"no_cfunc_wrapper": True}
        callee_options = entry_options | {"no_cpython_wrapper": True}
        if not counts_references:
            callee_options["_nrt"] = False
        self.counts_references, self._options = counts_references, options
        self._callee = _Callee(function, targetoptions=callee_options)
        self._linked_type = linking.function_type(function) if is_linked else None
        super().__init__(function, targetoptions=entry_options)
        self._cache = KernelCache(function)

    @cached_property
    def _stock(self) -> Any:
        return fallback.stock_dispatcher(self.py_func, self._options)

    @property
    def _numba_type_(self) -> Any:
        """Numba reads this to find what to compile where another kernel calls this one."""
        if not compiler_patches.are_applied():
            return numba.typeof(self._stock)
        return self._linked_type or numba.typeof(self._callee)

    def compile(self, signature: Any) -> Any:
        failure = None
        if not fallback.active:
            try:
                if hooks.fill_cache and not self._cache.holds(signature, self.targetctx.codegen()):
                    hooks.fill_cache(self.py_func, signature)
                with compiler_patches.applied(self.targetctx):
                    return super().compile(signature)
            except Exception as error:
                if compiler_patches.are_applied():  # This kernel is linked, so its caller decides.
                    raise
                failure = error
        # An error in the kernel itself is raised again here, and does not cause a fallback.
        entry_point = self._stock.compile(signature)
        if failure:
            fallback.activate(failure)
        for types, result in list(self._stock.overloads.items()):
            if types not in self.overloads:
                super().add_overload(result)
        return entry_point

    def add_overload(self, result: Any) -> None:
        """Refuse a result without machine code, since calling it would crash the process."""
        if not result.library.get_pointer_to_function(result.fndesc.llvm_cpython_wrapper_name):
            raise RuntimeError("No machine code was generated for a kernel.")
        super().add_overload(result)
