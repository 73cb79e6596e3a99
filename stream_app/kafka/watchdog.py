"""Stops a worker whose consumer is running but makes no progress.

aiokafka retries the brokers that it knows for ever, never returns to the bootstrap list, and does
not notice when one of its own tasks has died.
"""

import asyncio
import time
from typing import NamedTuple

import structlog
from aiokafka import TopicPartition

from stream_app.errors import UserError
from stream_app.kafka.consumer import REBALANCE_SECONDS, BatchConsumer
from stream_app.kafka.patches import internals

STALL_WARNING_SECONDS = 10
# An agent's own write timeout gives a better error message, so it gets this long to expire first.
_AGENT_GRACE_SECONDS = 30

log = structlog.get_logger()


class Stall(NamedTuple):
    """How long a consumer has been waiting, and a description of what it is waiting for."""

    seconds: float
    what: str

    def __str__(self) -> str:
        return f"{self.what} for {self.seconds:.0f} s"


class Watchdog:
    """Measures how long a consumer has been waiting for Kafka or for its agent."""

    def __init__(self, consumer: BatchConsumer, timeout_seconds: float) -> None:
        self._consumer, self._kafka, self._timeout = consumer, consumer.kafka, timeout_seconds
        self._heard_at = self._in_group_at = time.monotonic()
        # For each partition: the timestamp of its latest fetch, and when it was last healthy.
        self._fetches: dict[TopicPartition, tuple[int | None, float]] = {}

    def stall(self) -> Stall:
        """Return the longest current wait. In a healthy worker it is a second or two."""
        return max(self._kafka_stall(), self._agent_stall(), key=lambda stall: stall.seconds)

    async def watch(self) -> None:
        """Check the consumer every second until it stops.

        Raises UserError if a stall exceeds the timeout, or if a task of aiokafka has died.
        """
        warned = False
        while True:
            await asyncio.sleep(1)
            await self._note_activity()
            if self._consumer.stopping:
                return
            self._check_tasks()
            kafkas, agents = self._kafka_stall(), self._agent_stall()
            if kafkas.seconds > self._timeout:
                raise UserError(str(kafkas))
            if agents.seconds > self._timeout + _AGENT_GRACE_SECONDS:
                raise UserError(str(agents))
            if kafkas.seconds > STALL_WARNING_SECONDS and not warned:
                log.warning("Waiting for Kafka to answer.", group=self._consumer.group)
            warned = kafkas.seconds > STALL_WARNING_SECONDS

    def _kafka_stall(self) -> Stall:
        waits = [
            (self._heard_at, "Kafka has not answered, or has lacked a topic,"),
            (self._consumer.committed_at, "Kafka has not taken a commit"),
            # A rebalance may have to wait for a member that has died.
            (self._in_group_at + REBALANCE_SECONDS, "a rebalance has been overdue"),
        ]
        if self._fetches:
            (topic, number), (_, at) = min(self._fetches.items(), key=lambda entry: entry[1][1])
            waits.append((at, f"Kafka has not answered for partition {number} of {topic}"))
        since, what = min(waits, key=lambda wait: wait[0])
        return Stall(time.monotonic() - since, what)

    def _agent_stall(self) -> Stall:
        since = self._consumer.batch_out_since
        seconds = 0 if since is None else time.monotonic() - since
        return Stall(seconds, f"the agent of {self._consumer.group} has not finished a batch")

    async def _note_activity(self) -> None:
        """Record which partitions were fetched, and probe a broker if no fetch is expected."""
        now, partitions = time.monotonic(), self._consumer.partitions
        before, self._fetches = self._fetches, {}
        for partition in partitions or ():
            stamp = self._kafka.last_poll_timestamp(partition)
            last_stamp, in_order_at = before.get(partition, (None, now))
            if stamp != last_stamp:
                self._heard_at = in_order_at = now
            elif self._need_not_be_fetched(partition):
                in_order_at = now
            self._fetches[partition] = stamp, in_order_at
        if partitions is not None:
            self._in_group_at = now
        # No fetch is expected while the agent has a backlog, or if no partition needs one.
        resting = self._consumer.backlog or all(map(self._need_not_be_fetched, partitions or ()))
        if resting and self._heard_at < now and await self._broker_answers():
            self._heard_at = time.monotonic()

    def _need_not_be_fetched(self, partition: TopicPartition) -> bool:
        """Return whether the partition still has buffered records, or is offline.

        An offline partition is not this worker's stall, since no other worker could read it either.
        """
        leader = internals.network_client(self._kafka).cluster.leader_for_partition(partition)
        return internals.has_buffered_records(self._kafka, partition) or leader == -1

    async def _broker_answers(self) -> bool:
        update = asyncio.ensure_future(
            internals.network_client(self._kafka).force_metadata_update()
        )
        await asyncio.wait([update], timeout=2)
        answered = update.done() and not update.cancelled() and bool(update.result())
        # A broker that has come back without the topics is no use until a restart creates them.
        return answered and all(map(self._kafka.partitions_for_topic, self._kafka.subscription()))

    def _check_tasks(self) -> None:
        for task in internals.background_tasks(self._kafka):
            if task.done():
                cause = None if task.cancelled() else task.exception()
                raise UserError(f"a task of the Kafka client has died ({cause!r})") from cause
