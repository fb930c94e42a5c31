"""A source as bytes: a magic word, a format version, a CRC-32 of the rest, then zipped MessagePack."""

import zlib
from typing import Any

import msgspec
import numpy as np

from tracker.association.associator import Memory
from tracker.association.kernels.records import STORED
from tracker.envelope import Envelope
from tracker.errors import InputError
from tracker.filters.model import Array
from tracker.messages import Estimate
from tracker.models.towing import Towing
from tracker.site.snapshot import EMPTY_SITE, Snapshot
from tracker.tracking.targets.target import TargetRecord

VERSION = 1
_ENVELOPE = Envelope(b"ATGS", VERSION, "a checkpoint of unlabelled targets", "the targets' checkpoint")
# An array is tagged with a checksum of its type, so a record whose fields have changed is never misread.
_TAGS = {dtype: zlib.crc32(str(dtype.descr).encode()) for dtype in (np.dtype("f8"), *STORED)}
_TAGGED = {tag: dtype for dtype, tag in _TAGS.items()}


class Progress(msgspec.Struct):
    """How far a source has come, apart from its associator and its targets."""

    named: int = 0
    ended: int = 0
    closed: float | None = None  # The newest time whose coasting and ended targets have been published.
    budget: int | None = None  # The load that the newest bearing came with.
    backlog: int = 0
    cap: int | None = None
    first_proposals: int = 0
    due: list[Estimate] = []  # Finals that `assign` brought about, which the next `finish` hands over.
    site: Snapshot = EMPTY_SITE


class Saved(msgspec.Struct):
    """All of a source but its config. A target whose track was left out starts one at its next bearing."""

    name: str
    memory: Memory
    progress: Progress
    targets: list[tuple[TargetRecord, bytes | None]]
    towing: Towing = msgspec.field(default_factory=Towing)


def dump(saved: Saved) -> bytes:
    body = zlib.compress(msgspec.msgpack.encode(saved, enc_hook=_pack_array), 1)
    return _ENVELOPE.wrap(body)


def load(data: bytes) -> Saved:
    """Raises `InputError` unless the bytes are a whole checkpoint."""
    _, body = _ENVELOPE.open(data)
    try:
        saved = msgspec.msgpack.decode(zlib.decompress(body), type=Saved, dec_hook=_unpack_array)
        saved.memory.check()
    except (msgspec.DecodeError, zlib.error, ValueError, TypeError, LookupError) as error:
        raise InputError(f"the targets' checkpoint is damaged: {error}") from None
    return saved


def _pack_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return _TAGS[value.dtype], value.shape, value.tobytes()


def _unpack_array(kind: Any, value: Any) -> Array:
    tag, shape, data = value
    return np.frombuffer(bytearray(data), _TAGGED[tag]).reshape(shape)
