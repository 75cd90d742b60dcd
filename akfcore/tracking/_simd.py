"""A row of 16 doubles as a Numba value, which LLVM maps to whatever vector registers the CPU has.

The filter's matrices are too small for automatic vectorisation, and their size is known only at run
time. With explicit rows, one compiled kernel serves every filter order. Indices are not checked.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _RowType(types.Type):
    pass


@register_model(_RowType)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _VECTOR)


_ROW = _RowType("Row16")


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """Zeros whose rows do not straddle cache lines."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


def _row_pointer(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [builder.mul(row, row.type(WIDTH))])


def _as_row(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """array[row], of a contiguous array with 16 columns."""

    def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
        pointer = _row_pointer(context, builder, array, *args)
        return builder.load(builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)

    return _ROW(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """array[row] = value, which is a row or a number."""

    def build(context: Any, builder: Any, __: Any, args: Any) -> None:
        pointer = _row_pointer(context, builder, array, *args[:2])
        builder.store(_as_row(builder, args[2]), builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.intp, value), build


@intrinsic
def pick(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column], without the test for a negative index."""

    def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.load(builder.gep(_row_pointer(context, builder, array, *args[:2]), [args[2]]))

    return types.float64(array, types.intp, types.intp), build


@intrinsic
def largest(_: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
        signature = ir.FunctionType(ir.DoubleType(), [_VECTOR])
        reduce = cgutils.get_or_insert_function(
            builder.module, signature, f"llvm.vector.reduce.fmax.v{WIDTH}f64"
        )
        return builder.call(reduce, args, fastmath=("nnan", "nsz"))

    return types.float64(_ROW), build


def _define_arithmetic(function: Any, instruction: str) -> None:
    operands = [(_ROW, _ROW), (types.float64, _ROW), (_ROW, types.float64)]

    @type_callable(function)
    def typing(_: Any) -> Any:
        return lambda left, right: _ROW if (left, right) in operands else None

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_as_row(builder, arg) for arg in args), flags=("contract",))

    for pair in operands:
        lower_builtin(function, *pair)(build)


for _functions, _instruction in [
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul,), "fmul"),
    ((operator.truediv,), "fdiv"),
]:
    for _function in _functions:
        _define_arithmetic(_function, _instruction)
