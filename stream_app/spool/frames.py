"""The bytes of the spool's records, format 1.

A segment file is a sequence of frames, and its name ends with the format's version. A frame is:

    marker    4 bytes that UTF-8 never holds, by which a reader finds the frame after a damaged one
    length    of the body, as a little-endian 32-bit number
    checksum  XXH3 of the body, as a little-endian 64-bit number
    body      a MessagePack array: value, key, headers, and time in milliseconds since 1970
"""

import struct
from typing import NamedTuple

import msgspec
from xxhash import xxh3_64_intdigest

from stream_app.kafka.records import Outgoing

FORMAT = 1

_MARKER = b"\xffSB\xfe"
_HEADER = struct.Struct("<4sIQ")
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Outgoing).decode


class Contents(NamedTuple):
    """A segment's intact records, and the number of those that were torn or corrupt."""

    records: list[Outgoing]
    damaged: int


def pack_frame(record: Outgoing) -> bytes:
    body = _encode(record)
    return _HEADER.pack(_MARKER, len(body), xxh3_64_intdigest(body)) + body


def unpack_frames(data: bytes) -> Contents:
    """Return the records in a segment's bytes. A damaged frame costs only its own record."""
    records, damaged, start, view = [], 0, 0, memoryview(data)
    while start < len(data):
        body_start = start + _HEADER.size
        if body_start <= len(data):
            _, length, checksum = _HEADER.unpack_from(data, start)
            body = view[body_start : body_start + length]
            if xxh3_64_intdigest(body) == checksum:
                records.append(_decode(body))
                start = body_start + length
                continue
        damaged += 1
        start = data.find(_MARKER, start + 1)
        if start < 0:
            break
    return Contents(records, damaged)
