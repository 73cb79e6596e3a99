"""Access to the state that aiokafka's clients keep private."""

import asyncio
from collections.abc import Iterable
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer.fetcher import OffsetResetStrategy
from aiokafka.consumer.subscription_state import TopicPartitionState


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


def reset_to_oldest(consumer: AIOKafkaConsumer, partitions: Iterable[TopicPartition]) -> None:
    """Seek to the oldest record without waiting, and skip partitions that were just revoked."""
    for partition in filter(consumer._subscription.is_assigned, partitions):
        consumer._fetcher.request_offset_reset([partition], OffsetResetStrategy.EARLIEST)


def discard_unsent(producer: AIOKafkaProducer) -> None:
    """Fail every batch that is still queued, so that `stop` does not wait for a broker."""
    producer._message_accumulator.fail_all(errors.ProducerClosed())
