"""Reads a fetch's batches for this project's consumers, in place of aiokafka's own reader.

That one hides a batch's leader epoch. It also raises, at every attempt, on a corrupt batch and on a
header whose name is not UTF-8, so one record would block its partition for good.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.consumer import fetcher
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.default_records import DefaultRecordBatch, _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords

from blending import native
from stream_app.kafka.records import NO_EPOCH, Record

#: Takes a partition, the first offset that cannot be read, and the next one that may be.
OnCorrupt = Callable[[TopicPartition, int, int], None]

# A batch starts with its base offset, its length after this field, its epoch and its format.
_START, _LENGTH_ENDS = struct.Struct(">qiib"), 12
_LAST_OFFSET_DELTA_AND_COUNT = struct.Struct(">23xi30xi")
_aiokafkas_reader = fetcher.PartitionRecords
# aiokafka computes the checksum from tables, which takes several times as long.
_crc32c = getattr(native.load("stream_app.kafka._record_batches"), "crc32c", None)


def install() -> None:
    """Let `read_with` choose the reader. Other consumers in this process keep aiokafka's."""
    fetcher.MemoryRecords, fetcher.PartitionRecords = _Fetched, _reader_for


def read_with(consumer: AIOKafkaConsumer, on_corrupt: OnCorrupt) -> None:
    """Make a consumer return `Record`s, and skip what is corrupt. Call it before `start`."""
    reading = consumer._key_deserializer = _Reading(consumer, on_corrupt)
    send = consumer._client.send

    async def send_and_inspect(node: int, request: Any, **options: Any) -> Any:
        response = await send(node, request, **options)
        if isinstance(request, FetchRequest):
            reading.inspect(request, response)
        return response

    consumer._client.send = send_and_inspect


class _Reading:
    """One consumer's state. aiokafka hands it to each reader, as the deserializer of keys."""

    def __init__(self, consumer: AIOKafkaConsumer, on_corrupt: OnCorrupt) -> None:
        self._consumer, self.on_corrupt = consumer, on_corrupt
        self._suspects: dict[TopicPartition, tuple[int, bytes]] = {}

    def end_of(self, partition: TopicPartition) -> int:
        return int(self._consumer.highwater(partition) or 0)

    def is_suspect(self, partition: TopicPartition, offset: int, batch: memoryview) -> bool:
        """Return whether this very batch was found to be corrupt, when reading from this offset."""
        known_offset, known = self._suspects.get(partition, (None, b""))
        return known_offset == offset and known == bytes(batch)

    def skips(self, partition: TopicPartition, offset: int, until: int, batch: bytes) -> bool:
        """Return whether to skip a corrupt range. It is first fetched again, to be sure."""
        if self._suspects.get(partition, (None,))[0] != offset:
            self._suspects[partition] = offset, batch
            return False
        del self._suspects[partition]
        self.on_corrupt(partition, offset, until)
        return True

    def inspect(self, request: Any, response: Any) -> None:
        """Step over an offset at which the broker cannot find a whole batch."""
        for topic, partitions in response.topics:
            for number, code, *_, data in partitions:
                if code == errors.CorruptRecordException.errno or (data and not _has_batch(data)):
                    offset = next(o for n, o, _ in dict(request.topics)[topic] if n == number)
                    self._step_over(TopicPartition(topic, number), offset)

    def _step_over(self, partition: TopicPartition, offset: int) -> None:
        subscription = self._consumer._subscription
        if subscription.is_assigned(partition):
            state = subscription.subscription.assignment.state_value(partition)
            if state.has_valid_position and state.position == offset:
                self.on_corrupt(partition, offset, offset + 1)
                self._consumer.seek(partition, offset + 1)


def _has_batch(data: bytes) -> bool:
    return (
        len(data) >= _START.size and 14 <= _START.unpack_from(data)[1] <= len(data) - _LENGTH_ENDS
    )


class _Fetched:
    """Wraps aiokafka's splitter of batches, and keeps the raw bytes."""

    def __init__(self, data: bytes) -> None:
        reader = MemoryRecords(data)
        self.data, self.size_in_bytes = data, reader.size_in_bytes
        self.has_next, self.next_batch = reader.has_next, reader.next_batch


def _reader_for(*arguments: Any) -> Any:
    is_ours = isinstance(arguments[4], _Reading)
    return (_Reader if is_ours else _aiokafkas_reader)(*arguments)


