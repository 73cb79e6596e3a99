"""A cache that is limited in bytes, because the cached values vary a thousandfold in size."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from cachetools import FIFOCache

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class BoundedCache(dict[K, V], Generic[K, V]):
    """A dict that computes a missing value on look-up, and evicts the oldest entries when full.

    A hit is a plain dictionary look-up. A value larger than `max_bytes` is returned but not stored.
    """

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
