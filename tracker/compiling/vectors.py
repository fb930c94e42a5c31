"""Vectors of `LANES` numbers, for the loops that LLVM cannot vectorise by itself. The IR is portable.

In a kernel they take + - * & >> and the comparisons, with each other or with a number. `load` and `save` stay
within their array: lanes beyond its end are filled in, or left out.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils, codegen
from numba.core.datamodel import models, register_default
from numba.core.typing import signature, templates

from tracker.compiling.record_types import stop_if

_STATED: str | None = vars(config)["CPU_FEATURES"]
FEATURES = codegen.get_host_cpu_features() if _STATED is None else _STATED
LANES = 16 if "+avx512f" in FEATURES else 8
_WORD, _FUSED = ir.IntType(32), ("contract",)
_intrinsic: Any = extending.intrinsic  # Its type stub wants the typing context from callers too.


class _Vector(types.Type):
    """The numba type of a vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"vector_of_{dtype}")


register_default(_Vector)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), LANES)
    )
)
_SINGLES, _WORDS, _MASK = _Vector(types.float32), _Vector(types.uint32), _Vector(types.boolean)


def _shuffle(builder: Any, first: Any, lanes: list[int], second: Any = None) -> Any:
    """Lanes from LANES upwards are the second's, or zero."""
    mask = ir.Constant(ir.VectorType(_WORD, len(lanes)), lanes)
    return builder.shuffle_vector(first, ir.Constant(first.type, None) if second is None else second, mask)


def _spread(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(blank, value, _WORD(0)), [0] * LANES)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, kind: _Vector) -> Any:
    return value if given == kind else _spread(builder, context.cast(builder, value, given, kind.dtype))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(vector: Any) -> str:
    return f"v{LANES}{vector.element.intrinsic_name}"


def _operator(function: Any, result: _Vector | None, on_floats: Any, on_words: Any) -> None:
    """The vector comes first. `result` is None if it has that vector's type."""

    def generic(_: Any, args: Any, kws: Any) -> Any:
        return signature(result or args[0], *args) if isinstance(args[0], _Vector) else None

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        kind, given = sig.args
        operate = on_floats if isinstance(kind.dtype, types.Float) else on_words
        return operate(builder, values[0], _as_vector(context, builder, values[1], given, kind))

    templates.infer_global(function)(type("Operator", (templates.AbstractTemplate,), {"generic": generic}))
    extending.lower_builtin(function, _Vector, types.Any)(generate)


def _comparison(function: Any, sign: str) -> None:
    _operator(
        function,
        _MASK,
        lambda b, x, y: b.fcmp_ordered(sign, x, y),
        lambda b, x, y: b.icmp_unsigned(sign, x, y),
    )


_operator(operator.add, None, lambda b, x, y: b.fadd(x, y, flags=_FUSED), ir.IRBuilder.add)
_operator(operator.sub, None, lambda b, x, y: b.fsub(x, y, flags=_FUSED), ir.IRBuilder.sub)
_operator(operator.mul, None, lambda b, x, y: b.fmul(x, y, flags=_FUSED), ir.IRBuilder.mul)
_operator(operator.and_, None, None, ir.IRBuilder.and_)
_operator(operator.rshift, None, None, ir.IRBuilder.lshr)
for _function, _sign in {operator.lt: "<", operator.gt: ">", operator.eq: "=="}.items():
    _comparison(_function, _sign)


def _operation(result: Callable[..., Any]) -> Callable[[Any], Any]:
    """Makes an intrinsic of a code generator. `result` gives its type from those of its arguments."""

    def declare(generate: Any) -> Any:
        def typer(_: Any, *kinds: Any) -> Any:
            def lower(context: Any, builder: Any, sig: Any, values: Any) -> Any:
                given = cgutils.unpack_tuple(builder, values[0], len(kinds))
                return generate(context, builder, kinds, *given)

            return result(*kinds)(types.StarArgTuple.from_types(kinds)), lower

        typer.__name__, typer.__doc__ = generate.__name__, generate.__doc__
        return _intrinsic(typer)

    return declare


def _lanes_within(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> tuple[Any, Any, Any]:
    """The address of a vector, whether all of it lies within the array, and a function for which lanes do."""
    array = context.make_array(kind)(context, builder, array)
    left = builder.sub(array.nitems, start)
    stop_if(context, builder, builder.icmp_signed("<", start, start.type(0)))
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    numbers = ir.Constant(ir.VectorType(start.type, LANES), list(range(LANES)))
    return (
        builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer()),
        builder.icmp_signed(">=", left, left.type(LANES)),
        lambda: builder.icmp_signed("<", numbers, _spread(builder, left)),
    )