class _Reader(_aiokafkas_reader):  # type: ignore[misc,valid-type]
    next_fetch_offset: int

    def __iter__(self) -> Iterator[Record]:
        records: Iterator[Record] = self._records_iterator
        return records

    def _unpack_records(self) -> Iterator[Record]:
        data, at, reading = self._records.data, 0, self._key_deserializer
        (topic, number), end = self._tp, reading.end_of(self._tp)
        while len(data) - at >= _START.size:
            _, length, epoch, magic = _START.unpack_from(data, at)
            after = at + _LENGTH_ENDS + length
            if after > len(data):
                # A fetch may end in the middle of a batch, but then no sound batch lies within it.
                until, at = _after_corrupt_batch(data, at, self.next_fetch_offset, end)
                if at < len(data):
                    reading.on_corrupt(self._tp, self.next_fetch_offset, until)
                    self.next_fetch_offset = until
                continue
            raw, epoch = memoryview(data)[at:after], epoch if magic >= 2 else NO_EPOCH
            # At the start of a fetch, a wrong offset has no neighbour to give it away.
            is_suspect = not at and reading.is_suspect(self._tp, self.next_fetch_offset, raw)
            batch = None if is_suspect else _checked(raw)
            try:
                if batch is None or not self._fits(batch, data, at, after, end):
                    raise errors.CorruptRecordException
                for record in self._wanted(batch, raw):
                    if (offset := record.offset) >= self.next_fetch_offset:
                        self.next_fetch_offset = offset + 1
                        yield Record(
                            topic, number, offset,
                            record.timestamp, record.key, record.value, record.headers, epoch,
                        )  # fmt: skip
            except errors.CorruptRecordException:
                until, at = _after_corrupt_batch(data, at, self.next_fetch_offset, end)
                # A broker notes its high watermark before it reads, so a sound batch can lie past
                # it. The next fetch has a later watermark, and must judge the batch afresh.
                suspect = b"" if batch is not None and batch.next_offset > end else bytes(raw)
                if not reading.skips(self._tp, self.next_fetch_offset, until, suspect):
                    return
                self.next_fetch_offset = until
            else:
                self.next_fetch_offset, at = batch.next_offset, after

    def _fits(self, batch: Any, data: bytes, at: int, after: int, end: int) -> bool:
        """Return whether the batch's offsets, which its checksum does not cover, are plausible."""
        base, wanted, until = (
            _START.unpack_from(data, at)[0],
            self.next_fetch_offset,
            batch.next_offset,
        )
        if base == wanted:
            return bool(until <= end)
        if not wanted < until <= end or base < (wanted if at else 0):
            return False
        # Compaction leaves gaps, but then the following batch does not start within this one.
        return len(data) - after < _START.size or _START.unpack_from(data, after)[0] >= until

    def _wanted(self, batch: Any, raw: memoryview) -> Iterator[Any]:
        """Yield the batch's records, unless it is a transaction's marker or was aborted."""
        if self._aborted_transactions or self._aborted_producers:
            self._consume_aborted_up_to(batch.base_offset)
            if batch.is_control_batch and self._contains_abort_marker(batch):
                self._aborted_producers.discard(batch.producer_id)
            if batch.is_transactional and batch.producer_id in self._aborted_producers:
                return
        if batch.is_control_batch:
            return
        try:
            yield from batch
        except UnicodeDecodeError:
            # With aiokafka's slower, pure-Python reader, the name gets U+FFFD, as it does in Java.
            yield from _LenientBatch(raw)


def _checked(raw: memoryview) -> Any:
    """Return the batch in these bytes, or None if it fails its checksum."""
    if len(raw) < _START.size or (raw[16] >= 2 and len(raw) < _LAST_OFFSET_DELTA_AND_COUNT.size):
        return None
    # aiokafka trusts the lengths in a message of the old formats before it checks their sum.
    if raw[16] not in (0, 1, 2) or (raw[16] < 2 and zlib.crc32(raw[16:]).to_bytes(4) != raw[12:16]):
        return None
    if _START.unpack_from(raw)[1] != len(raw) - _LENGTH_ENDS:
        return None
    try:
        if raw[16] < 2:
            return MemoryRecords(bytes(raw)).next_batch()
        batch = DefaultRecordBatch(raw)
        is_sound = _crc32c(raw[21:]).to_bytes(4) == raw[17:21] if _crc32c else batch.validate_crc()
        return batch if is_sound else None
    except errors.CorruptRecordException:
        return None


def _after_corrupt_batch(data: bytes, at: int, first: int, end: int) -> tuple[int, int]:
    """Return the next offset that may be read after the batch at `at`, and where its batch is.

    `first` is the first offset that is not yet read. Any one field of the batch may be wrong.
    """
    base, length, _, _ = _START.unpack_from(data, at)
    whole_header = len(data) - at >= _LAST_OFFSET_DELTA_AND_COUNT.size
    delta, count = _LAST_OFFSET_DELTA_AND_COUNT.unpack_from(data, at) if whole_header else (0, 1)
    by_offset = data.find(((base + delta + 1) % 2**63).to_bytes(8), at + _START.size)
    for place in (at + _LENGTH_ENDS + length, by_offset):
        if at < place <= len(data) - _START.size:
            next_base, next_length, _, _ = _START.unpack_from(data, place)
            batch = memoryview(data)[place:][: _LENGTH_ENDS + next_length]
            if first < next_base < end and _checked(batch):
                return next_base, place
    # The broker sends this batch again for as long as the offset that is asked for lies in it.
    records = min(delta + 1, count)
    until = (base if base <= first < base + records else first) + records
    return (until if first < until <= end else first + 1), len(data)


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
