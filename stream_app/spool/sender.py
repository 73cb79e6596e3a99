"""Sends the spool's segments to Kafka, and deletes each once the broker has confirmed it."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import AsyncExitStack, closing, suppress
from typing import Any, TypeVar, TypeVarTuple

import msgspec
from msgspec.structs import replace
from xxhash import xxh3_64_intdigest

from stream_app.concurrency import in_daemon_thread
from stream_app.config.settings import Settings
from stream_app.data_faults import FaultReporter
from stream_app.errors import UserError
from stream_app.events.dead_letters import DeadLetter, InvalidRecord, Reason, dead_letter
from stream_app.kafka.cluster import ensure_topics
from stream_app.kafka.publisher import Publisher
from stream_app.kafka.records import Outgoing
from stream_app.logs import Outage, log
from stream_app.spool.folder import KINDS, LOSSES, QUEUES, Spool
from stream_app.spool.frames import unpack_frames
from stream_app.spool.losses import Loss, letters_for
from stream_app.spool.segment import Segment

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

# Records gather for this long, since each batch has a fixed cost that the requests would feel.
_GATHER_SECONDS = 0.1
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 4.0
# After this long without a confirmation, the sender releases the segment and reconnects.
_ATTEMPT_SECONDS = 15


class _Loop(asyncio.SelectorEventLoop):
    """The standard loop, whatever kind the host program has installed, without a thread pool.

    Python shuts its pools down before it runs exit handlers, so with one, the last flush could
    neither look up a broker's name nor authenticate.
    """

    def run_in_executor(
        self, executor: Any, func: Callable[[*Arguments], T], *args: *Arguments
    ) -> "asyncio.Future[T]":
        return self.create_task(_call_blocking(lambda: func(*args)))


async def _call_blocking(call: Callable[[], T]) -> T:
    # Once the main thread has ended, some versions of Python start no more threads.
    return await in_daemon_thread(call) if threading.main_thread().is_alive() else call()


class SpoolSender:
    """Empties a spool from a thread of its own, and retries for as long as Kafka is unavailable."""

    def __init__(self, settings: Settings, spool: Spool, faults: FaultReporter) -> None:
        seconds = min(settings.kafka_timeout_seconds, _ATTEMPT_SECONDS)
        self._settings = settings.model_copy(update={"kafka_timeout_seconds": seconds})
        self._stopping = asyncio.Event()
        self._flush_seconds = 0.0
        self._queues = {
            q: _QueueSender(self._settings, spool, q, self._stopping, faults) for q in QUEUES
        }
        self._loop = _Loop()
        self.thread = threading.Thread(target=self._run, name="spool-sender", daemon=True)

    def confirmed(self) -> dict[str, int]:
        """Return how many records the broker has confirmed, by their topic's kind."""
        return {kind: self._queues[kind].confirmed for kind in KINDS}

    def outage_seconds(self) -> float:
        """Return for how long some topic has not been writable, or 0."""
        return max(sender.outage.seconds for sender in self._queues.values())

    def stop(self, flush_seconds: float) -> None:
        """Send what is left for up to `flush_seconds`, or until Kafka fails, and then stop."""
        self._flush_seconds = flush_seconds
        if self.thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopping.set)
            self.thread.join(flush_seconds + 2)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._send_until_stopped())

    async def _send_until_stopped(self) -> None:
        creation = asyncio.create_task(self._create_topics())
        senders = [asyncio.create_task(sender.run()) for sender in self._queues.values()]
        await self._stopping.wait()
        creation.cancel()
        await asyncio.wait(senders, timeout=self._flush_seconds)

    async def _create_topics(self) -> None:
        """Create the topics ahead of their first records. A failure is met again with those."""
        with suppress(UserError):
            await ensure_topics(self._settings, map(self._settings.topic, KINDS))


