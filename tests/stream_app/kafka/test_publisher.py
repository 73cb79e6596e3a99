import asyncio
import signal

from aiokafka import AIOKafkaProducer
from aiokafka.partitioner import murmur2
from hypothesis import given
from hypothesis import strategies as st

from stream_app.config.settings import Settings
from stream_app.kafka.partitioner import partition_of, python_murmur2
from stream_app.kafka.patches import internals
from stream_app.kafka.publisher import Publisher
from stream_app.kafka.records import Outgoing


@given(st.binary(min_size=1), st.integers(1, 10_000))
def test_keys_are_partitioned_as_aiokafkas_java_compatible_partitioner_does(key, partitions):
    assert partition_of(key, partitions) == (murmur2(key) & 0x7FFFFFFF) % partitions
    assert python_murmur2(key) == murmur2(key) & 0xFFFFFFFF


def test_a_record_that_the_broker_finds_invalid_is_refused_alone(system):
    async def deliver():
        async with Publisher(Settings(**system.settings)) as publisher:
            records = [Outgoing(b"1", key) for key in (b"a", None, b"c")]
            return await publisher.deliver(system.topic("alerts"), records)

    # A compacted topic wants a key.
    system.create_topic("alerts", 1, cleanup_policy="compact")
    assert asyncio.run(deliver()) == {
        1: f"fails the broker's validation for {system.topic('alerts')}"
    }
    assert [message.key() for message in system.all_messages("alerts")] == [b"a", b"c"]


def test_a_producer_stops_cleanly_though_a_discarded_write_then_loses_its_connection(system, kafka):
    async def stop_in_flight():
        producer = AIOKafkaProducer(bootstrap_servers=kafka.address)
        await producer.start()
        await producer.send_and_wait(system.topic("alerts"), b"1")
        kafka.process.send_signal(signal.SIGSTOP)
        try:
            unconfirmed = await producer.send(system.topic("alerts"), b"2")
            await asyncio.sleep(0.1)
            internals.discard_unsent(producer)
            for connection in list(producer.client._conns.values()):
                connection.close()
        finally:
            kafka.process.send_signal(signal.SIGCONT)
        await producer.stop()
        return type(unconfirmed.exception()).__name__

    system.create_topic("alerts", 1)
    assert asyncio.run(stop_in_flight()) == "ProducerClosed"
