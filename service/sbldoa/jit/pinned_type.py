"""A pinned tuple's Numba type and its layout in memory. They rest on Numba's private parts."""

import struct
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox

_FORMATS = {bool: "?", int: "q", float: "d", np.int64: "q", np.float64: "d", np.float32: "f"}
_ARRAY_FIELDS = "meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"
_TYPES: dict[tuple[Any, ...], Any] = {}  # Numba takes far longer to find a type than `_flatten`.


class _PinnedType(types.Type):
    """A pointer to a named tuple. `fields` and `types` are for the cache's key."""

    def __init__(self, target: Any) -> None:
        super().__init__(f"Pinned[{target.instance_class.__name__}]")
        self.target, self.fields, self.types = target, target.fields, target.types

    @property
    def key(self) -> Any:
        return self.target


class Pinned:
    """A named tuple, and a copy of it as compiled code lays it out. It keeps the arrays alive."""

    def __init__(self, value: Any) -> None:
        formats: list[str] = []
        numbers: list[Any] = []
        key = _flatten(value, formats, numbers)
        self._copy = np.frombuffer(struct.pack("".join(formats), *numbers), np.uint8).copy()
        if key not in _TYPES:
            _check_layout(target := numba.typeof(value), len(self._copy))
            _TYPES[key] = _PinnedType(target)
        self._address, self._numba_type_ = self._copy.ctypes.data, _TYPES[key]
        vars(self).update(value._asdict())
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has other arrays, so it needs their addresses."""
        return Pinned, (self._value,)


def _flatten(value: Any, formats: list[str], numbers: list[Any]) -> tuple[Any, ...]:
    """Append the value's fields in `struct`'s terms, and return a key for its type.

    An array gets no reference count. Each tuple must hold something eight bytes wide.
    """
    if isinstance(value, tuple):
        formats.append("0q")
        members = [_flatten(member, formats, numbers) for member in value]
        formats.append("0q")
        return type(value), *members
    if isinstance(value, np.ndarray):
        formats.append(f"PPnnP{2 * value.ndim}n")
        numbers += 0, id(value), value.size, value.itemsize, value.ctypes.data
        numbers += *value.shape, *value.strides
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    formats.append(_FORMATS[type(value)])
    numbers.append(value)
    return (type(value),)


def _check_layout(target: Any, n_bytes: int) -> None:
    """Raise unless Numba lays the tuple out as `_flatten` does. Else a kernel would crash."""
    context = cpu_target.target_context
    array_fields = context.data_model_manager[types.float64[:]]._fields
    size = context.get_abi_sizeof(context.get_data_type(target))
    if (array_fields, size) != (_ARRAY_FIELDS, n_bytes):
        raise RuntimeError("A tuple is laid out differently in memory.")


register_model(_PinnedType)(models.OpaqueModel)


@unbox(_PinnedType)  # type: ignore[untyped-decorator]
def _unbox(kind: Any, pinned: Any, unboxing: Any) -> Any:
    address = unboxing.pyapi.object_getattr_string(pinned, "_address")
    pointer = unboxing.pyapi.long_as_voidptr(address)
    unboxing.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _PinnedType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return kind.types[kind.fields.index(name)] if name in kind.fields else None


@lower_getattr_generic(_PinnedType)  # type: ignore[untyped-decorator]
def _load(context: Any, builder: Any, kind: Any, pointer: Any, name: str) -> Any:
    index = kind.fields.index(name)
    typed = builder.bitcast(pointer, context.get_data_type(kind.target).as_pointer())
    member = cgutils.gep_inbounds(builder, typed, 0, index)
    return context.unpack_value(builder, kind.types[index], member)
