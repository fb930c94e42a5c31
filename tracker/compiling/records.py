"""State that Python and kernels share. A `Record` is one block of memory, with named fields on both sides.

Declare it like a dataclass. A field is a `float`, `Single`, `int` or `bool`, a `NamedTuple` of those, another
record, or one of the markers below. Assigning a record or a tuple to a field copies it. Methods and
properties that are subroutines or kernels work on both sides too; `record_types` teaches numba all this.

Only Python allocates. It keeps alive whatever a record refers to, and it alone may change the references.
"""

import array
import ctypes
import functools
import inspect
import itertools
import math
import operator
import struct
import typing
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from tracker.compiling import record_types
from tracker.compiling.arrays import address_of
from tracker.compiling.decorators import subroutine
from tracker.compiling.record_types import SCALARS, Field

Item = TypeVar("Item", bound="Record")
_WORD = ctypes.c_int64
if typing.TYPE_CHECKING:
    Single = Any
else:
    Single = np.float32  # A field that takes any number, and that kernels read as float32.


class _Marker(NamedTuple):
    """The kind of a field that is more than a plain value."""

    kind: str
    detail: Any = None


def inline(dtype: Any, *shape: int) -> Any:
    """An array of a fixed shape, within the record."""
    return _Marker("inline", (np.dtype(dtype), shape))


def outside(dtype: Any, dimensions: int = 1) -> Any:
    """A reference to a contiguous array. One of any other type or shape looks empty to kernels."""
    return _Marker("outside", (np.dtype(dtype), dimensions))


def link() -> Any:
    """A reference to another record. It is None until it is set, and a kernel that follows it then stops."""
    return _Marker("link")


def links() -> Any:
    """A tuple of such references."""
    return _Marker("links")


def table(capacity: int = 0) -> Any:
    """A `Table` of the record's own."""
    return _Marker("table", capacity)


def python_only(default: Any = None) -> Any:
    """An ordinary attribute, which kernels do not see."""
    return _Marker("python", default)


def _reference(name: str, offset: int, words: int, locate: Callable[[Any], tuple[int, ...]]) -> property:
    """Python reads the value from a slot, which keeps it alive. Kernels read where `locate` says it lies."""
    write, slot = struct.Struct(f"{words}q").pack_into, f"_{name}"

    def assign(record: Any, value: Any) -> None:
        write(record, offset, *locate(value))
        setattr(record, slot, value)

    return property(operator.attrgetter(slot), assign)


def _references(name: str, offset: int, kind: type) -> property:
    """Likewise for a tuple. Kernels read a table of the records' addresses, which starts as a `Table`."""

    def assign(record: Any, value: Any) -> None:
        if not {kind}.issuperset(map(type, value := tuple(value))):
            raise TypeError(f"{name} takes only records of the kind {kind.__name__}")
        header = array.array("q", [len(value), len(value), 0, *map(ctypes.addressof, value)])
        address = header.buffer_info()[0]
        header[2] = address + 3 * header.itemsize
        struct.pack_into("q", record, offset, address)
        setattr(record, f"_{name}", value)
        setattr(record, f"_{name}_addresses", header)

    return property(operator.attrgetter(f"_{name}"), assign)


def _locate_array(dtype: np.dtype[Any], dimensions: int) -> Callable[[Any], tuple[int, ...]]:
    def locate(values: Any) -> tuple[int, ...]:
        if values.dtype != dtype or values.ndim != dimensions or not values.flags.carray:
            return (0,) * (1 + dimensions)
        return address_of(values), *values.shape

    return locate


def _locate_record(kind: Any, item: type | None = None) -> Callable[[Any], tuple[int, ...]]:
    def locate(record: Any) -> tuple[int, ...]:
        if record is not None and not (type(record) is kind and (item is None or record.item is item)):
            raise TypeError(f"{record!r} is no {kind.__name__} of the right kind")
        return (0 if record is None else ctypes.addressof(record),)

    return locate


def _tuple_property(kind: Any, offset: int) -> property:
    layout = struct.Struct("".join(SCALARS[each][0]._type_ for each in kind.__annotations__.values()))
    read, write, make = layout.unpack_from, layout.pack_into, tuple.__new__
    return property(lambda self: make(kind, read(self, offset)), lambda self, new: write(self, offset, *new))


def _array_property(dtype: np.dtype[Any], shape: tuple[int, ...], offset: int) -> property:
    def view(self: Any) -> Any:
        return np.ndarray(shape, dtype, self, offset)

    return property(view, lambda self, new: np.copyto(view(self), new))


