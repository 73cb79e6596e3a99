"""One file of the spool, and the lock that gives it one owner at a time.

The lock is `flock`, which the kernel releases when its process dies. A segment that nobody has
locked is therefore complete, and any process may claim and send it.
"""

import fcntl
import os
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from stream_app.spool.frames import FORMAT

SUFFIX = f".v{FORMAT}"

_open_descriptors: set[int] = set()
_opening = threading.RLock()


def _close_inherited() -> None:
    """Close a forked child's copies of the descriptors, or they would keep the parent's locks."""
    while _open_descriptors:
        os.close(_open_descriptors.pop())
    _opening.release()


os.register_at_fork(
    before=_opening.acquire, after_in_parent=_opening.release, after_in_child=_close_inherited
)


class Segment:
    """An open, locked segment file. Its methods block on the disk, and raise OSError."""

    def __init__(self, path: Path, flags: int) -> None:
        self.path, self.size = path, 0
        with _opening:
            self._descriptor = os.open(path, os.O_RDWR | flags, 0o660)
            _open_descriptors.add(self._descriptor)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.close()
            raise

    @classmethod
    def create(cls, folder: Path, queue: str) -> Self:
        """Create an empty segment, and its folder if that is missing. Names sort by age."""
        path = folder / f"{time.time_ns():020d}-{secrets.token_hex(4)}.{queue}{SUFFIX}"
        try:
            return cls(path, os.O_CREAT | os.O_EXCL)
        except FileNotFoundError:
            folder.mkdir(0o770, parents=True, exist_ok=True)
            return cls(path, os.O_CREAT | os.O_EXCL)

    @classmethod
    def claim(cls, path: Path) -> Self | None:
        """Lock an existing segment. Return None if it has an owner, or was already sent."""
        try:
            segment = cls(path, 0)
        except (BlockingIOError, FileNotFoundError):
            return None
        status = os.fstat(segment._descriptor)
        # Its last owner may have deleted it between this process's `open` and `flock`.
        if not status.st_nlink:
            segment.close()
            return None
        segment.size = status.st_size
        return segment

    def append(self, data: bytes) -> None:
        """Hand all of the bytes to the kernel, or none of them."""
        try:
            written = os.pwrite(self._descriptor, data, self.size)
            while written < len(data):
                written += os.pwrite(self._descriptor, data[written:], self.size + written)
        except OSError:
            with suppress(OSError):
                os.ftruncate(self._descriptor, self.size)
            raise
        self.size += written

    def read(self) -> bytes:
        return os.pread(self._descriptor, self.size, 0)

    def delete(self) -> None:
        """Delete the file. The lock is held until `close`, so nobody claims it in between."""
        self.path.unlink(missing_ok=True)

    def close(self) -> None:
        with _opening:
            _open_descriptors.remove(self._descriptor)
            os.close(self._descriptor)
