"""Straight-line vector code for Numba kernels, written as plain Python.

The filter's matrices are too small for automatic vectorisation, and loops over them cost more than the
arithmetic. A function marked `@traced` runs once, at compile time, on stand-ins for its arguments: its
Python loops unroll, and its arithmetic on rows becomes whatever vector instructions the CPU has.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

WIDTH = 16
_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
# Subtracting a double's bits from this gives its reciprocal to 5%.
_RECIPROCAL_BITS = 0x7FDE623822FC16E6


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """Zeros whose rows do not straddle cache lines."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


class Value:
    """A number or a row of numbers in the code being built."""

    def __init__(self, builder: Any, code: Any) -> None:
        self._builder, self.code = builder, code

    def _apply(self, operation: str, left: "Value | float", right: "Value | float") -> "Value":
        codes = [each.code if isinstance(each, Value) else _DOUBLE(each) for each in (left, right)]
        for row, other in (0, 1), (1, 0):
            if codes[other].type == _DOUBLE != codes[row].type:
                first = self._builder.insert_element(codes[row].type(None), codes[other], _INT32(0))
                codes[other] = self._shuffle(first, first, [0] * first.type.count).code
        return Value(self._builder, getattr(self._builder, operation)(*codes, flags=("contract",)))

    def _shuffle(self, first: Any, second: Any, picks: list[int]) -> "Value":
        return Value(
            self._builder,
            self._builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(picks))(picks)),
        )

    def __add__(self, other: "Value | float") -> "Value":
        return self._apply("fadd", self, other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._apply("fsub", self, other)

    def __rsub__(self, other: float) -> "Value":
        return self._apply("fsub", other, self)

    def __mul__(self, other: "Value | float") -> "Value":
        return self._apply("fmul", self, other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self._apply("fdiv", self, other)

    def __getitem__(self, column: int) -> "Value":
        return Value(self._builder, self._builder.extract_element(self.code, _INT32(column)))

    def squared_over(self, positive: "Value") -> "Value":
        """self² / positive for rows, to 1e-5 by Newton's method, which is quicker than division."""
        bits = ir.VectorType(_INT64, self.code.type.count)
        rough = self._builder.sub(
            bits([_RECIPROCAL_BITS] * bits.count), self._builder.bitcast(positive.code, bits)
        )
        inverse = Value(self._builder, self._builder.bitcast(rough, self.code.type))
        inverse = inverse * (2 - positive * inverse)
        return self * self * inverse * (2 - positive * inverse)

    def maximum(self, other: "Value") -> "Value":
        above = self._builder.fcmp_ordered(">", self.code, other.code)
        return Value(self._builder, self._builder.select(above, self.code, other.code))

    def largest(self) -> "Value":
        name = f"llvm.vector.reduce.fmax.v{self.code.type.count}f64"
        reduce = cgutils.get_or_insert_function(
            self._builder.module, ir.FunctionType(_DOUBLE, [self.code.type]), name
        )
        return Value(self._builder, self._builder.call(reduce, [self.code], fastmath=("nnan", "nsz")))


def transpose(rows: Sequence[Value]) -> list[Value]:
    """The first columns of some rows, as many as there are rows, by swapping ever smaller blocks."""
    width, any_row = rows[0].code.type.count, rows[0]
    codes = [row.code for row in rows] + [any_row.code.type(None)] * (width - len(rows))
    size = width // 2
    while size:
        low = [column + width - size if column & size else column for column in range(width)]
        high = [pick + size for pick in low]
        codes = [
            any_row._shuffle(codes[i & ~size], codes[i | size], high if i & size else low).code
            for i in range(width)
        ]
        size //= 2
    return [Value(any_row._builder, code) for code in codes[: len(rows)]]


class Rows:
    """Memory in rows of 16 doubles: `rows[i]` is a row, and `rows[i, j]` a number. Nothing is checked."""

    def __init__(self, builder: Any, pointer: Any, width: int = WIDTH) -> None:
        self._builder, self._pointer, self._width = builder, pointer, width

    def from_row(self, row: Value | int, times: int = 1, *, width: int = WIDTH) -> "Rows":
        """The rows from `row` × `times` on, cut to their first `width` columns."""
        offset = self._builder.mul(row.code if isinstance(row, Value) else _INT64(row), _INT64(times * WIDTH))
        return Rows(self._builder, self._builder.gep(self._pointer, [offset]), width)

    def half_with(self, column: Value) -> "Rows":
        """Only that half of each row which holds `column`. Stores cost more than arithmetic does."""
        offset = self._builder.and_(column.code, _INT64(WIDTH // 2))
        return Rows(self._builder, self._builder.gep(self._pointer, [offset]), WIDTH // 2)

    def _address(self, index: int | tuple[int, int]) -> Any:
        row, column = index if isinstance(index, tuple) else (index, 0)
        address = self._builder.gep(self._pointer, [_INT64(row * WIDTH + column)])
        if isinstance(index, tuple):
            return address
        return self._builder.bitcast(address, ir.VectorType(_DOUBLE, self._width).as_pointer())

    def __getitem__(self, index: int | tuple[int, int]) -> Value:
        return Value(self._builder, self._builder.load(self._address(index), align=8))

    def __setitem__(self, index: int | tuple[int, int], value: Value) -> None:
        self._builder.store(value.code, self._address(index), align=8)


def traced(sizes: Sequence[int] = ()) -> Callable[[Callable[..., Value | None]], Any]:
    """Make a function callable from Numba. Arrays arrive as `Rows` and numbers as `Value`s.

    With `sizes`, the first argument arrives as a plain int: one version is built for each of those values.
    The function returns one number, or None for zero.
    """

    def decorate(function: Callable[..., Value | None]) -> Any:
        def build(context: Any, builder: Any, signature: Any, codes: Any) -> Any:
            arguments = [
                Rows(builder, context.make_array(kind)(context, builder, code).data)
                if isinstance(kind, types.Array)
                else Value(builder, code)
                for kind, code in zip(signature.args, codes, strict=True)
            ]
            result = cgutils.alloca_once_value(builder, _DOUBLE(0))
            end = builder.append_basic_block("end")
            switch = builder.switch(codes[0] if sizes else _INT64(0), end)
            for size in sizes or [0]:
                case = builder.append_basic_block(f"size{size}")
                switch.add_case(size, case)
                builder.position_at_end(case)
                value = function(size, *arguments[1:]) if sizes else function(*arguments)
                if value is not None:
                    builder.store(value.code, result)
                builder.branch(end)
            builder.position_at_end(end)
            return builder.load(result)

        def declare(_: Any, *kinds: Any) -> Any:
            return types.float64(
                *(types.int64 if isinstance(kind, types.Integer) else kind for kind in kinds)
            ), build

        # Numba reads the number of arguments from the signature.
        parameters = ["_", *inspect.signature(function).parameters]
        vars(declare)["__signature__"] = inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in parameters]
        )
        declare.__name__ = function.__name__
        return intrinsic(declare)

    return decorate
