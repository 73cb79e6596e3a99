"""What replaces aiokafka's framing and encoding gives the bytes that aiokafka does."""

import asyncio
import random
import struct
from unittest.mock import patch

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.protocol import produce

from stream_app.kafka.patches import fewer_copies, record_writer
from stream_app.kafka.records import Outgoing
from tests import native_core


def a_record(rng):
    def some_bytes():
        return rng.randbytes(rng.choices([0, 1, 63, 64, 300, 9000, 70_000], [3] * 6 + [1])[0])

    headers = [(rng.choice(["", "trace", "cl\u00e9"]), rng.choice([None, some_bytes()]))] * 2
    time_ms = rng.choice([None, 0, 1772031200000 + rng.randint(-(10**6), 10**6), 2**62])
    key = rng.choice([None, some_bytes()])
    return Outgoing(some_bytes(), key, rng.choice([(), headers, tuple(headers[:1])]), time_ms)


def batches_of(cases):
    """Return each case's batch and count, first from the native core and then from aiokafka."""

    async def build():
        built = []
        for records, most_bytes, keeps_times in cases:
            producer = AIOKafkaProducer(bootstrap_servers=[], max_batch_size=most_bytes)
            batch = record_writer.batch_of(producer, records, keeps_times)
            built.append((batch.size(), batch.record_count(), bytes(batch._build())))
            await producer.stop()
        return built

    native_core.require()
    if not record_writer.pack:
        pytest.skip("this processor has no instruction for the checksum")
    with patch("time.time", return_value=1772031200.5):
        native = asyncio.run(build())
        with patch.object(record_writer, "pack", None):
            return native, asyncio.run(build())


def test_native_batches_are_aiokafkas():
    rng = random.Random(0)
    cases = [
        ([a_record(rng) for _ in range(rng.choice([1, 5, 200]))], 2 ** rng.randint(7, 20), n % 2)
        for n in range(100)
    ]
    cases += [([Outgoing(b"x" * 10)] * 9, most_bytes, True) for most_bytes in range(60, 130)]
    native, expected = batches_of(cases)
    assert native == expected
    assert all(record_writer.pack(*case[:2], 0, case[2]) for case in cases)


@pytest.mark.parametrize(
    "unusual",
    [
        Outgoing(bytearray(b"value")),
        Outgoing(b"", headers={("name", b"")}),
        Outgoing(b"", time_ms=-5),
        Outgoing(b"", time_ms=2**62 + 1),
    ],
)
def test_an_unusual_record_is_left_to_aiokafka(unusual):
    native, expected = batches_of([([Outgoing(b"first"), unusual], 1000, True)])
    assert native == expected
    assert record_writer.pack([Outgoing(b"first"), unusual], 1000, 0, True) is None


@pytest.mark.parametrize("version", range(3, 8))
@pytest.mark.parametrize("transaction", [None, "t"])
def test_a_produce_request_has_the_layout_of_its_schema(version, transaction):
    fields = transaction, -1, 15_000, [("a", [(0, b"x" * 70), (7, bytearray(3))]), ("b", [])]
    request = getattr(produce, f"ProduceRequest_v{version}")(*fields)
    assert fewer_copies.encode_produce(request) == request.SCHEMA.encode(fields)


async def frames_from(chunks):
    """Read as aiokafka's connection does, until the stream ends or fails."""
    loop, reader, frames = asyncio.get_running_loop(), asyncio.StreamReader(), []
    protocol = fewer_copies._FrameProtocol(loop.create_future(), reader, loop=loop)

    async def read():
        while True:
            (size,) = struct.unpack(">i", await reader.readexactly(4))
            frames.append(await reader.readexactly(size))

    reading = asyncio.ensure_future(read())
    for number, chunk in enumerate(chunks):
        protocol.data_received(chunk)
        if number % 3 == 0:
            await asyncio.sleep(0)
    protocol.eof_received()
    (error,) = await asyncio.gather(reading, return_exceptions=True)
    return frames, str(error)


@pytest.mark.parametrize(
    ("tail", "error"),
    [
        (b"", "0 bytes read on a total of 4 expected bytes"),
        (b"\0\0", "2 bytes read on a total of 4 expected bytes"),
        (b"\0\0\0\x09torn", "4 bytes read on a total of 9 expected bytes"),
        (b"\xff\xff\xff\xf0garbage", "readexactly size can not be less than zero"),
    ],
)
def test_responses_come_whole_however_the_stream_is_cut(tail, error):
    rng = random.Random(0)
    for _ in range(100):
        frames = [rng.randbytes(rng.choice([0, 1, 4, 50])) for _ in range(6)]
        stream = b"".join(len(frame).to_bytes(4) + frame for frame in frames) + tail
        cuts = sorted(rng.sample(range(1, len(stream)), rng.choice([0, 3, 20])))
        chunks = [stream[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
        assert asyncio.run(frames_from(chunks)) == (frames, error)
