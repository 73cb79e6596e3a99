"""One process's view of a spool folder: it appends to its own segments, and claims anyone's.

Each topic has a queue of its own, so that one that cannot be written holds up no other.
"""

import os
import re
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from stream_app.kafka.records import Outgoing
from stream_app.logs import log
from stream_app.spool.errors import SpoolFull
from stream_app.spool.frames import FORMAT, pack_frame
from stream_app.spool.losses import CAUSES, Cause, LossCounter
from stream_app.spool.overflow import Held, Overflow
from stream_app.spool.segment import Segment

KINDS = ("impressions", "engagements", "dead-letters")
LOSSES = "losses"
QUEUES = (*KINDS, LOSSES)

# A segment is sent as one batch, so this bounds both memory and the duplicates after a crash.
SEGMENT_BYTES = 2 * 2**20
# A younger empty segment may be one that its writer has created and not yet locked.
_ABANDONED_AFTER_SECONDS = 60
_SECONDS_BETWEEN_LOGS = 10
_NAME = re.compile(r"(?P<created_ns>\d+)-\w+\.(?P<queue>[\w-]+)\.v(?P<format>\d+)")


class Spool:
    """Stores records in a folder that processes may share. Threads may share the object.

    One thread of its owner regularly calls `store_overflow`, `store_losses`, `survey` and `sync`.
    """

    def __init__(self, folder: Path, max_bytes: int, *, refuses_when_full: bool = False) -> None:
        self.folder, self.losses, self.overflow = folder, LossCounter(), Overflow()
        #: The size of all processes' segments at the last survey, plus this one's changes since.
        self.used_bytes = 0
        self._max_bytes, self._refuses = max_bytes, refuses_when_full
        self._lock = threading.Lock()
        self._is_closed = False
        self._writing: dict[str, Segment] = {}
        self._claimable: dict[str, deque[str]] = {queue: deque() for queue in QUEUES}
        self._sizes: dict[str, int] = {}
        self._synced_sizes: dict[str, int] = {}
        self._overdue: list[str] = []
        self._skipped: set[str] = set()
        self._overflow_logged_at = float("-inf")

    def append(self, kind: str, records: Sequence[Outgoing], *, may_refuse: bool = True) -> None:
        """Store all of the records or none. Once stored, they survive this process's death.

        Records that the disk does not take wait in `overflow`, and those that fit nowhere are
        counted as lost. If the spool is set to refuse and `may_refuse` is true, it raises
        SpoolFull instead of either.
        """
        data = b"".join(map(pack_frame, records))
        cause: Cause = "full"
        disk_error = None
        try:
            with self._lock:
                if self.used_bytes + self.overflow.used_bytes + len(data) <= self._max_bytes:
                    self._write(kind, data)
                    return
        except OSError as error:
            cause, disk_error = "disk", error
        if self._refuses and may_refuse:
            raise SpoolFull(f"the record cannot be logged: {CAUSES[cause]}") from disk_error
        if not (disk_error and self._hold(kind, Held(data, len(records)), disk_error)):
            self.losses.add(kind, cause, len(records), disk_error)

    def append_past_limit(self, queue: str, records: Sequence[Outgoing]) -> None:
        """Store records even if the spool is at its limit. Raises OSError."""
        with self._lock:
            self._write(queue, b"".join(map(pack_frame, records)))

    def store_overflow(self) -> None:
        """Move the records in memory to the disk, as far as it takes them."""
        for kind in KINDS:
            with suppress(OSError):
                for number, held in self.overflow.entries(kind).items():
                    with self._lock:
                        self._write(kind, held.frames)
                    self.overflow.remove(kind, [number])

    def store_losses(self) -> None:
        """Move the unreported losses to the disk if it has room, so that a crash keeps them."""
        if losses := self.losses.take_unreported():
            try:
                self.append_past_limit(LOSSES, [Outgoing(msgspec.json.encode(x)) for x in losses])
            except OSError:
                self.losses.put_back(losses)

    def has_records(self, queue: str) -> bool:
        """Return whether `take_own` or `claim` may have a segment to give."""
        own = self._writing.get(queue)
        return bool(self._claimable[queue] or (own and own.size))

    def take_own(self, queue: str) -> Segment | None:
        """Return the segment being written, if it has records. The caller must close it."""
        own = self._writing.get(queue)
        if own is None or not own.size:
            return None
        # Creating the successor here spares the next request that work.
        successor = None
        with suppress(OSError):
            successor = Segment.create(self.folder, queue)
        with self._lock:
            own = self._writing.pop(queue, None)
            if successor and not self._is_closed:
                self._writing[queue], successor = successor, None
        if successor:
            _release(successor)
        return own

    def claim(self, queue: str) -> Segment | None:
        """Return the oldest segment that has no owner, or None. The caller must close it."""
        names = self._claimable[queue]
        while names:
            name = names.popleft()
            try:
                if segment := Segment.claim(self.folder / name):
                    return segment
            except OSError as error:
                self.skip(name, f"it cannot be opened ({error.strerror})")
        return None

    def delete(self, segment: Segment) -> None:
        """Delete a segment whose records are confirmed."""
        try:
            segment.delete()
        except OSError as error:
            self.skip(segment.path.name, f"it was sent, but cannot be deleted ({error.strerror})")
            return
        with self._lock:
            self.used_bytes = max(self.used_bytes - segment.size, 0)

    def skip(self, name: str, why: str) -> None:
        """Leave a segment alone for as long as this process lives, and say so once."""
        if name not in self._skipped:
            self._skipped.add(name)
            log.error(f"A file of the spool is left alone: {why}.", file=str(self.folder / name))

    def survey(self) -> None:
        """Measure the folder, and find the segments that may be claimed. Raises OSError."""
        used_before, now = self.used_bytes, time.time()
        writing = self._writing.copy()
        own = {segment.path.name for segment in writing.values()}
        claimable: dict[str, deque[str]] = {queue: deque() for queue in QUEUES}
        sizes, overdue = {}, []
        self.folder.mkdir(0o770, parents=True, exist_ok=True)
        for name in sorted(os.listdir(self.folder)):  # noqa: PTH208 (a Path for each is slow)
            parts = _NAME.fullmatch(name)
            if parts is None or (size := self._size_of(name)) is None:
                continue
            sizes[name], age = size, now - int(parts["created_ns"]) / 1e9
            if int(parts["format"]) != FORMAT or parts["queue"] not in QUEUES:
                self.skip(name, "it needs a newer release of slateblend")
            if name in self._skipped:
                continue
            if name not in own and (size or age > _ABANDONED_AFTER_SECONDS):
                claimable[parts["queue"]].append(name)
            if size and self._sizes.get(name):
                overdue.append(name)
        self._sizes, self._claimable, self._overdue = sizes, claimable, overdue
        with self._lock:
            self.used_bytes = max(self.used_bytes + sum(sizes.values()) - used_before, 0)
            for queue, segment in writing.items():
                if segment.path.name not in sizes and self._writing.get(queue) is segment:
                    self._replace_deleted(queue)

    def sync(self, *, everything: bool = False) -> None:
        """Flush to the disk the segments that had records at two surveys. Raises OSError.

        While Kafka is up, a segment is deleted sooner than that, and need never reach the disk.
        """
        names = [n for n, size in self._sizes.items() if size] if everything else self._overdue
        sizes = {name: self._sizes[name] for name in names}
        if changed := [name for name in sizes if self._synced_sizes.get(name) != sizes[name]]:
            for path in (*(self.folder / name for name in changed), self.folder):
                with suppress(FileNotFoundError, PermissionError):
                    descriptor = os.open(path, os.O_RDONLY)
                    try:
                        os.fsync(descriptor)
                    finally:
                        os.close(descriptor)
        self._synced_sizes = sizes

    def close(self) -> None:
        """Release this process's segments, so that another process can send them."""
        self.store_overflow()
        with self._lock:
            self._is_closed = True
            while self._writing:
                _release(self._writing.popitem()[1])
        for kind in KINDS:
            if lost := self.overflow.remove(kind, self.overflow.entries(kind)):
                self.losses.add(kind, "disk", lost)
        self.store_losses()

    def _hold(self, kind: str, held: Held, error: OSError) -> bool:
        """Keep records in memory for the sender, and return whether that was possible."""
        now = time.monotonic()
        with self._lock:
            if self._is_closed or not self.overflow.add(kind, held):
                return False
            if now < self._overflow_logged_at + _SECONDS_BETWEEN_LOGS:
                return True
            self._overflow_logged_at = now
        log.error(
            "Cannot write to the spool's disk; records wait in memory, where a crash loses them.",
            error=str(error),
        )
        return True

    def _write(self, queue: str, data: bytes) -> None:
        segment = self._writing.get(queue)
        if segment is None:
            segment = self._writing[queue] = Segment.create(self.folder, queue)
        try:
            segment.append(data)
        except OSError:
            if self._is_closed:
                _release(self._writing.pop(queue))
            raise
        self.used_bytes += len(data)
        if segment.size >= SEGMENT_BYTES or self._is_closed:
            self._writing.pop(queue).close()

    def _replace_deleted(self, queue: str) -> None:
        """Copy a segment that someone deleted while it was being written to a new file."""
        data, successor = self._writing[queue].read(), Segment.create(self.folder, queue)
        try:
            successor.append(data)
        except OSError:
            _release(successor)
            raise
        self._writing[queue].close()
        self._writing[queue] = successor

    def _size_of(self, name: str) -> int | None:
        """Return a segment's size, or None if it is gone. A full segment never grows again."""
        if (known := self._sizes.get(name, 0)) >= SEGMENT_BYTES:
            return known
        try:
            return (self.folder / name).stat().st_size
        except FileNotFoundError:
            return None


def _release(segment: Segment) -> None:
    if not segment.size:
        with suppress(OSError):
            segment.delete()
    segment.close()
