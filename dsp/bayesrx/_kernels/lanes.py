"""Eight float64 values as one, for rows too short for the compiler to vectorise by itself.

The functions at the end exist only inside kernels, where +, − and * work lane by lane.
LLVM splits the vector on a processor whose registers are narrower.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from bayesrx._arrays import Floats

WIDTH = 8
Lanes: TypeAlias = Any
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)

_Lanes: Any = type("_Lanes", (types.Type,), {"__module__": __name__})
_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned(*shape: int) -> Floats:
    """Zeros that begin on a cache line. A vector that straddles two is slow to read back."""
    size = math.prod(shape)
    room = np.zeros(size + WIDTH)
    start = -room.ctypes.data // room.itemsize % WIDTH
    return room[start : start + size].reshape(shape)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    if context.enable_boundscheck:  # as for plain indexing, under NUMBA_BOUNDSCHECK=1
        for index in (arguments[1], builder.add(arguments[1], arguments[1].type(WIDTH - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _is_plain(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


def _load(_: Any, array: Any, at: Any) -> Any:
    """The eight values from flat index `at` of a contiguous array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_LANES(array, types.intp), build) if _is_plain(array) else None


def _store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return (types.void(array, types.intp, _LANES), build) if _is_plain(array) else None


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _splat(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], _INDEX(0))
        return _shuffle(builder, first, [0] * WIDTH)

    return _LANES(types.float64), build


def _total(_: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        for apart in (4, 2, 1):
            sums = builder.fadd(sums, _shuffle(builder, sums, [n ^ apart for n in range(WIDTH)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(_LANES), build


def _below(_: Any, lanes: Any, limit: Any) -> Any:
    """An integer whose bit n says whether lane n is under the same lane of `limit`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(WIDTH))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_LANES, _LANES), build


def _lowest_bit(_: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), build


def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c for floats, rounded once where the processor can, in vectors and out of them."""
    kind = types.float32 if a == b == c == types.float32 else types.float64

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = arguments[0].type
        shape = ir.FunctionType(number, [number] * 3)
        fused = builder.module.declare_intrinsic("llvm.fmuladd", [number], shape)
        return builder.call(fused, arguments)

    return kind(kind, kind, kind), build


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])

    apply = intrinsic(lambda _, a, b: (_LANES(_LANES, _LANES), build))
    overload(operation, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None
    )


for _operation, _instruction in {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
}.items():
    _define(_operation, _instruction)

load: Callable[[Any, int], Any] = intrinsic(_load)
store: Callable[[Any, int, Any], None] = intrinsic(_store)
splat: Callable[[float], Any] = intrinsic(_splat)
below: Callable[[Any, Any], int] = intrinsic(_below)
lowest_bit: Callable[[int], int] = intrinsic(_lowest_bit)
fma: Callable[[Any, Any, Any], float] = intrinsic(_fma)
total: Callable[[Any], float] = intrinsic(_total)
