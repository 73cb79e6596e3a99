"""Random numbers that are a function of the seed and the request, so a replay repeats its slate."""

import hashlib
import random
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

Seed = int | str | np.random.Generator | np.random.RandomState | random.Random


class RequestRandom(msgspec.Struct, frozen=True, gc=False):
    """The source of one request's random numbers, determined by the seed and the request id."""

    seed: int | str
    request_id: str

    def uniforms(self, count: int) -> list[float]:
        """Return `count` uniform numbers in [0, 1]. A longer list starts with the shorter one.

        Logged slates are reproduced with this algorithm, so it must never change.
        """
        return [word * 2.0**-64 for word in _words_reader(count)(self.words(count))]

    def words(self, count: int) -> bytes:
        """Return the little-endian 64-bit words that `uniforms` scales."""
        key = f"slate\0{self.seed}\0{self.request_id}".encode()
        return hashlib.shake_128(key).digest(8 * count)


@lru_cache(maxsize=1024)
def _words_reader(count: int) -> Callable[[bytes], tuple[int, ...]]:
    return struct.Struct(f"<{count}Q").unpack


def uniforms_of_many(
    seed: int | str, request_ids: Sequence[str], count: int
) -> NDArray[np.float64]:
    """Return a row for each request, with the numbers that `RequestRandom.uniforms` gives it."""
    prefix, shake, length = f"slate\0{seed}\0", hashlib.shake_128, 8 * count
    digests = b"".join([shake((prefix + each).encode()).digest(length) for each in request_ids])
    return np.frombuffer(digests, "<u8").reshape(-1, count).astype(np.float64) * 2.0**-64


def read_seed(seed: Seed | None) -> int | str:
    """Return a seed as `RequestRandom` takes it. A random generator is drawn from."""
    given: object = seed
    if isinstance(given, np.random.BitGenerator | np.random.SeedSequence):
        given = np.random.default_rng(given)
    if isinstance(given, np.random.Generator | np.random.RandomState):
        return given.bytes(16).hex()
    if isinstance(given, random.Random):
        return given.getrandbits(128)
    return 0 if given is None else f"{given}"
