"""Access to the state that aiokafka's clients keep private."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer.subscription_state import TopicPartitionState
from aiokafka.structs import OffsetAndMetadata

_PARTITION_HEADER_BYTES = 300


def network_client(owner: AIOKafkaAdminClient | AIOKafkaConsumer) -> AIOKafkaClient:
    """Return the low-level client, which holds the connections and the cluster's metadata."""
    return owner._client


def background_tasks(consumer: AIOKafkaConsumer) -> list[asyncio.Task[Any]]:
    """Return the tasks that update metadata and fetch. aiokafka does not notice if one dies."""
    return [consumer._client._sync_task, consumer._fetcher._fetch_task]


def has_buffered_records(consumer: AIOKafkaConsumer, partition: TopicPartition) -> bool:
    """Return whether the partition has fetched records that `getmany` has not yet returned."""
    return partition in consumer._fetcher._records


def partition_state(consumer: AIOKafkaConsumer, partition: TopicPartition) -> TopicPartitionState:
    """Return an assigned partition's position and last stable offset, without waiting."""
    return consumer._subscription.subscription.assignment.state_value(partition)


def positions(consumer: AIOKafkaConsumer) -> dict[TopicPartition, int]:
    """Return the next offset to read, for each assigned partition that has one."""
    consumed = consumer._subscription.subscription.assignment.all_consumed_offsets()
    return {partition: position.offset for partition, position in consumed.items()}


async def committed(
    consumer: AIOKafkaConsumer, partitions: Iterable[TopicPartition]
) -> dict[TopicPartition, tuple[int, str]]:
    """Return the group's offsets with their metadata, for those of the partitions that have one."""
    offsets = await consumer._coordinator.fetch_committed_offsets(list(partitions))
    return {partition: (each.offset, each.metadata or "") for partition, each in offsets.items()}


async def wait_in_group(consumer: AIOKafkaConsumer) -> None:
    """Wait a moment without fetching. Raises the group's errors, as `getmany` does."""
    consumer._coordinator.check_errors()
    # A consumer that does not fetch for long is otherwise taken to be stuck, and leaves its group.
    with consumer._subscription.fetch_context():
        await asyncio.sleep(0.05)


async def commit_once(
    consumer: AIOKafkaConsumer, current: Callable[[], Mapping[TopicPartition, tuple[int, str]]]
) -> None:
    """Commit the offsets and metadata that `current` gives, in one attempt. Raises KafkaError.

    aiokafka's `commit` tries for ever for a partition that no longer exists, and into later
    generations of the group, in which its offsets may be another member's.
    """
    coordinator = consumer._coordinator
    await coordinator.ensure_coordinator_known()
    offsets = {partition: OffsetAndMetadata(*each) for partition, each in current().items()}
    await coordinator._do_commit_offsets(None, offsets)


def rejoin(consumer: AIOKafkaConsumer) -> None:
    """Join the group again, which starts a rebalance if this member leads it."""
    consumer._coordinator.request_rejoin()


def leave_when_stopping(consumer: AIOKafkaConsumer) -> None:
    """Make a static member leave its group at `stop`, so that its partitions need not wait."""
    if consumer._coordinator is not None:
        consumer._coordinator._group_instance_id = None


def limit_requests(producer: AIOKafkaProducer, most_bytes: int) -> None:
    """Keep a request under a size, unless it is a single batch.

    aiokafka puts a batch of every partition that a broker leads into one request.
    """
    accumulator = producer._message_accumulator
    drain = accumulator.drain_by_nodes

    def drain_some(ignore_nodes: Any, muted_partitions: Any = frozenset()) -> Any:
        sizes: Counter[int] = Counter()
        muted = set(muted_partitions)
        for partition in accumulator._batches.keys() - muted:
            leader = accumulator._cluster.leader_for_partition(partition)
            size = accumulator._batches[partition][0]._builder.size() + _PARTITION_HEADER_BYTES
            if leader not in (None, -1) and sizes[leader] and sizes[leader] + size > most_bytes:
                muted.add(partition)
            else:
                sizes[leader] += size
        return drain(ignore_nodes, muted)

    accumulator.drain_by_nodes = drain_some


def discard_unsent(producer: AIOKafkaProducer) -> None:
    """Fail every batch that is still queued, so that `stop` does not wait for a broker."""
    accumulator = producer._message_accumulator
    accumulator.fail_all(errors.ProducerClosed())
    # A request in flight may yet fail, and aiokafka raises KeyError if it retries a failed batch.
    accumulator.reenqueue = lambda batch: None
    # Nobody may be waiting for these any more, and asyncio would log each unread exception.
    for batch in chain(accumulator._pending_batches, *accumulator._batches.values()):
        for future in (batch.future, batch._drain_waiter):
            if future.done() and not future.cancelled():
                future.exception()