def _storage(kind: str, hint: Any, detail: Any) -> Any:
    """The C type that holds a field."""
    if kind == "scalar":
        return SCALARS[hint][0]
    if kind == "record":
        if not hint.is_plain:
            raise TypeError(f"a {hint.__name__} holds references, so it can only be linked")
        return hint
    if kind == "tuple":
        return _WORD * len(hint._fields)
    if kind == "inline":
        return _WORD * -(-detail[0].itemsize * math.prod(detail[1]) // 8)
    return _WORD * (1 + detail[1] if kind == "outside" else 1)


def _accessor(name: str, field: Field) -> Any:
    kind, offset, hint, detail = field
    if kind == "tuple":
        return _tuple_property(hint, offset)
    if kind == "inline":
        return _array_property(detail[0], detail[1], offset)
    if kind == "outside":
        return _reference(name, offset, 1 + detail[1], _locate_array(*detail))
    if kind == "links":
        return _references(name, offset, hint)
    return _reference(
        name, offset, 1, _locate_record(Table, hint) if kind == "table" else _locate_record(hint)
    )


def _marker_of(hint: Any, default: Any) -> _Marker:
    if isinstance(default, _Marker):
        return default
    return _Marker("scalar" if hint in SCALARS else "tuple" if issubclass(hint, tuple) else "record")


def _codes(kind: Any) -> str:
    """For `struct`: a plain record's numbers, with those of its tuples and arrays in their place."""
    codes = ""
    for field in kind.fields.values():
        codes += "x" * (field.offset - struct.calcsize(codes))
        if field.kind == "inline":
            codes += field.detail[0].char * math.prod(field.detail[1]) * (field.detail[0].names is None)
        elif field.kind != "record":
            members = field.hint.__annotations__.values() if field.kind == "tuple" else [field.hint]
            codes += "".join(SCALARS[each][0]._type_ for each in members)
    return codes + "x" * (ctypes.sizeof(kind) - struct.calcsize(codes))


def _dtype(kind: Any) -> np.dtype[Any]:
    """NumPy's type for the same memory. Its tuples are left out."""
    fields = {
        name: (detail if of == "inline" else hint if of == "scalar" else hint.dtype, offset)
        for name, (of, offset, hint, detail) in kind.fields.items()
        if of != "tuple"
    }
    formats, offsets = zip(*fields.values(), strict=True) if fields else ((), ())
    return np.dtype(
        {"names": [*fields], "formats": formats, "offsets": offsets, "itemsize": ctypes.sizeof(kind)}
    )


def _slots(name: str, kind: str) -> list[str]:
    """Where Python keeps the value of a field that is no part of the record's memory."""
    others = {"inline": [], "python": [name], "links": [f"_{name}", f"_{name}_addresses"]}
    return others.get(kind, [f"_{name}"])


class _Declared(type(ctypes.Union)):  # type: ignore[misc]
    """Lays out a record from its annotations. It is a union of one member, which numba tells apart faster."""

    def __new__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> Any:
        """With slots in place of a dictionary, to assign a field that was not declared is an error."""
        markers = {key: value for key, value in body.items() if isinstance(value, _Marker)}
        slots = [slot for key, marker in markers.items() for slot in _slots(key, marker.kind)]
        rest = {key: value for key, value in body.items() if key not in markers}
        return super().__new__(cls, name, bases, {"__slots__": slots} | rest)

    def __init__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> None:
        super().__init__(name, bases, body)  # From Python 3.13, ctypes sets a class up only here.
        hints = inspect.get_annotations(cls)
        hints = {key: hint for key, hint in hints.items() if typing.get_origin(hint) is not ClassVar}
        if not hints:
            return
        markers = {key: _marker_of(hint, body.get(key)) for key, hint in hints.items()}
        shared = {key: marker for key, marker in markers.items() if marker.kind != "python"}
        members = [(key, _storage(kind, hints[key], detail)) for key, (kind, detail) in shared.items()]
        layout = type(f"{name}Layout", (ctypes.Structure,), {"_fields_": members})
        cls._anonymous_ = ["_all"]
        cls._fields_ = [("_all", layout)]
        cls.fields: dict[str, Field] = {}
        cls._blank: list[tuple[str, Any]] = []
        for key, (kind, detail) in markers.items():
            hint = typing.get_args(hints[key])[0] if kind in ("table", "links") else hints[key]
            offset = getattr(layout, key).offset if key in shared else -1
            field = cls.fields[key] = Field(kind, offset, hint, detail)
            if kind not in ("scalar", "record", "python"):
                setattr(cls, key, _accessor(key, field))
            if kind in ("outside", "link", "python"):
                blank = np.empty((0,) * detail[1], detail[0]) if kind == "outside" else detail
                cls._blank.append((*_slots(key, kind), blank))  # type: ignore[arg-type]
        cls._made = [(key, field) for key, field in cls.fields.items() if field.kind in ("table", "links")]
        cls.is_plain, cls._numba_type_ = not (cls._blank or cls._made), record_types.RecordType(cls)
        first = cls.from_buffer(bytearray(ctypes.sizeof(cls)))
        for key, field in cls.fields.items():
            if field.kind in ("record", "tuple") or (field.kind == "scalar" and key in body):
                setattr(first, key, body[key] if key in body else field.hint())
        cls._layout = struct.Struct(_codes(cls)) if cls.is_plain else None
        cls.dtype = _dtype(cls) if cls.is_plain else None
        cls._start = first._all if any(bytes(first)) else None


_Base: Any = ctypes.Union


class Record(_Base, metaclass=_Declared):
    """Fields that are not given start at their defaults, or else at zero."""

    fields: ClassVar[dict[str, Field]]
    is_plain: ClassVar[bool]  # It holds no reference, so it can lie within another record or in a table.
    dtype: ClassVar[Any]  # Of an array of plain records, whose items have the fields but no methods.

    def __init__(self, *values: Any, **named: Any) -> None:
        if self._start is not None:
            self._all = self._start
        for slot, value in self._blank:
            setattr(self, slot, value)
        for name, field in self._made:
            setattr(self, name, Table(field.hint, field.detail) if field.kind == "table" else ())
        for name, value in zip(self.fields, values, strict=False):
            setattr(self, name, value)
        for name, value in named.items():
            if name not in self.fields:
                raise TypeError(f"a {type(self).__name__} has no field {name!r}")
            setattr(self, name, value)

    def copy(self, **changes: Any) -> Self:
        """With tables of its own. The arrays and records that it refers to are shared."""
        twin = type(self).from_buffer_copy(self)
        for slot in self.__slots__:
            setattr(twin, slot, getattr(self, slot))
        for name, field in self._made:
            if field.kind == "table":
                setattr(twin, name, getattr(self, name).copy())
        for name, value in changes.items():
            setattr(twin, name, value)
        return twin

    def numbers(self) -> tuple[Any, ...]:
        """Of a plain record, at one go: each field's in order, but for records within it."""
        return self._layout.unpack(self)

    def __reduce__(self) -> Any:
        """By value, since the addresses would not hold in a copy."""
        return blank, (type(self), {name: getattr(self, name) for name in self.fields})

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in self.fields)})"
        )


