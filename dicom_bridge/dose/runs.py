"""A *run* is sixteen consecutive float32, which a kernel keeps in the processor's vector registers.

Numba vectorises a loop over an array, but stores its sums at every pass. With runs, the sums of a
product of matrices stay in registers until they are complete. A run is the last axis of an array,
which must be contiguous. Nothing checks an index.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

RUN = 16

_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers pass no typing context
_VECTOR, _INT = ir.VectorType(ir.FloatType(), RUN), ir.IntType(32)
_FUSED = ("contract",)


class _RunType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="run")


@register_model(_RunType)
class _RunModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_RUN = _RunType()


def _address(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    """Of the run that the first two arguments name: an array, and an index on its other axes."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    index = [context.cast(builder, value, its_type, types.intp) for value, its_type in given]
    index.append(context.get_constant(types.intp, 0))
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _holds_runs(array: Any, index: Any) -> bool:
    return bool(array.dtype == types.float32 and array.ndim == len(index) + 1)


def _lanes(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(lanes))(list(lanes)))


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_RUN(array, index), generate) if _holds_runs(array, index) else None


@_intrinsic
def store(_: Any, array: Any, index: Any, run: Any) -> Any:
    """array[index] = run"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (types.void(array, index, _RUN), generate) if _holds_runs(array, index) else None


@_intrinsic
def filled(_: Any, value: Any) -> Any:
    """A run that has this value in every place."""

    def generate(context: Any, builder: Any, _: Any, arguments: Sequence[Any]) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _INT(0))
        return _lanes(builder, first, [0] * RUN)

    return _RUN(types.float32), generate


@_intrinsic
def plus_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b, place by place."""

    def generate(context: Any, builder: Any, _: Any, arguments: Sequence[Any]) -> Any:
        product = builder.fmul(arguments[1], arguments[2], flags=_FUSED)
        return builder.fadd(arguments[0], product, flags=_FUSED)

    return _RUN(_RUN, _RUN, _RUN), generate


def _lower(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _higher(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _place_by_place(instruction: Callable[..., Any]) -> Callable[..., Any]:
    """An operation on two runs that gives a run."""

    def operation(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Sequence[Any]) -> Any:
            return instruction(builder, *arguments)

        return _RUN(_RUN, _RUN), generate

    return _intrinsic(operation)


def _across_places(instruction: Callable[..., Any]) -> Callable[..., Any]:
    """An operation that reduces a run to one number."""

    def operation(_: Any, run: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Sequence[Any]) -> Any:
            vector = arguments[0]
            while half := vector.type.count // 2:
                halves = (_lanes(builder, vector, range(k, k + half)) for k in (0, half))
                vector = instruction(builder, *halves)
            return builder.extract_element(vector, _INT(0))

        return types.float32(_RUN), generate

    return _intrinsic(operation)


minus = _place_by_place(ir.IRBuilder.fsub)
times = _place_by_place(ir.IRBuilder.fmul)
divided = _place_by_place(ir.IRBuilder.fdiv)
lower = _place_by_place(_lower)
higher = _place_by_place(_higher)
summed = _across_places(ir.IRBuilder.fadd)
lowest = _across_places(_lower)
highest = _across_places(_higher)
