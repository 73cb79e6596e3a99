"""Memoising within a number of bytes, since what is cached varies a thousandfold in size."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from cachetools import FIFOCache

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class BoundedCache(dict[K, V], Generic[K, V]):
    """`cache[key]` computes what is missing. A hit is a plain dictionary look-up."""

    def __init__(
        self, compute: Callable[[K], V], bytes_of: Callable[[K, V], int], max_bytes: int
    ) -> None:
        super().__init__()
        self._compute, self._bytes_of = compute, bytes_of
        self._sizes: FIFOCache[K, int] = FIFOCache(max_bytes, getsizeof=int)
        self._writing = threading.Lock()

    def __missing__(self, key: K) -> V:
        value = self._compute(key)
        size = self._bytes_of(key, value)
        with self._writing:
            if size <= self._sizes.maxsize:
                while self._sizes.currsize + size > self._sizes.maxsize:
                    self.pop(self._sizes.popitem()[0], None)
                self._sizes[key], self[key] = size, value
        return value
