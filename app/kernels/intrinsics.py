"""The few operations that Numba's Python subset cannot express."""

import functools
import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 4  # species that share one pass over a sparse matrix


@intrinsic
def call(context: Any, function: Any, words: Any) -> Any:
    """Call the C function at an address with a tuple of 64-bit integers and addresses."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = [builder.extract_value(args[1], k) for k in range(len(words))]
        kind = ir.FunctionType(ir.VoidType(), [word.type for word in given])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.void(types.int64, words), emit


@intrinsic
def magnitude(context: Any, value: Any) -> Any:
    """|value| as an integer of the same order. Its maximum vectorises, and NaN is the largest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        return builder.and_(builder.bitcast(args[0], word), word(2**63 - 1))

    return types.int64(types.float64), emit


class _Lanes(types.Type):
    """`LANES` doubles in one register. They add, subtract, multiply and divide lane by lane."""


_lanes, _VECTOR = _Lanes("lanes"), ir.VectorType(ir.DoubleType(), LANES)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    index = context.cast(builder, args[1], signature.args[1], types.int64)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])


@intrinsic
def get(context: Any, array: Any, index: Any) -> Any:
    """Group number `index` of a contiguous array of single or double precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_pointer(context, builder, signature, args), align=4)
        return value if value.type == _VECTOR else builder.fpext(value, _VECTOR)

    return (_lanes(array, index), emit) if array.layout == "C" else None


@intrinsic
def put(context: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    fits = array.layout == "C" and array.dtype == types.float64
    return (types.void(array, index, _lanes), emit) if fits else None


@intrinsic
def spread(context: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float64), emit


@intrinsic
def summed(context: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], ir.IntType(32)(k)) for k in range(LANES)]
        return functools.reduce(builder.fadd, parts)

    return types.float64(_lanes), emit


def _arithmetic(operations: tuple[Any, Any], instruction: str) -> None:
    @intrinsic
    def apply(context: Any, a: Any, b: Any) -> Any:
        return _lanes(a, b), lambda context, builder, signature, args: getattr(
            builder, instruction
        )(*args, flags=["contract"])

    for operation in operations:
        overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


_arithmetic((operator.add, operator.iadd), "fadd")
_arithmetic((operator.sub, operator.isub), "fsub")
_arithmetic((operator.mul, operator.imul), "fmul")
_arithmetic((operator.truediv, operator.itruediv), "fdiv")


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line or, if they are many, lie on huge pages.

    NumPy asks for huge pages from 4 MB on. Padding that is never touched takes no memory.
    """
    count = math.prod(shape)
    boundary = 2**18 if count > 2**16 else 8  # in doubles
    raw = np.zeros(count + 2 * boundary)
    start = -raw.ctypes.data // 8 % boundary
    return raw[start : start + count].reshape(shape)
