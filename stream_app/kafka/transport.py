"""A Faust app that loses nothing, and spends its time on records rather than on bookkeeping.

Faust's own consumer acknowledges an event when its agent raises, when it does not decode and when a
rebalance skips it; it reads aborted transactions; and it makes four tasks per record. This one:

- hands the agent one event per fetch, whose value is a `Batch` of raw records;
- ignores Faust's acknowledgements, and commits only what `Batch.acknowledge` has covered;
- has one batch out at a time, so no commit can pass an unfinished record;
- runs on the agent's event loop, so an agent must return to the loop well within a session timeout.

tests/stream_app/kafka/test_transport.py checks what this module assumes of Faust.
"""

import asyncio
import heapq
import time
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Mapping
from typing import Any

import faust
import structlog
from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, ConsumerRecord, TopicPartition
from aiokafka.consumer.fetcher import OffsetResetStrategy
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError
from faust.app.base import BootStrategy
from faust.tables.manager import TableManager
from faust.types import TP
from faust.types.tuples import ConsumerMessage, Message
from mode import CrashingSupervisor, Service

from stream_app.errors import PlainError
from stream_app.kafka import lenient_headers
from stream_app.kafka.cluster import client_options, explain
from stream_app.settings import Settings

_MAX_BACKLOG_RECORDS = 5000
_MAX_BACKLOG_BYTES = 16 * 2**20
_MAX_FETCH_BYTES = 8 * 2**20
_COMMIT_SECONDS = 1.0
_COMMIT_TIMEOUT_SECONDS = 5.0
_LEAVE_SECONDS = 3.0
_REBALANCE_SECONDS = 30

log = structlog.get_logger()


class Batch:
    """Records in offset order within each partition. The agent must call `acknowledge` once."""

    def __init__(self, records: list[ConsumerRecord], ends: Mapping[Any, int]) -> None:
        self.records, self._ends = records, ends
        self.finished: asyncio.Future[int] = asyncio.get_running_loop().create_future()

    def end_offset(self, topic: str, partition: int) -> int:
        """Where the partition ended when these records were fetched."""
        return self._ends[topic, partition]

    def acknowledge(self, count: int) -> None:
        """The first `count` records' results are safe. The rest come again, in the next batch."""
        if not self.finished.done():
            self.finished.set_result(count)


Agent = Callable[[AsyncIterable[Batch]], Awaitable[None]]


