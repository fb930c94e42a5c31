"""The vector operations that LLVM cannot find by itself, in portable IR.

Each takes only contiguous arrays of the types that it names. Like plain indexing, it checks its bounds when
`NUMBA_BOUNDSCHECK=1`, and otherwise relies on the checks at the top of its kernel.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

LANES, NEAR, RUN = 8, 16, 32  # One, two and four AVX2 vectors of 32-bit numbers.
_WORD = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # Its type stub wants the typing context from callers too.


def _are(dtype: Any, *arrays: Any) -> bool:
    return all(array.layout == "C" and array.dtype == dtype for array in arrays)


def _check(context: Any, builder: Any, first: Any, count: int, size: Any) -> None:
    if context.enable_boundscheck:
        below = builder.icmp_signed("<", first, first.type(0))
        beyond = builder.icmp_signed(">", builder.add(first, first.type(count)), size)
        with cgutils.if_unlikely(builder, builder.or_(below, beyond)):
            context.call_conv.return_user_exc(builder, IndexError, ("a vector is out of bounds",))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    array = context.make_array(kind)(context, builder, array)
    _check(context, builder, index, lanes, array.nitems)
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Lanes from LANES upwards are zero."""
    mask = ir.Constant(ir.VectorType(_WORD, LANES), lanes)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


def _any_bits(builder: Any, words: Any) -> Any:
    kind, name = ir.FunctionType(_WORD, [words.type]), f"llvm.vector.reduce.or.v{words.type.count}i32"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [words])


def _permute(builder: Any, vector: Any, places: Any) -> Any:
    """IR has no shuffle by a variable, but LLVM turns this pattern into one."""
    result = ir.Constant(vector.type, None)
    for lane in map(_WORD, range(LANES)):
        value = builder.extract_element(vector, builder.extract_element(places, lane))
        result = builder.insert_element(result, value, lane)
    return result


