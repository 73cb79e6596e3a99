"""The reader of a fetch's bytes, with each single byte of a batch changed."""

import random
from itertools import combinations
from types import SimpleNamespace

import pytest
from aiokafka import TopicPartition
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.util import calc_crc32c_py as crc_of

from stream_app.kafka.patches import record_reader
from tests import native_core

PARTITION, PER_BATCH, BATCHES = TopicPartition("topic", 0), 3, 3
END = PER_BATCH * BATCHES


def batch(number, codec):
    builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 10_000)
    for delta in range(PER_BATCH):
        builder.append(delta, 1000, None, b"%d" % (PER_BATCH * number + delta) + b" " * 20, [])
    data = builder.build()
    data[:8], data[12:16] = (PER_BATCH * number).to_bytes(8), number.to_bytes(4)
    return data


def read(batches, first_end=END):
    """Fetches as a consumer does: each time from the batch that holds its position."""
    skipped, records, position, ends = set(), [], 0, [first_end]
    consumer = SimpleNamespace(highwater=lambda _: ends.pop() if ends else END)
    reading = record_reader._Reading(consumer, lambda _, a, b: skipped.update(range(a, b)))
    for _ in range(50):
        if position >= END:
            return records, skipped
        data = b"".join(batches[position // PER_BATCH :])
        if not record_reader._has_batch(data):
            skipped.add(position)
            position += 1
            continue
        fetched = record_reader._Fetched(data)
        reader = record_reader._reader_for(PARTITION, fetched, [], position, reading, None, True, 1)
        records += reader
        position = reader.next_fetch_offset
    raise AssertionError(f"stuck at {position}")


@pytest.mark.parametrize("first_end", range(0, END, PER_BATCH))
@pytest.mark.parametrize("is_compacted", [False, True])
def test_a_batch_past_the_high_watermark_of_its_fetch_is_sound(first_end, is_compacted):
    """A broker notes the watermark before it reads the log, which may grow in between."""
    batches = [b"" if is_compacted and number == 1 else batch(number, 0) for number in range(3)]
    records, skipped = read(batches, first_end)
    assert (len(records), skipped) == (PER_BATCH * sum(map(bool, batches)), set())


@pytest.mark.parametrize("codec", [0, 1])
@pytest.mark.parametrize("damaged", range(BATCHES))
def test_whichever_byte_changes_each_record_is_read_or_reported_and_no_other_is_lost(
    damaged, codec
):
    sound = [batch(number, codec) for number in range(BATCHES)]
    records, _ = read(sound)
    assert [(r.offset, r.epoch) for r in records] == [(n, n // PER_BATCH) for n in range(END)]
    own = set(range(PER_BATCH * damaged, PER_BATCH * (damaged + 1)))
    for at in range(len(sound[damaged])):
        for bits in (0x01, 0x02, 0x55, 0x80):
            batches = [bytearray(each) for each in sound]
            batches[damaged][at] ^= bits
            records, skipped = read(batches)
            assert all(int(record.value) == record.offset for record in records), (at, bits)
            assert [r.offset for r in records] == sorted(set(range(END)) - skipped), (at, bits)
            assert skipped <= own, (at, bits)


def test_the_native_checksum_is_aiokafkas():
    native_core.require()
    if not record_reader._crc32c:
        pytest.skip("this processor has no instruction for it")
    data = random.Random(0).randbytes(100)
    for start, end in combinations(range(0, 100, 3), 2):
        assert record_reader._crc32c(memoryview(data)[start:end]) == crc_of(data[start:end])
    # The checksum of a longer batch is put together from those of its parts.
    data = random.Random(1).randbytes(80_000)
    for length in (24_575, 24_576, 24_577, 49_152, 79_999):
        assert record_reader._crc32c(memoryview(data)[1:][:length]) == crc_of(data[1:][:length])