class _BatchConsumer(Service):
    """Stands where Faust expects its consumer."""

    def __init__(self, app: "BatchApp", settings: Settings) -> None:
        super().__init__(loop=app.loop, beacon=app.beacon)
        self._app, self._settings = app, settings
        self._backlog: list[ConsumerRecord] = []
        self._backlog_ends: dict[TopicPartition, int] = {}
        self._acknowledged: dict[TopicPartition, int] = {}
        self._commit: asyncio.Future[None] | None = None
        self._committed_at = time.monotonic()
        self._goals: dict[TopicPartition, tuple[float, int]] = {}
        self._batch_out = asyncio.Lock()
        self._committing = asyncio.Lock()
        self._subscribed = asyncio.Event()
        # Faust's stream looks this up by name. With `acks=False` it stays empty.
        self._unacked_messages: set[Message] = set()
        self._max_records = 16
        self._draining = False
        self._positions_noted_at = 0.0
        self.assigned = False
        self.heard_from_broker_at = time.monotonic()
        lenient_headers.install()
        self._kafka = AIOKafkaConsumer(
            **client_options(settings),
            group_id=app.conf.id,
            enable_auto_commit=False,
            # So that `_fetch` can tell a new group from one that retention has overtaken.
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_bytes=_MAX_FETCH_BYTES,
            # A broker answers as soon as it has a record. But a fetch that waits on a quiet
            # partition holds up the next one for a busy partition on the same broker.
            fetch_max_wait_ms=100,
            session_timeout_ms=int(settings.kafka_session_seconds * 1000),
            # Members learn of a rebalance from a heartbeat, and all pause until the last one has.
            heartbeat_interval_ms=500,
            rebalance_timeout_ms=_REBALANCE_SECONDS * 1000,
            max_poll_interval_ms=20 * 60 * 1000,
            # How soon added partitions are noticed.
            metadata_max_age_ms=10_000,
        )

    # Faust calls these. Its own acknowledgements, and its back-pressure, are not needed.

    @property
    def unacked(self) -> set[Message]:
        return self._unacked_messages

    def ack(self, message: Message) -> bool:
        return False

    def on_buffer_full(self, partition: TP) -> None: ...

    def on_buffer_drop(self, partition: TP) -> None: ...

    async def on_task_error(self, error: BaseException) -> None: ...

    async def subscribe(self, topics: Iterable[str]) -> None:
        self._kafka.subscribe(list(topics), listener=_Listener(self))
        self._subscribed.set()

    async def on_start(self) -> None:
        await self._kafka.start()
        for routine in (self._consume, self._commit_regularly, self._watch_for_silence):
            self.add_future(self._for_as_long_as_the_app(routine))

    async def _for_as_long_as_the_app(self, routine: Callable[[], Awaitable[None]]) -> None:
        """Faust lets a task that meets a cancelled future end in silence, and runs on."""
        try:
            await routine()
        except asyncio.CancelledError as error:
            if self.should_stop:
                raise
            raise PlainError(f"a Kafka call was cancelled in {routine.__name__}") from error

    async def on_stop(self) -> None:
        async def leave() -> None:
            await self.commit()
            await self._kafka.stop()

        # Leaving the group hands the partitions over at once, but needs a broker that answers.
        await asyncio.wait([asyncio.ensure_future(leave())], timeout=_LEAVE_SECONDS)

    # The worker calls these.

    async def drain(self) -> None:
        """Take no new batch, and wait for the one that is out."""
        self._draining = True
        async with self._batch_out:
            await self.commit()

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
        behind = {}
        for partition in self._kafka.assignment() if self.assigned else ():
            fetched_at = self._kafka.last_poll_timestamp(partition)
            if fetched_at is None:
                continue
            latest = (fetched_at / 1000, self._kafka.last_stable_offset(partition) or 0)
            for at, end in (self._goals.setdefault(partition, latest), latest):
                if self._acknowledged.get(partition, -1) >= end:
                    behind[partition.topic, partition.partition] = time.time() - at
                    self._goals[partition] = latest
        return behind

    async def commit(self) -> None:
        """A commit that fails costs repeats, never a loss, so it is no reason to stop at once.

        Every offset is sent each time, which mends a commit that a broker has lost. One that is
        under way is never cancelled: aiokafka would still send it, perhaps after a newer one.
        """
        async with self._committing:
            if self._commit is not None:
                await asyncio.wait([self._commit], timeout=_COMMIT_TIMEOUT_SECONDS)
                if not self._commit.done():
                    return
            self._commit = asyncio.ensure_future(self._send_offsets(dict(self._acknowledged)))
            await asyncio.wait([self._commit], timeout=_COMMIT_TIMEOUT_SECONDS)

    async def _send_offsets(self, offsets: dict[TopicPartition, int]) -> None:
        try:
            if offsets:
                await self._kafka.commit(offsets)
            self._committed_at = time.monotonic()
        except KafkaError as error:
            log.debug("Offsets were not committed.", error=repr(error))

    async def give_up_partitions(self) -> None:
        self.assigned = False
        async with self._batch_out:
            self._backlog = []
            await self.commit()
            self._acknowledged, self._goals = {}, {}

    async def take_partitions(self, partitions: Iterable[TopicPartition]) -> None:
        assigned = {TP(*partition) for partition in partitions}
        await self._app.topics.on_partitions_assigned(assigned)
        self._app.flow_control.resume()
        self.assigned, self.heard_from_broker_at = True, time.monotonic()
        log.info("Partitions assigned.", group=self._app.conf.id, partitions=len(assigned))

    async def _consume(self) -> None:
        await self._subscribed.wait()
        while not self._draining and not self.should_stop:
            if not self._backlog:
                self._note_positions()
                await self._fetch()
            async with self._batch_out:
                if self._backlog and self.assigned and not self._draining:
                    await self._hand_over(Batch(self._backlog, self._backlog_ends))

    async def _fetch(self) -> None:
        try:
            fetched = await self._kafka.getmany(timeout_ms=1000, max_records=self._max_records)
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
            if not self.should_stop:
                raise PlainError(f"Kafka refuses to be read: {explain(error)}") from error
        else:
            self._backlog = _in_order_of_time(list(fetched.values()))
            self._backlog_ends = {each: self._kafka.highwater(each) for each in fetched}
            if sample := self._backlog[::16]:
                # A fetch's limit counts compressed bytes, so it alone does not bound memory.
                size = sum(record.serialized_value_size + 200 for record in sample) // len(sample)
                fitting = max(1, _MAX_BACKLOG_BYTES // size)
                self._max_records = min(fitting, 2 * self._max_records, _MAX_BACKLOG_RECORDS)

    def _start_at_oldest(self, partitions: Iterable[TopicPartition]) -> None:
        state = self._kafka._subscription
        for partition in filter(state.is_assigned, partitions):
            self._kafka._fetcher.request_offset_reset([partition], OffsetResetStrategy.EARLIEST)

    async def _hand_over(self, batch: Batch) -> None:
        first = batch.records[0]
        await self._app.topics.on_message(
            ConsumerMessage(
                first.topic, first.partition, first.offset, 0.0, 0, None, None,
                batch,  # type: ignore[arg-type]
                None, 0, 0, generation_id=self._app.consumer_generation_id,
            )
        )  # fmt: skip
        count = await batch.finished
        # The next offset, not the next record's: transactions and compaction leave gaps.
        ends = {(record.topic, record.partition): record.offset for record in batch.records[:count]}
        for (topic, partition), offset in ends.items():
            self._acknowledged[TopicPartition(topic, partition)] = offset + 1
        self._backlog = batch.records[count:]

    def _note_positions(self) -> None:
        """With no backlog, all that was fetched is done, trailing transaction markers included."""
        now = time.monotonic()
        if self.assigned and now - self._positions_noted_at > _COMMIT_SECONDS / 2:
            self._positions_noted_at = now
            positions = self._kafka._subscription.subscription.assignment.all_consumed_offsets()
            self._acknowledged.update({tp: at.offset for tp, at in positions.items()})

    async def _commit_regularly(self) -> None:
        while not self.should_stop:
            await asyncio.sleep(_COMMIT_SECONDS)
            await self.commit()

    async def _watch_for_silence(self) -> None:
        """aiokafka retries known brokers for ever, and never returns to the bootstrap list."""
        warned, last_fetch = False, None
        while not self.should_stop:
            await asyncio.sleep(1)
            partitions = self._kafka.assignment() if self.assigned else ()
            fetch = max((self._kafka.last_poll_timestamp(p) or 0 for p in partitions), default=0)
            # Nothing is fetched while an agent works or waits, or while there are no partitions.
            resting = self._backlog or (self.assigned and not partitions)
            if (fetch and fetch != last_fetch) or (resting and await self._broker_answers()):
                self.heard_from_broker_at = time.monotonic()
            last_fetch = fetch
            # A worker that fetches but cannot commit is no more use than one that hears nothing.
            silence = time.monotonic() - min(self.heard_from_broker_at, self._committed_at)
            if silence > self._settings.kafka_timeout_seconds:
                raise PlainError(
                    f"Kafka has not answered, or has lacked a topic, for {silence:.0f} s"
                )
            if silence > 10 and not warned:
                log.warning("Waiting for Kafka to answer.", group=self._app.conf.id)
            warned = silence > 10

    async def _broker_answers(self) -> bool:
        update = asyncio.ensure_future(self._kafka._client.force_metadata_update())
        await asyncio.wait([update], timeout=2)
        answered = update.done() and not update.cancelled() and bool(update.result())
        # A broker that has come back without the topics is no use until a restart creates them.
        return answered and all(map(self._kafka.partitions_for_topic, self._kafka.subscription()))


def _in_order_of_time(partitions: list[list[ConsumerRecord]]) -> list[ConsumerRecord]:
    """A backlog is then worked through much as it happened, not one partition after another."""
    if len(partitions) == 1:
        return partitions[0]
    return list(heapq.merge(*partitions, key=lambda record: record.timestamp or 0))


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, consumer: _BatchConsumer) -> None:
        self._consumer = consumer

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        await self._consumer.give_up_partitions()

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        await self._consumer.take_partitions(assigned)