def _scan(array: Any, dtype: Any, combine: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, index, carry = arguments
        address = _address(context, builder, array, values, index, LANES)
        vector = builder.load(address, align=4)
        for lanes in ([8, 0, 1, 2, 8, 4, 5, 6], [8, 8, 0, 1, 8, 8, 4, 5], [8, 8, 8, 8, 3, 3, 3, 3]):
            vector = combine(builder, vector, _shuffle(builder, vector, lanes))
        carried = builder.insert_element(ir.Constant(vector.type, None), carry, _WORD(0))
        builder.store(combine(builder, vector, _shuffle(builder, carried, [0] * LANES)), address, align=4)
        return combine(builder, carry, builder.extract_element(vector, _WORD(LANES - 1)))

    return (dtype(array, types.intp, dtype), generate) if _are(dtype, array) else None


@intrinsic
def running_sum(_: Any, array: Any, index: Any, carry: Any) -> Any:
    """Replace eight float32 values by their running sum on top of `carry`, and return the last."""
    return _scan(array, types.float32, lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def running_max(_: Any, array: Any, index: Any, carry: Any) -> Any:
    """Replace eight uint32 values by their running maximum from `carry`, and return the last."""
    return _scan(
        array, types.uint32, lambda builder, a, b: builder.select(builder.icmp_unsigned(">", a, b), a, b)
    )


@intrinsic
def add_four(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """`target[at : at + 4] += source[start : start + 4]`, for float32, as one addition."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into = _address(context, builder, target, arguments[0], arguments[1], 4)
        out_of = _address(context, builder, source, arguments[2], arguments[3], 4)
        builder.store(builder.fadd(builder.load(into, align=4), builder.load(out_of, align=4)), into, align=4)

    signature = types.void(target, types.intp, source, types.intp)
    return (signature, generate) if _are(types.float32, target, source) else None


@intrinsic
def add_run(_: Any, target: Any, at: Any, weights: Any, weighted: Any, start: Any) -> Any:
    """Add RUN particles to eight sums at `at`: their fours to the first half, their weights to the second."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def four_sums(kind: Any, array: Any, width: int) -> Any:
            first = builder.mul(arguments[4], arguments[4].type(width))
            places = [builder.add(first, first.type(step)) for step in range(0, width * RUN, LANES)]
            terms = [
                builder.load(_address(context, builder, kind, array, at, LANES), align=4) for at in places
            ]
            while len(terms) > 1:
                terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
            return builder.fadd(terms[0], _shuffle(builder, terms[0], [4, 5, 6, 7, 0, 1, 2, 3]))

        fours, singles = four_sums(weighted, arguments[3], 4), four_sums(weights, arguments[2], 1)
        mask = ir.Constant(ir.VectorType(_WORD, LANES), [0, 1, 2, 3, 8, 9, 10, 11])
        into = _address(context, builder, target, arguments[0], arguments[1], LANES)
        both = builder.shuffle_vector(fours, singles, mask)
        builder.store(builder.fadd(builder.load(into, align=4), both), into, align=4)

    signature = types.void(target, types.intp, weights, weighted, types.intp)
    return (signature, generate) if _are(types.float32, target, weights, weighted) else None


@intrinsic
def run_differences(_: Any, labels: Any, start: Any) -> Any:
    """The bits in which any of RUN uint32 labels from `start` differs from the first."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        run = builder.load(_address(context, builder, labels, arguments[0], arguments[1], RUN), align=4)
        first = builder.shuffle_vector(run, run, ir.Constant(ir.VectorType(_WORD, RUN), [0] * RUN))
        return _any_bits(builder, builder.xor(run, first))

    return (types.uint32(labels, types.intp), generate) if _are(types.uint32, labels) else None


def _offsets(context: Any, builder: Any, kind: Any, indices: Any, start: Any) -> tuple[Any, Any]:
    """The first of eight uint32 indices, and how far each lies beyond it."""
    run = builder.load(_address(context, builder, kind, indices, start, LANES), align=4)
    first = builder.zext(builder.extract_element(run, _WORD(0)), start.type)
    return first, builder.sub(run, _shuffle(builder, run, [0] * LANES))


@intrinsic
def lie_near(_: Any, indices: Any, start: Any) -> Any:
    """Whether eight uint32 indices from `start` are all among the NEAR that begin with the first."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offsets = _offsets(context, builder, indices, *arguments)[1]
        return builder.icmp_unsigned("<", _any_bits(builder, offsets), _WORD(NEAR))

    return (types.boolean(indices, types.intp), generate) if _are(types.uint32, indices) else None


@intrinsic
def copy_near(_: Any, source: Any, rows: Any, indices: Any, start: Any, out: Any) -> Any:
    """`out[:rows, i] = source[:rows, indices[i]]` for eight that `lie_near`. Reads all NEAR columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(kind: Any, array: Any, row: Any, column: Any) -> Any:
            width = builder.extract_value(context.make_array(kind)(context, builder, array).shape, 1)
            _check(context, builder, column, LANES, width)
            return _address(
                context, builder, kind, array, builder.add(builder.mul(row, width), column), LANES
            )

        first, offsets = _offsets(context, builder, indices, arguments[2], arguments[3])
        places = builder.and_(offsets, ir.Constant(offsets.type, LANES - 1))
        columns = first, builder.add(first, first.type(LANES))
        early = builder.icmp_unsigned("==", places, offsets)
        with cgutils.for_range(builder, arguments[1]) as loop:
            halves = [builder.load(address(source, arguments[0], loop.index, at), align=4) for at in columns]
            chosen = builder.select(early, *(_permute(builder, half, places) for half in halves))
            builder.store(chosen, address(out, arguments[4], loop.index, arguments[3]), align=4)

    signature = types.void(source, types.intp, indices, types.intp, out)
    return (signature, generate) if _are(source.dtype, source, out) and _are(types.uint32, indices) else None
