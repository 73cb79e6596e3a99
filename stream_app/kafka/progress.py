"""How far a consumer has got, in records and in time."""

import asyncio
import time
from contextlib import suppress

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from stream_app.kafka.consumer import BatchConsumer
from stream_app.kafka.patches import internals

_SECONDS_BETWEEN_LOOKS = 2


class Progress:
    def __init__(self, consumer: BatchConsumer) -> None:
        self._consumer, self._kafka = consumer, consumer.kafka
        self._goals: dict[TopicPartition, tuple[float, int]] = {}
        self._ends: dict[TopicPartition, int] = {}

    async def follow(self) -> None:
        """A fetch tells where a partition ends, but a consumer that is behind fetches seldom."""
        while not self._consumer.stopping:
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
            self._ends = self._ends if self._consumer.backlog else {}
            if self._consumer.backlog and self._consumer.partitions:
                with suppress(KafkaError):
                    self._ends = await self._kafka.end_offsets(list(self._consumer.partitions))

    def lag(self) -> dict[tuple[str, int], int]:
        """For each of this worker's partitions, the records that are not yet done."""
        lag = {}
        waiting = {(r.topic, r.partition): r.offset for r in reversed(self._consumer.backlog)}
        for partition in self._consumer.partitions or ():
            state = internals.partition_state(self._kafka, partition)
            if state.has_valid_position:
                end = max(state.lso or 0, self._ends.get(partition, 0))
                lag[partition] = max(0, end - waiting.get(partition, state.position))
        return lag

    def all_partitions(self) -> list[tuple[str, int]]:
        """Of the subscribed topics, whichever worker has them."""
        topics = self._kafka.subscription()
        return [
            (t, number) for t in topics for number in self._kafka.partitions_for_topic(t) or [0]
        ]

    def seconds_behind(self) -> dict[tuple[str, int], float]:
        """For each partition that has made headway, the age of a fetch whose end is now reached.

        Under steady load the present end is never reached, so each call also sets the next goal.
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
