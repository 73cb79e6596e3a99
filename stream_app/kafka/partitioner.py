"""Chooses a key's partition as Kafka's Java client does."""

import struct
from collections.abc import Callable

from blending import native


def python_murmur2(key: bytes) -> int:
    """Return the key's MurmurHash2. aiokafka's own works byte by byte, and is slower."""
    factor, mask, words = 0x5BD1E995, 0xFFFFFFFF, len(key) // 4
    state = 0x9747B28C ^ len(key)
    for word in struct.unpack_from(f"<{words}I", key):
        mixed = word * factor & mask
        state = (state * factor ^ (mixed ^ mixed >> 24) * factor) & mask
    if rest := key[4 * words :]:
        state = (state ^ int.from_bytes(rest, "little")) * factor & mask
    state = (state ^ state >> 13) * factor & mask
    return state ^ state >> 15


_core = native.load("stream_app.kafka._record_batches")
_murmur2: Callable[[bytes], int] = _core.murmur2 if _core else python_murmur2


def partition_of(key: bytes, partitions: int) -> int:
    return (_murmur2(key) & 0x7FFFFFFF) % partitions
