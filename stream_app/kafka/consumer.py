"""A group consumer that hands out one batch at a time, and commits only acknowledged records."""

import asyncio
import heapq
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any

import structlog
from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError

from stream_app.config.settings import Settings
from stream_app.errors import UserError
from stream_app.kafka.cluster import client_options, explain
from stream_app.kafka.patches import internals
from stream_app.kafka.security import why_unreachable

_MAX_BACKLOG_RECORDS = 5000
_MAX_BACKLOG_BYTES = 16 * 2**20
_MAX_FETCH_BYTES = 8 * 2**20
_COMMIT_SECONDS = 1.0
_COMMIT_TIMEOUT_SECONDS = 5.0
_LEAVE_SECONDS = 3.0
REBALANCE_SECONDS = 30

log = structlog.get_logger()


class Batch:
    """Records for an agent, in offset order within each partition.

    The agent must call `acknowledge` exactly once.
    """

    def __init__(
        self, records: list[ConsumerRecord], ends: Mapping[Any, int], since: float
    ) -> None:
        self.records, self._ends = records, ends
        #: When this consumer was last assigned partitions, or restarted one from its oldest record.
        self.reading_since = since
        self.finished: asyncio.Future[int] = asyncio.get_running_loop().create_future()

    def end_offset(self, topic: str, partition: int) -> int:
        """Return the partition's end offset at the time when these records were fetched."""
        return self._ends[topic, partition]

    def acknowledge(self, count: int) -> None:
        """Report that the results of the first `count` records are safely stored.

        Their offsets may now be committed. The other records come again in the next batch.
        """
        if not self.finished.done():
            self.finished.set_result(count)