class _Undecoded(faust.Schema[Any, Any]):
    def loads_value(self, app: Any, message: Message, **_: Any) -> Any:
        return message.value


class _NoTables(TableManager):
    """Faust waits seconds, at the start and in each rebalance, for tables that are not there."""

    async def wait_until_tables_registered(self) -> None: ...

    async def wait_until_recovery_completed(self) -> bool:
        return False


class _AgentsOnly(BootStrategy):
    """No web server, leader election, reply topic, producer or table recovery."""

    def server(self) -> list[Any]:
        return [self.app.consumer, self.app.agents, self.app.topics]


class BatchApp(faust.App):
    """One agent in one consumer group. An exception in the agent crashes the app."""

    BootStrategy = _AgentsOnly

    def __init__(self, settings: Settings, role: str, topics: list[str], agent: Agent) -> None:
        super().__init__(
            f"{settings.namespace}.{role}",
            loop=asyncio.get_running_loop(),
            web_enabled=False,
            topic_allow_declare=False,
            agent_supervisor=CrashingSupervisor,
            TableManager=_NoTables,
        )
        self.batches = _BatchConsumer(self, settings)
        self.consumer = self.batches  # type: ignore[assignment]

        async def run_agent(stream: faust.StreamT[Batch]) -> None:
            await agent(stream)

        self.agent(self.topic(*topics, schema=_Undecoded(), acks=False), name=role)(run_agent)

    def _create_directories(self) -> None:
        """Nothing is kept on disk."""

    async def _stop_consumer(self) -> None:
        """The consumer's `drain` and `on_stop` do this."""
