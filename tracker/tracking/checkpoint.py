"""A track as bytes: a magic word, a format version, a CRC-32 of the rest, then MessagePack.

The body is the live structures by field name, so a new field with a default needs nothing here. Any other
change to them needs a new `VERSION`, and a migration such as `checkpoint_v1`.
"""

import struct
import zlib
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from tracker.config import Config
from tracker.errors import InputError
from tracker.filters.level import Level
from tracker.filters.model import Array
from tracker.kernels.accepting import CHAIN_STATE
from tracker.kernels.selection import CHUNK
from tracker.learning import learner
from tracker.models.geodesy import Place
from tracker.models.step import TERM_TYPES, Step, TrackingModel
from tracker.tracking import checkpoint_v1
from tracker.tracking.fallback import Fallback
from tracker.tracking.scan import Scan
from tracker.tracking.window import Window

VERSION = 2
_MAGIC, _HEADER = b"ATRK", struct.Struct("<4sHI")
# An array is tagged with a checksum of its type, so a record whose fields have changed is never misread.
_TYPES = [*map(np.dtype, ("f4", "f8", "u4")), CHUNK, CHAIN_STATE, *TERM_TYPES, *learner.TYPES]
_TAGS = {dtype: zlib.crc32(str(dtype.descr).encode()) for dtype in _TYPES}
_TAGGED = {tag: dtype for dtype, tag in _TAGS.items()}


class Saved(msgspec.Struct):
    """All of a track but its config. A checksum shows only that it is as written, so sizes are checked."""

    name: str
    motion: str  # It gives a particle's rows their meaning. Other settings may change under a running track.
    scans: list[Scan]
    levels: list[Level[Step]]
    dropped_ancestors: list[Array]
    reference: Place | None
    dropped: int
    dropped_log_likelihood: float
    cap: int | None
    fallback: Fallback
    finished: bool
    first_proposals: int = 0
    earlier: list[Scan] = []

    def check(self) -> None:
        if len(self.levels) > len(self.scans) or not all(scan.measurements for scan in self.scans):
            raise ValueError("its levels, times and bearings do not match")
        for scan in self.scans:
            if scan.learner is not None:
                scan.learner.check()
            if scan.elevations is not None:
                scan.elevations.check()
        for serial, level in enumerate(self.levels, self.dropped):
            level.check(TrackingModel().layout(level.observation), serial)


def dump(
    name: str, config: Config, window: Window, fallback: Fallback, finished: bool, particles: int | None
) -> bytes:
    history, cap = window.history, window.bank.max_particles
    saved = Saved(
        name, config.motion.kind, window.scans, *history.packed(particles), window.reference,
        history.dropped, history.dropped_log_likelihood, cap if cap < config.filter.max_particles else None,
        fallback, finished, window.first_proposals, window.earlier,
    )  # fmt: skip
    body = msgspec.msgpack.encode(saved, enc_hook=_pack_array)
    return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def load(data: bytes, config: Config) -> Saved:
    """Raises `InputError` unless the bytes are a whole checkpoint. `config` fills what format 1 left out."""
    if len(data) < _HEADER.size or data[:4] != _MAGIC:
        raise InputError("not a track checkpoint")
    (_, version, checksum), body = _HEADER.unpack_from(data), data[_HEADER.size :]
    if not 1 <= version <= VERSION:
        raise InputError(f"the track checkpoint has format {version}, and this release reads 1 to {VERSION}")
    if zlib.crc32(body) != checksum:
        raise InputError("the track checkpoint is damaged: its checksum does not match")
    try:
        if version == 1:
            old = msgspec.msgpack.decode(body)
            upgraded = checkpoint_v1.upgrade(old, resumed(config, old["motion"]))
            body = msgspec.msgpack.encode(upgraded, enc_hook=_pack_array)
        saved = msgspec.msgpack.decode(body, type=Saved, dec_hook=_unpack_array)
        saved.check()
    except (msgspec.DecodeError, ValueError, TypeError, LookupError) as error:
        raise InputError(f"the track checkpoint is damaged: {error}") from None
    return saved


def resumed(config: Config, motion: str) -> Config:
    """A manoeuvring track stays one unless the config states a motion. That was the default in format 1."""
    if (motion, config.motion.kind) == ("manoeuvring", "learned"):
        return replace(config, motion=replace(config.motion, model="manoeuvring"))
    return config


def fill(window: Window, saved: Saved, config: Config) -> None:
    history, most = window.history, config.filter.max_particles
    window.scans, window.earlier = saved.scans, saved.earlier
    window.reference, window.first_proposals = saved.reference, saved.first_proposals
    history.dropped, history.dropped_log_likelihood = saved.dropped, saved.dropped_log_likelihood
    window.bank.max_particles = min(saved.cap or most, most)
    if saved.scans:
        window.bank.budget = saved.scans[-1].budget
    if window.planner.calibrator.active and not all(scan.learner for scan in saved.scans):
        window.earlier = []  # It was saved under settings that left nothing to learn.
        window.planner.calibrator.learn(window.scans, 0, None, window.reference)
        for scan in window.scans:
            scan.calibration = None  # They stay as they were drawn.
    if saved.motion == config.motion.kind:
        history.levels, history.dropped_ancestors = saved.levels, saved.dropped_ancestors


def _pack_array(value: Any) -> Any:
    return (
        value.item() if isinstance(value, np.generic) else (_TAGS[value.dtype], value.shape, value.tobytes())
    )


def _unpack_array(kind: Any, value: Any) -> Array:
    tag, shape, data = value
    return np.frombuffer(bytearray(data), _TAGGED[tag]).reshape(shape)