class BatchConsumer(ConsumerRebalanceListener):  # type: ignore[misc]
    """Fetches records for one consumer group, and passes them to an agent batch by batch.

    `Watchdog` and `Progress` read its public attributes.
    """

    def __init__(
        self,
        settings: Settings,
        group: str,
        on_assigned: Callable[[Iterable[TopicPartition]], Awaitable[None]],
        hand_over: Callable[[Batch], Awaitable[None]],
    ) -> None:
        self.group, self._on_assigned, self._hand_over = group, on_assigned, hand_over
        self._settings = settings
        self.backlog: list[ConsumerRecord] = []
        #: For each partition, the offset before which every record has been processed.
        self.acknowledged: dict[TopicPartition, int] = {}
        #: The assigned partitions, or None while the consumer is joining the group.
        self.partitions: set[TopicPartition] | None = None
        self.committed_at = time.monotonic()
        self.batch_out_since: float | None = None
        self.has_joined = self.stopping = False
        self._backlog_ends: dict[TopicPartition, int] = {}
        self._commit: asyncio.Future[None] | None = None
        self._batch_out, self._committing = asyncio.Lock(), asyncio.Lock()
        self._subscribed = asyncio.Event()
        self._max_records = 16
        self._draining = False
        self._positions_noted_at = self._reading_since = 0.0
        self.kafka = AIOKafkaConsumer(
            **client_options(settings),
            group_id=group,
            enable_auto_commit=False,
            # With "none", `_fetch` can tell a new group from one whose next record has expired.
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_bytes=_MAX_FETCH_BYTES,
            # A broker answers as soon as it has a record. But a fetch that waits on a quiet
            # partition holds up the next one for a busy partition on the same broker.
            fetch_max_wait_ms=100,
            session_timeout_ms=int(settings.kafka_session_seconds * 1000),
            # Members learn of a rebalance from a heartbeat, and all pause until the last one has.
            heartbeat_interval_ms=500,
            rebalance_timeout_ms=REBALANCE_SECONDS * 1000,
            max_poll_interval_ms=20 * 60 * 1000,
            # How soon added partitions are noticed.
            metadata_max_age_ms=10_000,
        )

    async def start(self) -> None:
        try:
            await self.kafka.start()
        except (KafkaError, OSError) as error:
            raise await why_unreachable(self._settings) from error

    def subscribe(self, topics: Iterable[str]) -> None:
        self.kafka.subscribe(list(topics), listener=self)
        self._subscribed.set()

    async def drain(self) -> None:
        """Stop handing out batches, wait for the current one to finish, and commit."""
        self._draining = True
        async with self._batch_out:
            await self._commit_acknowledged()

    async def stop(self) -> None:
        """Commit and leave the group, but give up after a few seconds."""

        async def leave() -> None:
            await self._commit_acknowledged()
            await self.kafka.stop()

        self.stopping = True
        # Leaving the group hands the partitions over at once, but needs a broker that answers.
        await asyncio.wait([asyncio.ensure_future(leave())], timeout=_LEAVE_SECONDS)

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self.partitions = None
        async with self._batch_out:
            self.backlog = []
            await self._commit_acknowledged()
            self.acknowledged = {}

    async def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        await self._on_assigned(assigned)
        self._reading_since = time.time()
        self.partitions, self.has_joined = set(assigned), True
        log.info("Partitions assigned.", group=self.group, partitions=len(assigned))

    async def consume(self) -> None:
        """Fetch records and hand them to the agent, until the consumer drains or stops."""
        await self._subscribed.wait()
        while not self._draining and not self.stopping:
            if not self.backlog:
                self._note_positions()
                await self._fetch()
            async with self._batch_out:
                if self.backlog and self.partitions is not None and not self._draining:
                    await self._process(
                        Batch(self.backlog, self._backlog_ends, self._reading_since)
                    )
                    continue
            if self.backlog:
                await asyncio.sleep(0.01)

    async def keep_committing(self) -> None:
        while not self.stopping:
            await asyncio.sleep(_COMMIT_SECONDS)
            await self._commit_acknowledged()

    async def _fetch(self) -> None:
        """Fill the backlog from Kafka. Raises UserError for an error that it cannot handle."""
        try:
            fetched = await self.kafka.getmany(timeout_ms=1000, max_records=self._max_records)
        except NoOffsetForPartitionError as error:
            self._start_at_oldest(error.args)
        except OffsetOutOfRangeError as error:
            for (topic, partition), offset in error.args[0].items():
                log.warning(
                    "Kafka no longer has the next record, so some may never be handled; "
                    "going on from the oldest.",
                    topic=topic,
                    partition=partition,
                    offset=offset,
                )
            self._start_at_oldest(error.args[0])
        except KafkaError as error:
            if not self.stopping:
                raise UserError(f"Kafka refuses to be read: {explain(error)}") from error
        else:
            self.backlog = _in_order_of_time(list(fetched.values()))
            self._backlog_ends = {each: self.kafka.highwater(each) for each in fetched}
            if sample := self.backlog[::16]:
                # A fetch's limit counts compressed bytes, so it alone does not bound memory.
                size = sum(record.serialized_value_size + 200 for record in sample) // len(sample)
                fitting = max(1, _MAX_BACKLOG_BYTES // size)
                self._max_records = min(fitting, 2 * self._max_records, _MAX_BACKLOG_RECORDS)

    def _start_at_oldest(self, partitions: Iterable[TopicPartition]) -> None:
        self._reading_since = time.time()
        internals.reset_to_oldest(self.kafka, partitions)

    async def _process(self, batch: Batch) -> None:
        self.batch_out_since = time.monotonic()
        await self._hand_over(batch)
        count = await batch.finished
        self.batch_out_since = None
        # Commit the last offset plus one, not the next record's offset: transactions and compaction
        # leave gaps.
        ends = {(record.topic, record.partition): record.offset for record in batch.records[:count]}
        for (topic, partition), offset in ends.items():
            self.acknowledged[TopicPartition(topic, partition)] = offset + 1
        self.backlog = batch.records[count:]

    def _note_positions(self) -> None:
        """Mark everything fetched as acknowledged, including trailing transaction markers.

        Call it only when the backlog is empty.
        """
        now = time.monotonic()
        if self.partitions is not None and now - self._positions_noted_at > _COMMIT_SECONDS / 2:
            self._positions_noted_at = now
            self.acknowledged.update(internals.positions(self.kafka))

    async def _commit_acknowledged(self) -> None:
        """Commit the acknowledged offsets, and wait a limited time for the result.

        A failed commit causes duplicates but never a loss, so it does not stop the worker at once.
        Every offset is sent each time, which repairs a commit that a broker has lost. A commit in
        flight is never cancelled: aiokafka would still send it, perhaps after a newer one.
        """
        async with self._committing:
            if self._commit is not None:
                await asyncio.wait([self._commit], timeout=_COMMIT_TIMEOUT_SECONDS)
                if not self._commit.done():
                    return
            self._commit = asyncio.ensure_future(self._send_offsets(dict(self.acknowledged)))
            await asyncio.wait([self._commit], timeout=_COMMIT_TIMEOUT_SECONDS)

    async def _send_offsets(self, offsets: dict[TopicPartition, int]) -> None:
        try:
            if offsets:
                await self.kafka.commit(offsets)
            self.committed_at = time.monotonic()
        except KafkaError as error:
            log.debug("Offsets were not committed.", error=repr(error))


def _in_order_of_time(partitions: list[list[ConsumerRecord]]) -> list[ConsumerRecord]:
    """Merge the partitions' records by timestamp, keeping each partition's own order.

    A backlog is then processed roughly as it happened, instead of one partition after another.
    """
    if len(partitions) == 1:
        return partitions[0]
    return list(heapq.merge(*partitions, key=lambda record: record.timestamp or 0))
