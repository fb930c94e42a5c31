"""Teach numba about `records`. To a kernel a record is its address, and a field an offset from that.

Every link is checked before it is followed, and every index of a table before it is used.
"""

import ctypes
import operator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, from_dtype, types
from numba.core import cgutils, imputils
from numba.core.datamodel import models, register_default
from numba.core.typing import signature, templates

SCALARS: dict[Any, tuple[Any, Any]] = {
    float: (ctypes.c_double, types.float64),
    np.float32: (ctypes.c_float, types.float32),
    int: (ctypes.c_int64, types.int64),
    bool: (ctypes.c_bool, types.boolean),
}
_BYTE, _WORD = ir.IntType(8), ir.IntType(64)
_ADDRESS = _BYTE.as_pointer()
_COUNT, _CAPACITY, _ITEMS = 0, 8, 16  # Where a table keeps each.
_classes: dict[str, Any] = {}


class Field(NamedTuple):
    """One field of a record. `hint` is its Python type, or that of its items."""

    kind: str
    offset: int
    hint: Any
    detail: Any


class RecordType(types.Type):
    """The numba type of one class of records."""

    def __init__(self, kind: Any, name: str = "") -> None:
        self.kind = kind
        super().__init__(name or f"{kind.__module__}.{kind.__name__}")


class TableType(RecordType, types.IterableType):
    """Of a table, which holds its items or else is `linked` to them."""

    def __init__(self, item: Any, linked: bool = False) -> None:
        self.item, self.linked = RecordType(item), linked
        super().__init__(_classes["table"], f"{'links' if linked else 'table'}_of_{self.item}")

    @property
    def iterator_type(self) -> Any:
        return _Cursor(self)


class _Cursor(types.SimpleIteratorType):
    """Of a loop over a table."""

    def __init__(self, table: TableType) -> None:
        self.table = table
        super().__init__(f"cursor_in_{table}", table.item)


class _Method(types.BoundFunction):
    """Of a record's subroutine or kernel, with the record bound to it."""

    def __init__(self, this: RecordType, function: Any) -> None:
        self.this = this
        self.callee: Any = types.Dispatcher(getattr(function, "compiled", function))
        types.Type.__init__(self, f"{this}.{function.__name__}")

    key: Any = property(lambda self: (self.this, self.callee))

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        return self.callee.get_call_type(context, (self.this, *args), kws).as_method()

    def get_impl_key(self, sig: Any) -> Any:
        return self.callee.get_impl_key(sig)


register_default(RecordType)(models.OpaqueModel)
register_default(TableType)(models.OpaqueModel)
register_default(_Method)(lambda manager, kind: manager[kind.this])
register_default(_Cursor)(
    lambda manager, kind: models.StructModel(
        manager, kind, [("table", kind.table), ("index", types.EphemeralPointer(types.int64))]
    )
)


def register(record: type, table: type) -> None:
    _classes["table"] = table
    extending.typeof_impl.register(record)(lambda value, _: RecordType(type(value)))
    extending.typeof_impl.register(table)(lambda value, _: TableType(value.item))


@extending.unbox(RecordType)
def _unbox(kind: Any, value: Any, c: Any) -> Any:
    view = c.pyapi.alloca_buffer()
    failed = cgutils.is_not_null(c.builder, c.pyapi.get_buffer(value, view))
    address = c.builder.load(c.builder.bitcast(view, _ADDRESS.as_pointer()))  # A buffer's first member.
    return extending.NativeValue(address, failed, lambda: c.pyapi.release_buffer(view))


def _type_of(field: Field) -> Any:
    kind, _, hint, detail = field
    if kind == "scalar":
        return SCALARS[hint][1]
    if kind == "tuple":
        return types.BaseTuple.from_types([SCALARS[each][1] for each in hint.__annotations__.values()], hint)
    if kind in ("inline", "outside"):
        return types.Array(from_dtype(detail[0]), len(detail[1]) if kind == "inline" else detail[1], "C")
    if kind in ("table", "links"):
        return TableType(hint, kind == "links")
    return None if kind == "python" else RecordType(hint)


def _getter(context: Any, kind: RecordType, name: str) -> tuple[Any, Any]:
    """The type of a property's function, and its signature."""
    callee = _Method(kind, getattr(kind.kind, name).fget).callee
    return callee, callee.get_call_type(context, (kind,), {})


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    """The types of a record's fields, properties and methods."""

    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:  # type: ignore[override]
        if name in kind.kind.fields:
            return _type_of(kind.kind.fields[name])
        if isinstance(member := getattr(kind.kind, name, None), property):
            return _getter(self.context, kind, name)[1].return_type
        return member and _Method(kind, member)


def _at(builder: Any, address: Any, offset: Any, kind: Any = _BYTE) -> Any:
    offset = _WORD(offset) if isinstance(offset, int) else offset
    return builder.bitcast(builder.gep(address, [offset], inbounds=True), kind.as_pointer())


def _load(context: Any, builder: Any, kind: Any, address: Any, offset: int) -> Any:
    return context.unpack_value(builder, kind, _at(builder, address, offset, context.get_data_type(kind)))


def _store(context: Any, builder: Any, value: Any, given: Any, kind: Any, address: Any, offset: int) -> None:
    place = _at(builder, address, offset, context.get_data_type(kind))
    context.pack_value(builder, kind, context.cast(builder, value, given, kind), place)


def _members(kind: Any, offset: int) -> Any:
    """The types and offsets of a tuple's members, each aligned to its size."""
    for member in kind:
        size = getattr(member, "bitwidth", 8) // 8
        offset += -offset % size
        yield member, offset
        offset += size


