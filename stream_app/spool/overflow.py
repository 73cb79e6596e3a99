"""Holds in memory the records that the spool's disk would not take."""

import threading
from collections import defaultdict
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

MAX_BYTES = 16 * 2**20


class Held(NamedTuple):
    """The frames of one write, and how many records they are."""

    frames: bytes
    records: int


class Overflow:
    """A bounded store of frames, by queue. Threads may share it.

    An entry stays until it is removed, so one whose delivery is interrupted is still here.
    """

    def __init__(self) -> None:
        self.used_bytes = 0
        self._lock = threading.Lock()
        self._numbers = count()
        self._queues: defaultdict[str, dict[int, Held]] = defaultdict(dict)

    def add(self, queue: str, held: Held) -> bool:
        """Keep the frames if there is room, and return whether there was."""
        with self._lock:
            if self.used_bytes + len(held.frames) > MAX_BYTES:
                return False
            self._queues[queue][next(self._numbers)] = held
            self.used_bytes += len(held.frames)
            return True

    def has_records(self, queue: str) -> bool:
        return bool(self._queues.get(queue))

    def entries(self, queue: str) -> dict[int, Held]:
        """Return a queue's entries, oldest first, by the numbers that `remove` takes."""
        with self._lock:
            return self._queues[queue].copy()

    def remove(self, queue: str, numbers: Iterable[int]) -> int:
        """Drop those of these entries that are still here, and return how many records they had."""
        with self._lock:
            removed = [held for n in numbers if (held := self._queues[queue].pop(n, None))]
            self.used_bytes -= sum(len(held.frames) for held in removed)
        return sum(held.records for held in removed)
