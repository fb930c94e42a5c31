"""The three vector operations that LLVM cannot find by itself, in portable IR. None checks bounds."""

from typing import Any

from llvmlite import ir
from numba import extending, types

LANES = 8
intrinsic: Any = extending.intrinsic  # Its type stub wants the typing context from callers too.


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Lanes from LANES upwards are zero."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


def _scan(array: Any, combine: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, index, carry = arguments
        address = _address(context, builder, array, values, index, LANES)
        vector = builder.load(address, align=4)
        for lanes in ([8, 0, 1, 2, 8, 4, 5, 6], [8, 8, 0, 1, 8, 8, 4, 5], [8, 8, 8, 8, 3, 3, 3, 3]):
            vector = combine(builder, vector, _shuffle(builder, vector, lanes))
        carried = builder.insert_element(ir.Constant(vector.type, None), carry, ir.IntType(32)(0))
        builder.store(combine(builder, vector, _shuffle(builder, carried, [0] * LANES)), address, align=4)
        return combine(builder, carry, builder.extract_element(vector, ir.IntType(32)(LANES - 1)))

    return array.dtype(array, types.intp, array.dtype), generate


@intrinsic
def running_sum(_: Any, array: Any, index: Any, carry: Any) -> Any:
    """Replace eight float32 values by their running sum on top of `carry`, and return the last."""
    return _scan(array, lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def running_max(_: Any, array: Any, index: Any, carry: Any) -> Any:
    """Replace eight uint32 values by their running maximum from `carry`, and return the last."""
    return _scan(array, lambda builder, a, b: builder.select(builder.icmp_unsigned(">", a, b), a, b))


@intrinsic
def add_four(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """`target[at : at + 4] += source[start : start + 4]`, for float32, as one addition."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into = _address(context, builder, target, arguments[0], arguments[1], 4)
        out_of = _address(context, builder, source, arguments[2], arguments[3], 4)
        builder.store(builder.fadd(builder.load(into, align=4), builder.load(out_of, align=4)), into, align=4)

    return types.void(target, types.intp, source, types.intp), generate
