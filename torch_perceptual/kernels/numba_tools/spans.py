"""Pointers for the CPU kernels. Slices of arrays take Numba several times as long to compile.

A kernel's argument or field that is annotated `Floats` or `Doubles` is a flat NumPy array outside, and a span
inside. `span[k]` is an element, also for a negative `k`. `span + k` starts `k` elements later. The span of an
empty array is false. With `NUMBA_BOUNDSCHECK=1`, every access is checked against the array.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable, unbox

intrinsic: Callable[[Any], Any] = extending.intrinsic  # its first argument is not the caller's

Floats: TypeAlias = Annotated[Any, types.float32]
Doubles: TypeAlias = Annotated[Any, types.float64]
NO_FLOATS = np.empty(0, np.float32)

_WORD = ir.IntType(64)


def floats(array: Any) -> Floats:
    return NO_FLOATS if array is None else array.ravel()


def empty(count: int) -> Floats:
    """Return room that starts at a line of the cache, so that fewer vectors lie across two."""
    if count < 2**16:  # finding the address would cost more than it gains
        return np.empty(count, np.float32)
    room = np.empty(count + 15, np.float32)
    first = -room.__array_interface__["data"][0] // 4 % 16
    return room[first : first + count]


class Span(types.Type):
    def __init__(self, element: Any) -> None:
        super().__init__(f"span({element})")
        self.element = element


@register_model(Span)
class _Model(models.PrimitiveModel):
    """The pointer, its place in the array and the array's length. Unchecked code drops the last two."""

    def __init__(self, manager: Any, kind: Span) -> None:
        pointer = manager.lookup(kind.element).get_data_type().as_pointer()
        super().__init__(manager, kind, ir.LiteralStructType([pointer, _WORD, _WORD]))


def _of_array(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    return cgutils.make_anonymous_struct(builder, [view.data, _WORD(0), view.nitems])


@unbox(Span)
def _unbox(kind: Span, given: Any, unboxer: Any) -> Any:
    as_array = types.Array(kind.element, 1, "C")
    array = unboxer.unbox(as_array, given)
    return NativeValue(_of_array(unboxer.context, unboxer.builder, as_array, array.value), array.is_error)


@intrinsic
def span(_: Any, array: Any) -> Any:
    """Return the span of a constant table."""
    return Span(array.dtype)(array), lambda context, builder, _, values: _of_array(
        context, builder, array, *values
    )


def address(context: Any, builder: Any, value: Any, index: Any, count: Any = None) -> Any:
    if context.enable_boundscheck:
        first, length = builder.add(builder.extract_value(value, 1), index), builder.extract_value(value, 2)
        for place in (first, first if count is None else builder.add(first, builder.sub(count, _WORD(1)))):
            cgutils.do_boundscheck(context, builder, place, length)
    return builder.gep(builder.extract_value(value, 0), [index])


def _is_indexed(kind: Any, index: Any) -> bool:
    return isinstance(kind, Span) and isinstance(index, types.Integer)


@type_callable(operator.add)
def _type_of_sum(_: Any) -> Any:
    return lambda kind, step: kind(kind, types.int64) if isinstance(kind, Span) else None


@type_callable(operator.getitem)
def _type_of_element(_: Any) -> Any:
    return lambda kind, index: kind.element(kind, types.int64) if _is_indexed(kind, index) else None


@type_callable(operator.setitem)
def _type_of_store(_: Any) -> Any:
    return lambda kind, index, value: (
        types.void(kind, types.int64, kind.element) if _is_indexed(kind, index) else None
    )


@type_callable(bool)
def _type_of_truth(_: Any) -> Any:
    return lambda kind: types.boolean if isinstance(kind, Span) else None


@lower_builtin(operator.add, Span, types.int64)
def _advance(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value, step = values
    moved = builder.insert_value(value, builder.gep(builder.extract_value(value, 0), [step]), 0)
    if not context.enable_boundscheck:
        return moved
    return builder.insert_value(moved, builder.add(builder.extract_value(value, 1), step), 1)


@lower_builtin(operator.getitem, Span, types.int64)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(address(context, builder, *values))


@lower_builtin(operator.setitem, Span, types.int64, types.Float)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], address(context, builder, *values[:2]))
    return context.get_dummy_value()


@lower_builtin(bool, Span)
def _is_not_empty(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.icmp_signed("!=", builder.extract_value(values[0], 2), _WORD(0))
