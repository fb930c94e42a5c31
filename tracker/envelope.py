"""The header of stored bytes: a magic word, a format version, and a CRC-32 of the rest."""

import struct
import zlib
from typing import NamedTuple

from tracker.errors import InputError

_HEADER = struct.Struct("<4sHI")


class Envelope(NamedTuple):
    """It writes `version`, and reads that or any earlier one. Errors speak of `kind` and `name`."""

    magic: bytes
    version: int
    kind: str
    name: str

    def wrap(self, body: bytes) -> bytes:
        return _HEADER.pack(self.magic, self.version, zlib.crc32(body)) + body

    def open(self, data: bytes) -> tuple[int, bytes]:
        """The version and the body. Raises `InputError` unless the bytes are whole and of this kind."""
        if len(data) < _HEADER.size or data[:4] != self.magic:
            raise InputError(f"not {self.kind}")
        (_, version, checksum), body = _HEADER.unpack_from(data), data[_HEADER.size :]
        if not 1 <= version <= self.version:
            known = f"1 to {self.version}" if self.version > 1 else "1"
            raise InputError(f"{self.name} has format {version}, and this release reads {known}")
        if zlib.crc32(body) != checksum:
            raise InputError(f"{self.name} is damaged: its checksum does not match")
        return version, body
