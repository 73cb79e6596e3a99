"""Measures consumer lag, in records and in seconds."""

import asyncio
import time
from contextlib import suppress

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from stream_app.kafka.consumer import BatchConsumer
from stream_app.kafka.patches import internals

_POLL_SECONDS = 2


class Progress:
    """Reports how far a consumer is behind the ends of its partitions."""

    def __init__(self, consumer: BatchConsumer) -> None:
        self._consumer, self._kafka = consumer, consumer.kafka
        self._goals: dict[TopicPartition, tuple[float, int]] = {}
        self._ends: dict[TopicPartition, int] = {}

    async def follow(self) -> None:
        """Poll the partitions' end offsets while there is a backlog, until the consumer stops.

        A fetch also reports the end offset, but a consumer that is behind seldom fetches.
        """
        while not self._consumer.stopping:
            await asyncio.sleep(_POLL_SECONDS)
            self._ends = self._ends if self._consumer.backlog else {}
            if self._consumer.backlog and self._consumer.partitions:
                with suppress(KafkaError):
                    self._ends = await self._kafka.end_offsets(list(self._consumer.partitions))

    def lag(self) -> dict[tuple[str, int], int]:
        """Return the number of unprocessed records in each of this worker's partitions."""
        lag = {}
        waiting = {(r.topic, r.partition): r.offset for r in reversed(self._consumer.backlog)}
        for partition in self._consumer.partitions or ():
            state = internals.partition_state(self._kafka, partition)
            if state.has_valid_position:
                end = max(state.lso or 0, self._ends.get(partition, 0))
                lag[partition] = max(0, end - waiting.get(partition, state.position))
        return lag

    def all_partitions(self) -> list[tuple[str, int]]:
        """Return every partition of the subscribed topics, including those of other workers."""
        topics = self._kafka.subscription()
        return [
            (t, number) for t in topics for number in self._kafka.partitions_for_topic(t) or [0]
        ]

    def seconds_behind(self) -> dict[tuple[str, int], float]:
        """Return how many seconds ago each partition ended at an offset that is now processed.

        Under steady load a consumer never reaches the current end. So each call notes an end offset
        as a goal, and a partition is in the result only once it has reached its goal.
        """
        behind, goals, self._goals = {}, self._goals, {}
        for partition in self._consumer.partitions or ():
            fetched_at = self._kafka.last_poll_timestamp(partition)
            if fetched_at is None:
                continue
            latest = (fetched_at / 1000, self._kafka.last_stable_offset(partition) or 0)
            self._goals[partition] = goals.get(partition, latest)
            for at, end in (self._goals[partition], latest):
                if self._consumer.acknowledged.get(partition, -1) >= end:
                    behind[partition.topic, partition.partition] = time.time() - at
                    self._goals[partition] = latest
        return behind
