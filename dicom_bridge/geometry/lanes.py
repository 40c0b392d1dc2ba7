"""Four float32 at a time, for kernels. Numba vectorises loops, but not code as short as this.

`array` is a contiguous vector of float32, and nothing checks that `start` to `start + 3` lie in it.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_LANES = ir.VectorType(ir.FloatType(), 4)
_ROW = types.UniTuple(types.float32, 4)
_FUSED = ("contract",)
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers pass no typing context


def _vector(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(_LANES, ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any, Any]:
    row, factor, array, start = arguments
    data = context.make_array(signature.args[2])(context, builder, array).data
    return (
        _vector(builder, [builder.extract_value(row, lane) for lane in range(4)]),
        _vector(builder, [factor] * 4),
        builder.bitcast(builder.gep(data, [start]), _LANES.as_pointer()),
    )


@_intrinsic
def add_lanes(_: Any, row: Any, factor: Any, array: Any, start: Any) -> Any:
    """row + factor * array[start : start + 4]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, factors, address = _operands(context, builder, signature, arguments)
        product = builder.fmul(factors, builder.load(address, align=4, typ=_LANES), flags=_FUSED)
        total = builder.fadd(lanes, product, flags=_FUSED)
        parts = [builder.extract_element(total, ir.IntType(32)(lane)) for lane in range(4)]
        return context.make_tuple(builder, _ROW, parts)

    if array == types.float32[::1]:
        return _ROW(_ROW, types.float32, array, types.intp), generate


@_intrinsic
def add_to_array(_: Any, row: Any, factor: Any, array: Any, start: Any) -> Any:
    """array[start : start + 4] += factor * row"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, factors, address = _operands(context, builder, signature, arguments)
        product = builder.fmul(factors, lanes, flags=_FUSED)
        total = builder.fadd(builder.load(address, align=4, typ=_LANES), product, flags=_FUSED)
        builder.store(total, address, align=4)

    if array == types.float32[::1]:
        return types.void(_ROW, types.float32, array, types.intp), generate
