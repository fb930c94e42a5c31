"""Records and arrays in MessagePack. A record is a map of its fields, less those that have their default."""

import functools
import zlib
from typing import Any, TypeVar

import msgspec
import numpy as np

from tracker.compiling.records import Record, Table, blank
from tracker.filters.model import Array
from tracker.kernels.accepting import CHAIN_STATE
from tracker.kernels.selection import CHUNK
from tracker.learning import learner

Stored = TypeVar("Stored")
# An array is tagged with a checksum of its type, so one whose fields have changed is never misread.
_TYPES = [*map(np.dtype, ("f4", "f8", "u4")), CHUNK, CHAIN_STATE, *learner.TYPES]
_TAGS = {dtype: zlib.crc32(str(dtype.descr).encode()) for dtype in _TYPES}
_TAGGED = {tag: dtype for dtype, tag in _TAGS.items()}
_blank = functools.cache(blank)


def encode(value: Any) -> bytes:
    return msgspec.msgpack.encode(value, enc_hook=plain)


def decode(data: bytes, kind: type[Stored]) -> Stored:
    return msgspec.msgpack.decode(data, type=kind, dec_hook=_rebuilt)


def plain(value: Any) -> Any:
    """What stands for a record, a table or an array."""
    if isinstance(value, Table):
        return list(value)
    if isinstance(value, Record):
        return _changed_fields(value)
    return (
        value.item() if isinstance(value, np.generic) else (_TAGS[value.dtype], value.shape, value.tobytes())
    )


def _changed_fields(record: Record) -> dict[str, Any]:
    fields, default = {}, _blank(type(record))
    for name, field in record.fields.items():
        value, usual = getattr(record, name), getattr(default, name)
        if field.kind in ("record", "inline"):
            is_changed = bytes(value) != bytes(usual)
        else:
            is_changed = value != usual if field.kind in ("scalar", "tuple") else value is not usual
        if is_changed:
            fields[name] = value
    return fields


def _rebuilt(kind: Any, value: Any) -> Any:
    return (
        _filled(blank(kind), value)
        if isinstance(kind, type) and issubclass(kind, Record)
        else array_of(value)
    )


def array_of(value: Any) -> Array:
    tag, shape, data = value
    return np.frombuffer(data, _TAGGED[tag]).reshape(shape).copy()


def _filled(record: Any, values: dict[str, Any]) -> Any:
    """Fields that today's record does not know are ignored."""
    for name, value in values.items():
        if (field := record.fields.get(name)) is None:
            continue
        if field.kind == "record":
            _filled(getattr(record, name), value)
        elif field.kind == "table":
            setattr(
                record, name, Table(field.hint, field.detail, [_rebuilt(field.hint, each) for each in value])
            )
        elif field.kind == "python":
            setattr(record, name, msgspec.convert(value, field.hint, dec_hook=_rebuilt))
        else:
            setattr(record, name, value if field.kind in ("scalar", "tuple") else _rebuilt(field.hint, value))
    return record
