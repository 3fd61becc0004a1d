"""The few operations that Numba's Python subset cannot express."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 16  # columns that `row_product` treats as one vector


@intrinsic
def call(context: Any, function: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the C function at an address with three machine words."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [arg.type for arg in args[1:]])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, types.int64), emit


@intrinsic
def magnitude(context: Any, value: Any) -> Any:
    """|value| as an integer of the same order. Its maximum vectorises, and NaN is the largest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        return builder.and_(builder.bitcast(args[0], word), word(2**63 - 1))

    return types.int64(types.float64), emit


@intrinsic
def row_product(context: Any, values: Any, columns: Any, count: Any, dense: Any, out: Any) -> Any:
    """out[:WIDTH] = the sum over k < count of values[k] * dense[columns[k], :]; all addresses."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, index = ir.DoubleType(), ir.IntType(32)
        vector = ir.VectorType(real, WIDTH)
        values, columns, dense, out = (
            builder.inttoptr(args[k], kind.as_pointer())
            for k, kind in ((0, real), (1, index), (3, vector), (4, vector))
        )
        result = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, args[2]) as loop:
            value = builder.load(builder.gep(values, [loop.index]))
            column = builder.load(builder.gep(columns, [loop.index]))
            spread = builder.insert_element(vector(None), value, index(0))
            spread = builder.shuffle_vector(spread, spread, ir.VectorType(index, WIDTH)(None))
            row = builder.load(builder.gep(dense, [column]), align=8)
            product = builder.fmul(spread, row, flags=["contract"])
            builder.store(builder.fadd(builder.load(result), product, flags=["contract"]), result)
        builder.store(builder.load(result), out, align=8)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), emit
