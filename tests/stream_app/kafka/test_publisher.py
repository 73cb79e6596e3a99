from aiokafka.partitioner import murmur2
from hypothesis import given
from hypothesis import strategies as st

from stream_app.kafka.publisher import partition_of


@given(st.binary(min_size=1), st.integers(1, 10_000))
def test_keys_are_partitioned_as_aiokafkas_java_compatible_partitioner_does(key, partitions):
    assert partition_of(key, partitions) == (murmur2(key) & 0x7FFFFFFF) % partitions
