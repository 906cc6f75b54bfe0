"""Numba types and LLVM code for the SIMD vectors of `simd`. They rest on Numba's private parts."""

import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_constant
from numba.core.types.containers import BaseTuple
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model, typeof_impl

WIDTH = 16  # LLVM splits the vector where the processor's registers are narrower.
_FLOAT, _INT32, _INTP = ir.FloatType(), ir.IntType(32), cgutils.intp_t
_LLVM_VECTOR = ir.VectorType(_FLOAT, WIDTH)
_FAST_MATH = ("reassoc", "contract", "arcp", "nsz")


class _Group(int):
    """The first of WIDTH consecutive bands."""

    n_bands: int


class _GroupType(types.Type):
    """The type of the loop variable `f`. It carries the number of bands."""

    def __init__(self, n_bands: int) -> None:
        super().__init__(f"Group[{n_bands}]")
        self.n_bands = n_bands


class _VectorType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        """A variable that holds a number and later a vector, as a sum does, is a vector."""
        return self if isinstance(other, types.Number) else None


class _IndexType(types.Type):
    """An index that ends with a group. Its own type keeps Numba's tuple indexing from matching."""

    def __init__(self, index: Any) -> None:
        super().__init__(f"VectorIndex[{index}]")
        self.index = index


_VECTOR = _VectorType("Vector")


def groups(n_bands: int) -> tuple[int, ...]:
    """Return the values of the loop variable. `n_bands` is a multiple of WIDTH."""
    values = tuple(_Group(start) for start in range(0, n_bands, WIDTH))
    for value in values:
        value.n_bands = n_bands
    return values


typeof_impl.register(_Group)(lambda group, _: _GroupType(group.n_bands))


# In LLVM a group is an integer, and an index is the tuple or group that it was made from.
register_model(_GroupType)(partial(models.PrimitiveModel, be_type=_INTP))
register_model(_VectorType)(partial(models.PrimitiveModel, be_type=_LLVM_VECTOR))
register_model(_IndexType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, manager[kind.index].get_value_type())
)
lower_constant(_GroupType)(lambda context, builder, kind, value: _INTP(int(value)))
lower_cast(types.Any, _IndexType)(lambda context, builder, source, target, value: value)


@lower_cast(types.Number, _VectorType)  # type: ignore[untyped-decorator]
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    value = context.cast(builder, value, source, types.float32)
    first = builder.insert_element(_LLVM_VECTOR(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))


@infer_global(operator.getitem)
@infer_global(operator.setitem)
class _Indexing(AbstractTemplate):  # type: ignore[misc]
    """Types `array[..., f]` and assignments to it."""

    def generic(self, args: Any, kws: Any) -> Any:
        array, index, *value = args
        index = index.index if isinstance(index, _IndexType) else index
        parts = tuple(index) if isinstance(index, BaseTuple) else (index,)
        if not (parts and isinstance(parts[-1], _GroupType)):
            return None
        if (array.dtype, array.ndim, array.layout) != (types.float32, len(parts), "C"):
            return None
        if value:
            return signature(types.none, array, _IndexType(index), _VECTOR)
        return signature(_VECTOR, array, _IndexType(index))


def _address(context: Any, builder: Any, call: Any, values: Any) -> Any:
    """Return a pointer to the vector `array[index]`."""
    (array_type, index_type), (array, index) = call.args[:2], values[:2]
    model = context.data_model_manager[array_type]
    shape = cgutils.unpack_tuple(builder, model.get(builder, array, "shape"))
    if isinstance(index_type.index, BaseTuple):
        parts, n_bands = cgutils.unpack_tuple(builder, index), _INTP(index_type.index[-1].n_bands)
    else:
        parts, n_bands = [index], shape[0]
    parts = [part if part.type == _INTP else builder.zext(part, _INTP) for part in parts]
    if context.enable_boundscheck:
        last_elements = [*parts[:-1], builder.add(parts[-1], _INTP(WIDTH - 1))]
        for element, size in zip(last_elements, shape, strict=True):
            cgutils.do_boundscheck(context, builder, element, size)
        if len(parts) > 1:
            with builder.if_then(builder.icmp_signed("!=", shape[-1], n_bands)):
                message = "a SIMD array's last axis must be as long as its loop"
                context.call_conv.return_user_exc(builder, IndexError, (message,))
    # A constant length of the last axis lets LLVM fold the offsets.
    offset = parts[0]
    for part, size in zip(parts[1:], [*shape[:-1], n_bands][1:], strict=True):
        offset = builder.add(builder.mul(offset, size), part)
    start = builder.gep(model.get(builder, array, "data"), [offset], inbounds=True)
    return builder.bitcast(start, _LLVM_VECTOR.as_pointer())


@lower_builtin(operator.getitem, types.Array, _IndexType)  # type: ignore[untyped-decorator]
def _load(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, call, values), align=4)


@lower_builtin(operator.setitem, types.Array, _IndexType, _VectorType)  # type: ignore[untyped-decorator]
def _store(context: Any, builder: Any, call: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, call, values), align=4)
    return context.get_dummy_value()


def _call(builder: Any, intrinsic: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    name = f"llvm.{intrinsic}.v{WIDTH}f32"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, values, fastmath=_FAST_MATH)


# By a function's name: its number of operands, and what emits its code with the IR builder `b`.
_OPERATIONS: dict[str, tuple[int, Any]] = {
    "add": (2, lambda b, x, y: b.fadd(x, y, flags=_FAST_MATH)),
    "sub": (2, lambda b, x, y: b.fsub(x, y, flags=_FAST_MATH)),
    "mul": (2, lambda b, x, y: b.fmul(x, y, flags=_FAST_MATH)),
    "truediv": (2, lambda b, x, y: b.fdiv(x, y, flags=_FAST_MATH)),
    "neg": (1, lambda b, x: b.fsub(_LLVM_VECTOR(None), x, flags=_FAST_MATH)),
    "maximum": (2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y)),
    "minimum": (2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y)),
    "sqrt": (1, lambda b, x: _call(b, "sqrt", _LLVM_VECTOR, x)),
    "floor": (1, lambda b, x: _call(b, "floor", _LLVM_VECTOR, x)),
    "reduce_sum": (1, lambda b, x: _call(b, "vector.reduce.fadd", _FLOAT, _FLOAT(0), x)),
}


def implement(function: Any) -> None:
    """Let kernels call `function` with vectors. Any number among its operands is broadcast."""
    name = function.__name__.removeprefix("i")  # `iadd` is `add`, since vectors are immutable.
    n_operands, emit = _OPERATIONS[name]
    result = types.float32 if name == "reduce_sum" else _VECTOR

    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, args: Any, kws: Any) -> Any:
            return signature(result, *[_VECTOR] * n_operands) if _VECTOR in args else None

    infer_global(function)(Typing)
    lower = lower_builtin(function, *[_VectorType] * n_operands)
    lower(lambda context, builder, call, values: emit(builder, *values))


for _name in "add", "sub", "mul", "truediv", "iadd", "isub", "imul", "itruediv", "neg":
    implement(getattr(operator, _name))