def blank(kind: type[Item], values: dict[str, Any] | None = None) -> Item:
    """A record with its defaults, or these values, whatever its class's own constructor takes."""
    record = kind.__new__(kind)
    Record.__init__(record, **values or {})
    return record


@functools.lru_cache(maxsize=256)
def _array_type(item: Any, count: int) -> Any:
    """ctypes would make it anew once the last array of it had gone, which takes far longer than a step."""
    return item * count


_table_type = functools.cache(record_types.TableType)


class Table(Record, Generic[Item]):
    """A list of plain records. Kernels may change its `count`, within the room that Python has reserved."""

    __slots__ = ("__dict__",)  # Its numba type depends on its items, so each table holds its own.

    count: int
    capacity: int
    address: int

    def __init__(self, item: type[Item], capacity: int = 0, items: Any = ()) -> None:
        self.item: Any = item
        self._items: Any = []
        self._numba_type_ = _table_type(item)
        self.reserve(max(capacity, len(items)))
        if items:
            self._items[: len(items)], self.count = items, len(items)

    def reserve(self, capacity: int) -> None:
        """Make room for this many. Items taken out before then no longer belong to it."""
        if capacity > self.capacity:
            larger = _array_type(self.item, capacity)()
            if self.capacity:
                ctypes.memmove(larger, self._items, ctypes.sizeof(self._items))
            self._items, self.capacity, self.address = larger, capacity, ctypes.addressof(larger)

    @subroutine
    def add(self) -> Item:
        """One more item, which holds whatever was last in its place."""
        self.count += 1
        return self[self.count - 1]

    @subroutine
    def remove(self, index: int) -> None:
        for later in range(index + 1, self.count):
            self[later - 1] = self[later]
        self.count -= 1

    @subroutine
    def take(self, other: "Table[Item]") -> None:
        """Become a copy of the other."""
        self.count = other.count
        for index in range(other.count):
            self[index] = other[index]

    def copy(self, **_: Any) -> Self:
        return type(self)(self.item, self.capacity, list(self))

    def rows(self) -> Iterator[Any]:
        """Each item's `numbers`."""
        count = self.count
        rows = self.item._layout.iter_unpack(self._items or b"")
        return rows if count == self.capacity else itertools.islice(rows, count)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Item:
        return self._items[range(self.count)[index]]

    def __setitem__(self, index: int, value: Item) -> None:
        self._items[range(self.count)[index]] = value

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items[: self.count])

    def __reduce__(self) -> Any:
        return Table, (self.item, self.capacity, list(self))

    def __repr__(self) -> str:
        return repr(list(self))


record_types.register(Record, Table)
