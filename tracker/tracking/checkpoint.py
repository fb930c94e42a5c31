"""A track as bytes: a magic word, a format version, a CRC-32 of the rest, then MessagePack."""

import struct
import zlib
from typing import Any

import msgspec
import numpy as np

from tracker.config import Config
from tracker.errors import InputError
from tracker.filters.level import Level
from tracker.filters.model import Array, Layout
from tracker.models.frames import Place
from tracker.models.step import Step
from tracker.tracking.fallback import Fallback
from tracker.tracking.moment import Moment
from tracker.tracking.window import Window

VERSION = 1
_MAGIC, _HEADER = b"ATRK", struct.Struct("<4sHI")
_DTYPES = ("<f4", "<f8", "<u4")


class Saved(msgspec.Struct):
    name: str
    motion: str  # It gives a particle's rows their meaning. Other settings may change under a running track.
    moments: list[Moment]
    steps: list[Step]
    levels: list[Level]
    reference: Place | None
    dropped: int
    dropped_log_likelihood: float
    dropped_ancestors: list[Array]
    cap: int | None
    fallback: Fallback
    finished: bool
    first_proposals: int = 0


def dump(
    name: str, config: Config, window: Window, fallback: Fallback, finished: bool, particles: int | None
) -> bytes:
    chain, cap = window.chain, window.bank.max_particles
    levels = [level.packed(particles) for level in chain.levels]
    steps = [level.observation for level in levels]
    exact = all(level.size == whole.size for level, whole in zip(levels, chain.levels, strict=True))
    for level in levels:
        level.observation, level.traced = None, level.traced and exact
    saved = Saved(
        name, config.motion.kind, window.moments, steps, levels, window.reference,
        chain.dropped, chain.dropped_log_likelihood, chain.dropped_ancestors if exact else [],
        cap if cap < config.filter.max_particles else None, fallback, finished, window.drawn,
    )  # fmt: skip
    body = msgspec.msgpack.encode(saved, enc_hook=_pack_array)
    return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def load(data: bytes) -> Saved:
    """Raises `InputError` unless the bytes are a whole checkpoint."""
    if len(data) < _HEADER.size or data[:4] != _MAGIC:
        raise InputError("not a track checkpoint")
    _, version, checksum = _HEADER.unpack_from(data)
    if version != VERSION:
        raise InputError(f"the track checkpoint has format {version}, and this release reads {VERSION}")
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise InputError("the track checkpoint is damaged: its checksum does not match")
    try:
        saved = msgspec.msgpack.decode(body, type=Saved, dec_hook=_unpack_array)
        _check(saved)
    except (msgspec.DecodeError, ValueError, TypeError) as error:
        raise InputError(f"the track checkpoint is damaged: {error}") from None
    return saved


def _check(saved: Saved) -> None:
    """A checksum shows only that the bytes are as written. The sizes within must agree too."""
    if not len(saved.steps) == len(saved.levels) <= len(saved.moments):
        raise ValueError("its levels do not match its times")
    if not all(moment.reports for moment in saved.moments):
        raise ValueError("a time has no bearings")
    for index, (level, step) in enumerate(zip(saved.levels, saved.steps, strict=True)):
        level.check(Layout(step.state_dim, step.noise_dim, np.float32, 4), saved.dropped + index)


def fill(window: Window, saved: Saved, config: Config) -> None:
    chain, window.drawn = window.chain, saved.first_proposals
    window.moments, window.reference = saved.moments, saved.reference
    chain.dropped, chain.dropped_log_likelihood = saved.dropped, saved.dropped_log_likelihood
    window.bank.max_particles = min(saved.cap or config.filter.max_particles, config.filter.max_particles)
    if saved.moments:
        window.bank.budget = saved.moments[-1].budget
    if saved.motion == config.motion.kind:
        for level, step in zip(saved.levels, saved.steps, strict=True):
            level.observation = step
        chain.levels, chain.dropped_ancestors = saved.levels, saved.dropped_ancestors


def _pack_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    array = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
    return array.dtype.str, array.shape, array.tobytes()


def _unpack_array(kind: Any, value: Any) -> Array:
    dtype, shape, data = value
    if dtype not in _DTYPES:
        raise ValueError(f"an array of {dtype!r}")
    return np.frombuffer(data, dtype).reshape(shape).copy()
