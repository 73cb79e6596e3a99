"""Random numbers that are a function of the seed and the request, so a replay repeats its slate."""

import hashlib
import struct
from typing import NamedTuple


class RequestRandom(NamedTuple):
    """The source of one request's random numbers, determined by the seed and the request id."""

    seed: int | str
    request_id: str

    def uniforms(self, count: int) -> list[float]:
        """Return `count` uniform numbers in [0, 1]. A longer list starts with the shorter one.

        Logged slates are reproduced with this algorithm, so it must never change.
        """
        key = f"slate\0{self.seed}\0{self.request_id}".encode()
        words = struct.unpack(f"<{count}Q", hashlib.shake_128(key).digest(8 * count))
        return [word * 2.0**-64 for word in words]