def _is_contiguous(array: Any, start: Any) -> bool:
    return array.layout == "C" and types.unliteral(start) == types.int64


@_operation(lambda array, start, fill: _Vector(array.dtype) if _is_contiguous(array, start) else None)
def load(context: Any, builder: Any, kinds: Any, array: Any, start: Any, fill: Any) -> Any:
    """`load(array, start, fill)`: from this place of a contiguous array, with `fill` beyond its end."""
    address, is_whole, lanes = _lanes_within(context, builder, kinds[0], array, start)
    vector = _Vector(kinds[0].dtype)
    result = cgutils.alloca_once(builder, kind := context.get_value_type(vector))
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=4), result)
        with part:
            given = address, _WORD(4), lanes(), _as_vector(context, builder, fill, kinds[2], vector)
            builder.store(_call(builder, f"llvm.masked.load.{_suffix(kind)}.p0", kind, *given), result)
    return builder.load(result)


@_operation(
    lambda array, start, v: types.void if _is_contiguous(array, start) and v.dtype == array.dtype else None
)
def save(context: Any, builder: Any, kinds: Any, array: Any, start: Any, vector: Any) -> None:
    """`save(array, start, vector)`: the reverse of `load`."""
    address, is_whole, lanes = _lanes_within(context, builder, kinds[0], array, start)
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            builder.store(vector, address, align=4)
        with part:
            name = f"llvm.masked.store.{_suffix(vector.type)}.p0"
            _call(builder, name, ir.VoidType(), vector, address, _WORD(4), lanes())


def _whole(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    if context.enable_boundscheck:
        stop_if(context, builder, builder.not_(_lanes_within(context, builder, kind, array, start)[1]))
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


@_operation(lambda array, start: _Vector(array.dtype) if _is_contiguous(array, start) else None)
def load_whole(context: Any, builder: Any, kinds: Any, array: Any, start: Any) -> Any:
    """For a vector known to lie within. As for plain indexing, only `NUMBA_BOUNDSCHECK=1` checks that."""
    return builder.load(_whole(context, builder, kinds[0], array, start), align=4)


@_operation(
    lambda array, start, v: types.void if _is_contiguous(array, start) and v.dtype == array.dtype else None
)
def save_whole(context: Any, builder: Any, kinds: Any, array: Any, start: Any, vector: Any) -> None:
    """The reverse of `load_whole`."""
    builder.store(vector, _whole(context, builder, kinds[0], array, start), align=4)


@_operation(lambda array, place: types.void)
def prefetch(context: Any, builder: Any, kinds: Any, array: Any, place: Any) -> None:
    """Start to bring this place of an array into the second cache. It does no harm beyond the array's end."""
    address = builder.gep(context.make_array(kinds[0])(context, builder, array).data, [place])
    address = builder.bitcast(address, ir.IntType(8).as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _WORD(0), _WORD(2), _WORD(1))


@_operation(lambda value: _Vector(value))
def spread(context: Any, builder: Any, kinds: Any, value: Any) -> Any:
    """A number in every lane."""
    return _spread(builder, value)


@_operation(lambda mask, chosen, other: chosen)
def where(context: Any, builder: Any, kinds: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """As NumPy's. The last argument may be a number."""
    return builder.select(mask, chosen, _as_vector(context, builder, other, kinds[2], kinds[1]))


@_operation(lambda vector: _SINGLES)
def singles(context: Any, builder: Any, kinds: Any, vector: Any) -> Any:
    """Floats as float32."""
    return vector if kinds[0] == _SINGLES else builder.fptrunc(vector, context.get_value_type(_SINGLES))


@_operation(lambda vector: _WORDS)
def rounded_up(context: Any, builder: Any, kinds: Any, vector: Any) -> Any:
    """Floats within 2^31 of zero as words, modulo 2^32."""
    whole = _call(builder, f"llvm.ceil.{_suffix(vector.type)}", vector.type, vector)
    return builder.fptosi(whole, context.get_value_type(_WORDS))


@_operation(lambda mask: types.int64)
def count_of(context: Any, builder: Any, kinds: Any, mask: Any) -> Any:
    """The lanes in which a comparison holds."""
    return builder.ctpop(builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64)))


