"""Keeps aiokafka reading past a header whose name is not UTF-8.

The protocol forbids such a name, but brokers store it and C clients can write it. aiokafka raises
on it at every attempt, so one record would block its partition for good. Here the fetch is read
again with aiokafka's slower, pure-Python reader, and the name gets U+FFFD, as it does in Java.
"""

from collections.abc import Iterator
from typing import Any

from aiokafka import ConsumerRecord
from aiokafka.consumer import fetcher
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords, _MemoryRecordsPy


def install() -> None:
    """Patch the record reader of every aiokafka consumer in this process."""
    fetcher.MemoryRecords, fetcher.PartitionRecords = _Fetched, _PartitionRecords


class _Fetched:
    """Wraps aiokafka's record reader, and keeps the raw bytes so that they can be read again."""

    def __init__(self, data: bytes) -> None:
        reader = MemoryRecords(data)
        self.data, self.size_in_bytes = data, reader.size_in_bytes
        self.has_next, self.next_batch = reader.has_next, reader.next_batch


class _PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    def _unpack_records(self) -> Iterator[ConsumerRecord]:
        aborted = list(self._aborted_transactions)  # type: ignore[has-type]
        try:
            yield from super()._unpack_records()
        except UnicodeDecodeError:
            unread = self.next_fetch_offset
            self._records = _LenientReader(self._records.data)  # type: ignore[has-type]
            self._aborted_transactions = aborted
            self._aborted_producers: set[int] = set()
            yield from (record for record in super()._unpack_records() if record.offset >= unread)


class _LenientBytes(bytearray):
    """A bytearray whose slices decode invalid UTF-8 to U+FFFD instead of raising."""

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        return _LenientBytes(part) if isinstance(part, bytearray) else part

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


class _LenientBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    def _maybe_uncompress(self) -> None:
        super()._maybe_uncompress()
        self._buffer: bytearray = _LenientBytes(self._buffer)


class _LenientReader(_MemoryRecordsPy):  # type: ignore[misc]
    def next_batch(self) -> Any:
        data = self._next_slice
        batch = super().next_batch()
        return _LenientBatch(data) if data[self.MAGIC_OFFSET] >= 2 else batch
