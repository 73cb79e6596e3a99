"""Writes records, and returns only when the broker has confirmed or rejected each one."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any, Self

from aiokafka import AIOKafkaProducer, TopicPartition, errors

from stream_app.config.settings import Settings
from stream_app.data_faults import FaultReporter
from stream_app.errors import UserError
from stream_app.kafka.cluster import MAX_MESSAGE_BYTES, client_options, explain
from stream_app.kafka.log_faults import LogFaults
from stream_app.kafka.partitioner import partition_of
from stream_app.kafka.patches import internals
from stream_app.kafka.patches.error_codes import InvalidRecordError
from stream_app.kafka.patches.record_writer import batch_of
from stream_app.kafka.patches.requests import NEWEST, offset_at
from stream_app.kafka.records import Outgoing
from stream_app.kafka.security import why_unreachable
from stream_app.logs import log

# This is half of a broker's default limit, so only a single large record is ever rejected for its
# size.
_BATCH_BYTES = 512 * 2**10
# Event Hubs takes requests of 1,046,528 bytes, and some brokers are set to about as little.
_REQUEST_BYTES = 1_000_000
_REQUEST_SECONDS = 15

_REJECTIONS = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError, InvalidRecordError)


class Publisher:
    """A Kafka producer that waits for confirmation. Use it as an async context manager."""

    def __init__(self, settings: Settings, faults: FaultReporter | None = None) -> None:
        self._settings, self._faults = settings, faults and LogFaults(faults)
        # For each partition, the offset after the last record that the broker confirmed.
        self._confirmed: dict[tuple[str, int], int] = {}
        self._turns = count()
        # The producer is not idempotent: in aiokafka, one rejected batch would break its
        # partition's sequence numbers for good. A duplicate has the same bytes, and consumers must
        # allow for duplicates anyway.
        self._producer = AIOKafkaProducer(
            **client_options(settings),
            acks="all",
            max_batch_size=_BATCH_BYTES,
            max_request_size=2 * MAX_MESSAGE_BYTES,
            request_timeout_ms=int(min(_REQUEST_SECONDS, settings.kafka_timeout_seconds) * 1000),
            metadata_max_age_ms=30_000,
        )
        internals.limit_requests(self._producer, _REQUEST_BYTES)

    async def __aenter__(self) -> Self:
        try:
            await self._producer.start()
        except (errors.KafkaError, OSError) as error:
            await self._producer.stop()
            raise await why_unreachable(self._settings) from error
        return self

    async def __aexit__(self, *_: object) -> None:
        # Anything still unsent was never acknowledged, so there is no reason to wait for it.
        internals.discard_unsent(self._producer)
        await asyncio.wait([asyncio.ensure_future(self._producer.stop())], timeout=1)

    async def deliver(self, topic: str, records: Sequence[Outgoing]) -> dict[int, str]:
        """Write the records, wait for the broker, and return the rejected ones' reasons by index.

        A reason completes a sentence about the record, as in "is too large for ...". Transient
        errors are retried. Raises UserError for a permanent error, or after the timeout.
        """
        deadline = time.monotonic() + self._settings.kafka_timeout_seconds
        return await self._spread(topic, records, range(len(records)), deadline)

    async def _spread(
        self, topic: str, records: Sequence[Outgoing], indices: Iterable[int], deadline: float
    ) -> dict[int, str]:
        partitions = await self._partition_count(topic, deadline)
        turn = next(self._turns)
        by_partition: defaultdict[int, list[int]] = defaultdict(list)
        for index in indices:
            key = records[index].key
            spot = (turn + index) % partitions if key is None else partition_of(key, partitions)
            by_partition[spot].append(index)
        writes = [
            self._write(topic, partition, records, indices, deadline)
            for partition, indices in by_partition.items()
        ]
        if len(writes) == 1:
            return await writes[0]
        return dict(sorted(each for part in await asyncio.gather(*writes) for each in part.items()))

    async def _partition_count(self, topic: str, deadline: float) -> int:
        while True:
            try:
                return len(await self._producer.partitions_for(topic))
            except errors.KafkaError as error:
                await self._pause_or_give_up(error, topic, deadline)

    async def _write(
        self,
        topic: str,
        partition: int,
        records: Sequence[Outgoing],
        indices: list[int],
        deadline: float,
    ) -> dict[int, str]:
        """Write records to one partition, a batch at a time so that retries keep their order.

        A rejected batch is halved until the record at fault is found. If the topic does not accept
        the records' own times, they get the time at which they are sent.
        """
        rejected: dict[int, str] = {}
        most, keeps_times = len(indices), True
        while indices:
            if partition >= await self._partition_count(topic, deadline):
                # The topic was created again, with fewer partitions.
                return rejected | await self._spread(topic, records, indices, deadline)
            batch = batch_of(self._producer, [records[i] for i in indices[:most]], keeps_times)
            size = batch.record_count()
            try:
                await self._send(batch, TopicPartition(topic, partition))
            except _REJECTIONS as error:
                if size > 1:
                    most = size // 2
                    continue
                rejected[indices[0]] = (
                    f"fails the broker's validation for {topic}"
                    if isinstance(error, InvalidRecordError)
                    else f"is too large for max.message.bytes of {topic}"
                )
            except errors.KafkaError as error:
                if keeps_times and isinstance(error, errors.InvalidTimestampError):
                    log.warning("The topic refuses the records' times; using now.", topic=topic)
                    keeps_times = False
                    continue
                if not await self._is_over_request_limit(error, batch.size(), topic, partition):
                    await self._pause_or_give_up(error, topic, deadline)
                    continue
                rejected[indices[0]] = "is too large for the broker's socket.request.max.bytes"
            indices = indices[size:]
        return rejected

    async def _send(self, batch: Any, partition: TopicPartition) -> None:
        """Write a batch, and report it if the log has lost records that were confirmed before."""
        before, (topic, number) = self._confirmed.get(partition, 0), partition
        written = await (await self._producer.send_batch(batch, topic, partition=number))
        self._confirmed[partition] = written.offset + batch.record_count()
        if self._faults and 0 <= written.offset < before:
            self._faults.writes_lost(partition, written.offset)

    async def _is_over_request_limit(
        self, error: errors.KafkaError, size: int, topic: str, partition: int
    ) -> bool:
        """Return whether a broker that answers small requests has kept hanging up on a large one.

        That is all that it does about a request over its limit. Only one record can be so large.
        """
        if size <= _REQUEST_BYTES or not isinstance(error, errors.KafkaConnectionError):
            return False
        try:
            await offset_at(self._producer.client, TopicPartition(topic, partition), NEWEST)
        except errors.KafkaError:
            return False
        return True

    async def _pause_or_give_up(
        self, error: errors.KafkaError, topic: str, deadline: float
    ) -> None:
        if not (error.retriable or isinstance(error, errors.KafkaTimeoutError)):
            raise UserError(
                f"Kafka refuses writes to {topic}: {explain(error, 'Write')}"
            ) from error
        if time.monotonic() > deadline:
            seconds = self._settings.kafka_timeout_seconds
            raise UserError(
                f"Kafka has not confirmed a write to {topic} for {seconds:g} s: {explain(error)}"
            ) from error
        log.warning("Kafka has not confirmed a write; retrying.", topic=topic, error=explain(error))
        await asyncio.sleep(0.5)
