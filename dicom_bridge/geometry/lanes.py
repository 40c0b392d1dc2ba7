"""One cubic look-up in vectors of four float32, for kernels. Numba vectorises loops, but not code
as short as this, on which most of a solve's time is spent.

The volume is flat, with `row` and `plane` as its strides. Nothing checks that a place has its
neighbours in it.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers pass no typing context
_LANES, _INT = ir.VectorType(ir.FloatType(), 4), ir.IntType(32)
_FUSED = ("contract",)
_ARGUMENTS = (
    *(types.float32[::1], types.intp, types.intp),
    *(types.UniTuple(types.float32, 3), types.boolean),
)
# The four neighbours' weights at t past the second: the factors on t^3, t^2, t and 1
_CATMULL_ROM = (-0.5, 1.5, -1.5, 0.5), (1, -2.5, 2, -0.5), (-0.5, 0, 0.5, 0), (0, 1, 0, 0)
_SPLINE = tuple(
    tuple(factor / 6 for factor in row)
    for row in ((-1, 3, -3, 1), (3, -6, 3, 0), (-3, 0, 3, 0), (1, 4, 1, 0))
)


class _Stencil:
    """Emits the addresses of a place's sixteen rows of four neighbours, and their weights."""

    def __init__(self, context: Any, builder: Any, arguments: Sequence[Any]) -> None:
        self._builder, (flat, row, plane, place, is_spline) = builder, arguments[:5]
        rows = zip(_SPLINE, _CATMULL_ROM, strict=True)
        factors = [builder.select(is_spline, _LANES(list(a)), _LANES(list(b))) for a, b in rows]
        address, self.weights = context.make_array(_ARGUMENTS[0])(context, builder, flat).data, []
        for axis, stride in enumerate((plane, row, row.type(1))):
            coordinate = builder.extract_value(place, axis)
            whole = builder.fptosi(coordinate, row.type)
            address = builder.gep(address, [builder.mul(builder.sub(whole, row.type(1)), stride)])
            t, weights = (
                self.each(builder.fsub(coordinate, builder.sitofp(whole, coordinate.type))),
                factors[0],
            )
            for factor in factors[1:]:
                weights = self.plus(factor, weights, t)
            self.weights.append(weights)
        planes = [builder.gep(address, [builder.mul(plane, row.type(k))]) for k in range(4)]
        self.rows = [
            [
                builder.bitcast(
                    builder.gep(start, [builder.mul(row, row.type(j))]), _LANES.as_pointer()
                )
                for j in range(4)
            ]
            for start in planes
        ]

    def lane(self, vector: Any, lane: int) -> Any:
        """In all four."""
        return self._builder.shuffle_vector(vector, vector, ir.VectorType(_INT, 4)([lane] * 4))

    def each(self, value: Any) -> Any:
        return self.lane(self._builder.insert_element(_LANES(ir.Undefined), value, _INT(0)), 0)

    def plus(self, total: Any, a: Any, b: Any) -> Any:
        """total + a b, where None is zero."""
        product = self._builder.fmul(a, b, flags=_FUSED)
        return product if total is None else self._builder.fadd(total, product, flags=_FUSED)


@_intrinsic
def read(_: Any, flat: Any, row: Any, plane: Any, place: Any, is_spline: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Sequence[Any]) -> Any:
        stencil, total = _Stencil(context, builder, arguments), None
        along_z, along_y, along_x = stencil.weights
        for k, addresses in enumerate(stencil.rows):
            in_plane = None
            for j, address in enumerate(addresses):
                in_plane = stencil.plus(
                    in_plane, stencil.lane(along_y, j), builder.load(address, align=4)
                )
            total = stencil.plus(total, stencil.lane(along_z, k), in_plane)
        total = stencil.plus(None, total, along_x)
        a, b, c, d = (builder.extract_element(total, _INT(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return (types.float32(*_ARGUMENTS), generate) if flat == _ARGUMENTS[0] else None


@_intrinsic
def share_out(
    _: Any, flat: Any, row: Any, plane: Any, place: Any, is_spline: Any, value: Any
) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Sequence[Any]) -> None:
        stencil = _Stencil(context, builder, arguments)
        along_z, along_y, along_x = stencil.weights
        in_row = stencil.plus(None, along_x, stencil.each(arguments[5]))
        for k, addresses in enumerate(stencil.rows):
            in_plane = stencil.plus(None, in_row, stencil.lane(along_z, k))
            for j, address in enumerate(addresses):
                total = stencil.plus(
                    builder.load(address, align=4), stencil.lane(along_y, j), in_plane
                )
                builder.store(total, address, align=4)

    return (types.void(*_ARGUMENTS, types.float32), generate) if flat == _ARGUMENTS[0] else None
