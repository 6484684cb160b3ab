"""Sixteen floats as one value, which LLVM maps to the processor's own vectors.

In `for j in chunks(count)`, `span[j]` is up to sixteen elements, and the lanes beyond `count` are 0. Lanes
take `+ - * /`, `abs` and comparisons, with each other and with numbers. Such a loop compiles several times
faster than one that the compiler must vectorize, and it needs no scalar loop for its end.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import lower_builtin, models, register_model, type_callable

from .spans import Span, address, intrinsic

WIDTH = 16
_WORD, _INDEX = ir.IntType(64), ir.IntType(32)
_VECTOR, _MASK, _PLACES = (ir.VectorType(kind, WIDTH) for kind in (ir.FloatType(), ir.IntType(1), _INDEX))


def _new_type(name: str, held: Any, base: Any = types.Type, *arguments: Any) -> Any:
    """Return a Numba type whose values are the LLVM type `held`."""
    kind = globals()[name] = type(name, (base,), {"__module__": __name__})  # the cache pickles it by name
    register_model(kind)(lambda manager, own: models.PrimitiveModel(manager, own, held))
    return kind(name, *arguments)


_lanes, _truths = _new_type("_Lanes", _VECTOR), _new_type("_Truths", _MASK)
_chunk = _new_type(
    "_Chunk", ir.LiteralStructType([_WORD, _WORD])
)  # its start, and how many elements are left
_chunks = _new_type(
    "_Chunks", ir.LiteralStructType([_WORD.as_pointer(), _WORD]), types.SimpleIteratorType, _chunk
)


def _spread(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, _PLACES(None))


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return (
        value
        if kind == _lanes
        else _spread(builder, context.cast(builder, value, kind, types.float32), _VECTOR)
    )


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values)


# Loops and memory.


@intrinsic
def chunks(_: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.make_anonymous_struct(
            builder, [cgutils.alloca_once_value(builder, _WORD(0)), values[0]]
        )

    return _chunks(types.int64), emit


@lower_builtin("iternext", type(_chunks))
@iternext_impl(RefType.UNTRACKED)
def _next_chunk(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    counter, count = (builder.extract_value(values[0], field) for field in (0, 1))
    start = builder.load(counter)
    result.set_valid(builder.icmp_signed("<", start, count))
    result.yield_(cgutils.make_anonymous_struct(builder, [start, builder.sub(count, start)]))
    builder.store(builder.add(start, _WORD(WIDTH)), counter)


def _access(context: Any, builder: Any, span: Any, chunk: Any, stored: Any = None) -> Any:
    start, left = (builder.extract_value(chunk, field) for field in (0, 1))
    is_whole = builder.icmp_signed(">=", left, _WORD(WIDTH))
    count = builder.select(is_whole, _WORD(WIDTH), left)
    place = builder.bitcast(address(context, builder, span, start, count), _VECTOR.as_pointer())
    mask = builder.icmp_signed(
        "<", _PLACES(list(range(WIDTH))), _spread(builder, builder.trunc(count, _INDEX), _PLACES)
    )

    def masked() -> Any:
        if stored is None:
            return _call(
                builder, f"masked.load.v{WIDTH}f32.p0", _VECTOR, place, _INDEX(4), mask, _VECTOR(None)
            )
        return _call(builder, f"masked.store.v{WIDTH}f32.p0", ir.VoidType(), stored, place, _INDEX(4), mask)

    results = []
    with builder.if_else(is_whole, likely=True) as (whole, cut):
        with whole:
            plain = builder.load(place, align=4) if stored is None else builder.store(stored, place, align=4)
            results.append((plain, builder.block))
        with cut:
            results.append((masked(), builder.block))
    if stored is None:
        stored = builder.phi(_VECTOR)
        for value, block in results:
            stored.add_incoming(value, block)
    return stored


type_callable(operator.getitem)(lambda _: lambda span, at: _lanes if at == _chunk else None)
type_callable(operator.setitem)(lambda _: lambda span, at, value: types.void if at == _chunk else None)
lower_builtin(operator.getitem, Span, type(_chunk))(
    lambda context, builder, _, values: _access(context, builder, *values)
)


@lower_builtin(operator.setitem, Span, type(_chunk), types.Any)
def _store_chunk(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    _access(context, builder, values[0], values[1], _as_lanes(context, builder, signature.args[2], values[2]))
    return context.get_dummy_value()


def _vector_at(context: Any, builder: Any, span: Any, at: Any) -> Any:
    return builder.bitcast(address(context, builder, span, at, _WORD(WIDTH)), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, span: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_vector_at(context, builder, *values), align=4)

    return _lanes(span, types.int64), emit


@intrinsic
def store(_: Any, span: Any, at: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _vector_at(context, builder, *values[:2]), align=4)

    return types.void(span, types.int64, _lanes), emit


# Arithmetic.


@intrinsic
def zeros(_: Any) -> Any:
    return _lanes(), lambda *_: _VECTOR(None)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _lanes(_lanes), lambda _, builder, __, values: _call(
        builder, f"sqrt.v{WIDTH}f32", _VECTOR, *values
    )


@intrinsic
def where(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = [_as_lanes(context, builder, *each) for each in zip((chosen, other), values[1:], strict=True)]
        return builder.select(values[0], *both)

    return _lanes(_truths, chosen, other), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        for step in (8, 4, 2, 1):
            sums = builder.fadd(
                sums, builder.shuffle_vector(sums, sums, _PLACES([k ^ step for k in range(WIDTH)]))
            )
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(_lanes), emit


def _picking(places: Sequence[int]) -> Callable[[Any, Any], Any]:
    """Return a function that takes these places of two vectors, laid end to end."""

    def pick(_: Any, first: Any, second: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda _, builder, __, values: builder.shuffle_vector(
            *values, _PLACES(list(places))
        )

    return intrinsic(pick)


evens, odds = _picking(range(0, 32, 2)), _picking(range(1, 32, 2))
low_halves, high_halves = (_picking([*range(k, k + 8), *range(k + 16, k + 24)]) for k in (0, 8))
low_pairs, high_pairs = (_picking([k + lane // 2 + lane % 2 * 16 for lane in range(16)]) for k in (0, 8))


def _define(symbol: Any, result: Any, build: Callable[..., Any]) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(
            builder,
            *[_as_lanes(context, builder, *each) for each in zip(signature.args, values, strict=True)],
        )

    type_callable(symbol)(lambda _: lambda a, b: result if _lanes in (a, b) else None)
    for kinds in ((type(_lanes), type(_lanes)), (type(_lanes), types.Number), (types.Number, type(_lanes))):
        lower_builtin(symbol, *kinds)(emit)


for _symbol, _name in {
    "add": "fadd",
    "iadd": "fadd",
    "sub": "fsub",
    "mul": "fmul",
    "truediv": "fdiv",
}.items():
    _define(
        getattr(operator, _symbol),
        _lanes,
        lambda builder, a, b, name=_name: getattr(builder, name)(a, b, flags=["contract"]),
    )
for _symbol, _name in {"eq": "==", "gt": ">", "lt": "<", "ge": ">=", "le": "<="}.items():
    _define(
        getattr(operator, _symbol),
        _truths,
        lambda builder, a, b, name=_name: builder.fcmp_ordered(name, a, b),
    )
type_callable(abs)(lambda _: lambda value: _lanes if value == _lanes else None)
lower_builtin(abs, type(_lanes))(
    lambda _, builder, __, values: _call(builder, f"fabs.v{WIDTH}f32", _VECTOR, *values)
)