@_operation(lambda vector: types.float64)
def added(context: Any, builder: Any, kinds: Any, vector: Any) -> Any:
    """The sum of float32 lanes."""
    while (size := vector.type.count // 2) > 0:
        vector = builder.fadd(*(_shuffle(builder, vector, [*range(at, at + size)]) for at in (0, size)))
    return builder.fpext(builder.extract_element(vector, _WORD(0)), ir.DoubleType())


@_operation(lambda vector: vector.dtype)
def last(context: Any, builder: Any, kinds: Any, vector: Any) -> Any:
    """The number in the last lane."""
    return builder.extract_element(vector, _WORD(LANES - 1))


@_operation(lambda vector: vector)
def spread_last(context: Any, builder: Any, kinds: Any, vector: Any) -> Any:
    """The last lane in every lane."""
    return _shuffle(builder, vector, [LANES - 1] * LANES)


def _scan(builder: Any, vector: Any, combine: Any) -> Any:
    """Within fours first, which is the cheapest kind of shuffle."""
    for step in (1, 2):
        earlier = [lane - step if lane % 4 >= step else LANES for lane in range(LANES)]
        vector = combine(vector, _shuffle(builder, vector, earlier))
    for size in (4, 8)[: LANES // 8]:
        earlier = [lane // size * size - 1 if lane & size else LANES for lane in range(LANES)]
        vector = combine(vector, _shuffle(builder, vector, earlier))
    return vector


@_operation(lambda vector: vector)
def running_sum(context: Any, builder: Any, kinds: Any, vector: Any) -> Any:
    """Of floats."""
    return _scan(builder, vector, builder.fadd)


@_operation(lambda vector: vector)
def running_max(context: Any, builder: Any, kinds: Any, vector: Any) -> Any:
    """Of words."""
    return _scan(builder, vector, lambda a, b: builder.select(builder.icmp_unsigned(">", a, b), a, b))


@_operation(lambda vector, places: vector)
def permuted(context: Any, builder: Any, kinds: Any, vector: Any, places: Any) -> Any:
    """Its lanes at these places, modulo LANES. IR has no such shuffle, but LLVM makes one of this pattern."""
    if (
        LANES == 16 and kinds[0].dtype.bitwidth == 32
    ):  # It would keep the modulo, which the instruction implies.
        words = builder.bitcast(vector, places.type)
        return builder.bitcast(
            _call(builder, "llvm.x86.avx512.permvar.si.512", words.type, words, places), vector.type
        )
    result, places = ir.Constant(vector.type, None), builder.and_(places, ir.Constant(places.type, LANES - 1))
    for lane in map(_WORD, range(LANES)):
        value = builder.extract_element(vector, builder.extract_element(places, lane))
        result = builder.insert_element(result, value, lane)
    return result


@_operation(lambda table, places, *vectors: types.void if table.dtype == types.float32 else None)
def add_to_rows(context: Any, builder: Any, kinds: Any, table: Any, places: Any, *vectors: Any) -> None:
    """`add_to_rows(table, places, a, b, c, d, e)`: add each lane's five float32 values to a row of eight.

    The table is flat, and `places` are rows within it. Neighbouring lanes should name different rows, or each
    waits for the addition before.
    """
    table, (a, b, c, d, e) = context.make_array(kinds[0])(context, builder, table), vectors
    rows = builder.trunc(builder.lshr(table.nitems, table.nitems.type(3)), _WORD)
    beyond = builder.bitcast(builder.icmp_unsigned(">=", places, _spread(builder, rows)), ir.IntType(LANES))
    stop_if(context, builder, cgutils.is_not_null(builder, beyond))
    pairs = [_shuffle(builder, first, [*range(2 * LANES)], second) for first, second in ((a, b), (c, d))]
    fours = _shuffle(builder, pairs[0], [at // 4 + at % 4 * LANES for at in range(4 * LANES)], pairs[1])
    memory = [cgutils.alloca_once(builder, each.type) for each in (fours, e, places)]
    for value, address in zip((fours, e, places), memory, strict=True):
        builder.store(value, address)
    with cgutils.for_range(builder, ir.IntType(64)(LANES)) as lane:
        four, single = ir.VectorType(ir.FloatType(), 4), ir.FloatType()
        own_four, own_single, row = (
            builder.load(builder.gep(builder.bitcast(address, kind.as_pointer()), [lane.index]), align=4)
            for address, kind in zip(memory, (four, single, _WORD), strict=True)
        )
        start = builder.gep(table.data, [builder.mul(builder.zext(row, lane.index.type), lane.index.type(8))])
        for address, value in (
            (builder.bitcast(start, four.as_pointer()), own_four),
            (builder.gep(start, [_WORD(4)]), own_single),
        ):
            builder.store(builder.fadd(builder.load(address, align=4), value), address, align=4)