def stop_if(context: Any, builder: Any, fault: Any) -> None:
    with cgutils.if_unlikely(builder, fault):
        cause = "a kernel was given sizes or indices that do not fit its arrays"
        context.call_conv.return_user_exc(builder, IndexError, (cause,))


def _follow(context: Any, builder: Any, address: Any, offset: Any) -> Any:
    target = builder.load(_at(builder, address, offset, _ADDRESS))
    stop_if(context, builder, cgutils.is_null(builder, target))
    return target


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], owner: Any = None) -> Any:
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    strides = [size := _WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.bitcast(data, item.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=owner)
    return array._getvalue()


@extending.lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, record: RecordType, address: Any, name: str) -> Any:
    if (field := record.kind.fields.get(name)) is None:
        callee, sig = _getter(context.typing_context, record, name)
        return context.get_function(callee, sig)(builder, [address])
    kind, offset = _type_of(field), field.offset
    if field.kind == "scalar":
        return _load(context, builder, kind, address, offset)
    if field.kind == "tuple":
        members = [_load(context, builder, each, address, at) for each, at in _members(kind, offset)]
        return context.make_tuple(builder, kind, members)
    if field.kind == "inline":
        return array_at(context, builder, kind, _at(builder, address, offset), [*map(_WORD, field.detail[1])])
    if field.kind == "outside":
        shape = [
            builder.load(_at(builder, address, offset + 8 + 8 * axis, _WORD)) for axis in range(kind.ndim)
        ]
        return array_at(context, builder, kind, builder.load(_at(builder, address, offset, _ADDRESS)), shape)
    if field.kind == "record":
        return _at(builder, address, offset)
    return _follow(context, builder, address, offset)


def _copy(builder: Any, kind: RecordType, target: Any, source: Any) -> None:
    cgutils.raw_memmove(builder, target, source, _WORD(ctypes.sizeof(kind.kind)), 1)


@extending.lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, sig: Any, arguments: Any, name: str) -> None:
    (record, given), (address, value) = sig.args, arguments
    kind = _type_of(field := record.kind.fields[name])
    if field.kind == "scalar":
        _store(context, builder, value, given, kind, address, field.offset)
    elif field.kind == "tuple" and len(given) == len(kind):
        for index, (member, offset) in enumerate(_members(kind, field.offset)):
            _store(
                context, builder, builder.extract_value(value, index), given[index], member, address, offset
            )
    elif field.kind == "record" and given == kind:
        _copy(builder, kind, _at(builder, address, field.offset), value)
    else:
        raise TypeError(f"a kernel cannot set {record}.{name} to a {given}")


def _count(builder: Any, table: Any) -> Any:
    return builder.load(_at(builder, table, _COUNT, _WORD))


def _item(context: Any, builder: Any, kind: TableType, table: Any, index: Any) -> Any:
    count, capacity = _count(builder, table), builder.load(_at(builder, table, _CAPACITY, _WORD))
    index = builder.select(builder.icmp_signed("<", index, _WORD(0)), builder.add(index, count), index)
    stop_if(
        context, builder, builder.or_(*(builder.icmp_unsigned(">=", index, end) for end in (count, capacity)))
    )
    items = builder.load(_at(builder, table, _ITEMS, _ADDRESS))
    if kind.linked:
        return _follow(context, builder, items, builder.mul(index, _WORD(8)))
    return _at(builder, items, builder.mul(index, _WORD(ctypes.sizeof(kind.item.kind))))


def _operation(function: Any, typer: Any, *kinds: Any) -> Any:
    """Declare an operation on tables. The result decorates its code generator."""

    def generic(_: Any, args: Any, kws: Any) -> Any:
        return typer(args[0]) if args and isinstance(args[0], TableType) else None

    templates.infer_global(function)(type("Operation", (templates.AbstractTemplate,), {"generic": generic}))
    return extending.lower_builtin(function, TableType, *kinds)


@_operation(len, lambda table: signature(types.int64, table))
def _len(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    return _count(builder, *arguments)


@_operation(operator.getitem, lambda table: signature(table.item, table, types.int64), types.Integer)
def _getitem(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    return _item(context, builder, sig.args[0], *arguments)


@_operation(
    operator.setitem,
    lambda table: signature(types.none, table, types.int64, table.item),
    types.Integer,
    RecordType,
)
def _setitem(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    if sig.args[0].linked:
        raise TypeError("a kernel cannot change links")
    _copy(builder, sig.args[2], _item(context, builder, sig.args[0], *arguments[:2]), arguments[2])
    return context.get_dummy_value()


@extending.lower_builtin("getiter", TableType)
def _getiter(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    cursor = context.make_helper(builder, sig.return_type)
    cursor.table, cursor.index = arguments[0], cgutils.alloca_once_value(builder, _WORD(0))
    return cursor._getvalue()


@extending.lower_builtin("iternext", _Cursor)
@imputils.iternext_impl(imputils.RefType.UNTRACKED)
def _iternext(context: Any, builder: Any, sig: Any, arguments: Any, result: Any) -> None:
    cursor = context.make_helper(builder, sig.args[0], arguments[0])
    index = builder.load(cursor.index)
    result.set_valid(more := builder.icmp_signed("<", index, _count(builder, cursor.table)))
    with builder.if_then(more):
        result.yield_(_item(context, builder, sig.args[0].table, cursor.table, index))
        builder.store(builder.add(index, _WORD(1)), cursor.index)