class _QueueSender:
    """Sends one queue. It connects only once the queue has had a record."""

    def __init__(
        self,
        settings: Settings,
        spool: Spool,
        queue: str,
        stopping: asyncio.Event,
        faults: FaultReporter,
    ) -> None:
        self._faults = faults
        self._settings, self._spool, self._queue, self._stopping = settings, spool, queue, stopping
        self._kind = "dead-letters" if queue == LOSSES else queue
        self._topic = settings.topic(self._kind)
        self._connection = AsyncExitStack()
        self._publisher: Publisher | None = None
        self.confirmed = 0
        self.outage = Outage(
            f"Cannot write to {self._topic}; the {queue} wait in the spool.",
            f"Kafka takes the {queue} again.",
        )

    async def run(self) -> None:
        retry_seconds = _FIRST_RETRY_SECONDS
        try:
            while True:
                is_last_round, pause = self._stopping.is_set(), _GATHER_SECONDS
                try:
                    await self._send_all()
                    retry_seconds = _FIRST_RETRY_SECONDS
                except Exception as error:
                    self.outage.continues(error)
                    await self._disconnect()
                    pause = retry_seconds
                    retry_seconds = min(2 * retry_seconds, _LAST_RETRY_SECONDS)
                if is_last_round:
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._stopping.wait()
        finally:
            await self._disconnect()

    async def _send_all(self) -> None:
        spool, queue = self._spool, self._queue
        has_losses = queue == LOSSES and spool.losses.has_unreported
        has_records = spool.has_records(queue) or spool.overflow.has_records(queue)
        if not (has_losses or has_records or self.outage.seconds):
            return
        # During an outage, fail here, before a segment is taken and a new one is begun.
        if self._publisher is None and self.outage.seconds:
            await self._connect()
        await self._send_overflow()
        while segment := spool.claim(queue):
            await self._send_segment(segment)
            await self._send_overflow()
        if segment := spool.take_own(queue):
            await self._send_segment(segment)
        # With a full disk, the losses are only in memory.
        if has_losses and (losses := spool.losses.take_unreported()):
            try:
                await self._deliver(letters_for(losses, self._settings))
            except BaseException:
                spool.losses.put_back(losses)
                raise
        self.outage.ends()

    async def _connect(self) -> Publisher:
        await ensure_topics(self._settings, [self._topic])
        self._publisher = await self._connection.enter_async_context(
            Publisher(self._settings, self._faults)
        )
        return self._publisher

    async def _disconnect(self) -> None:
        self._publisher = None
        await self._connection.aclose()

    async def _send_overflow(self) -> None:
        """Send the records that are only in memory. They go first, since a crash loses them."""
        if entries := self._spool.overflow.entries(self._queue):
            frames = b"".join(held.frames for held in entries.values())
            await self._deliver(unpack_frames(frames).records)
            self._spool.overflow.remove(self._queue, entries)

    async def _send_segment(self, segment: Segment) -> None:
        with closing(segment):
            try:
                records, damaged = unpack_frames(segment.read())
            except (OSError, msgspec.DecodeError) as error:
                self._spool.skip(segment.path.name, f"it cannot be read ({error})")
                return
            if self._queue == LOSSES:
                losses = [msgspec.json.decode(record.value, type=Loss) for record in records]
                records = letters_for(losses, self._settings)
            if records:
                await self._deliver(records)
            if damaged:
                self._spool.losses.add(self._kind, "damaged", damaged)
            self._spool.delete(segment)

    async def _deliver(self, records: list[Outgoing]) -> None:
        """Return once each record is confirmed, or else is a dead letter or counted as lost."""
        publisher = self._publisher or await self._connect()
        refused = await publisher.deliver(self._topic, records)
        if refused and self._queue == "dead-letters":
            bare = [_without_payload(records[index]) for index in refused]
            if refused := await publisher.deliver(self._topic, bare):
                self._spool.losses.add(self._kind, "refused", len(refused))
        elif refused:
            why = min(refused.values())
            log.error(f"Kafka refuses a record, which {why}.", records=len(refused))
            if self._queue != LOSSES:
                self._store_letters([(records[index], why) for index, why in refused.items()])
        self.confirmed += len(records) - len(refused)
        self.outage.ends()

    def _store_letters(self, refused: list[tuple[Outgoing, str]]) -> None:
        letters = []
        for record, why in refused:
            detail = f"the {self._kind.removesuffix('s')} ({len(record.value):,} bytes) {why}"
            error = InvalidRecord(Reason.OUTPUT_REFUSED, detail)
            # The same number at every attempt, so that the monitor counts the letter once.
            serial = xxh3_64_intdigest(record.value, record.time_ms or 0) >> 12
            letter = dead_letter(error, record.value, topic=self._topic, offset=serial)
            letters.append(replace(record, value=letter))
        try:
            self._spool.append_past_limit("dead-letters", letters)
        except OSError as error:
            self._spool.losses.add(self._kind, "refused", len(letters), error)


def _without_payload(record: Outgoing) -> Outgoing:
    letter = msgspec.json.decode(record.value, type=DeadLetter)
    bare = msgspec.structs.replace(letter, payload_base64=b"", truncated=True)
    return Outgoing(msgspec.json.encode(bare), record.key, (), record.time_ms)
