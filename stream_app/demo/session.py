"""Feeds the demo's worker, and shows what comes out."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress

import msgspec
from rich.live import Live

from stream_app.concurrency import first_of, in_batches
from stream_app.config.settings import TOPIC_KINDS, Settings
from stream_app.demo.scoreboard import Scoreboard
from stream_app.demo.traffic import DemoTraffic
from stream_app.errors import UserError
from stream_app.events.alerts import Alert
from stream_app.events.dead_letters import DeadLetter
from stream_app.events.impressions import Impression
from stream_app.files.inputs import RecordFile
from stream_app.files.records import FileRecord
from stream_app.kafka.cluster import ensure_topics
from stream_app.kafka.publisher import Publisher
from stream_app.kafka.reader import TopicReader
from stream_app.kafka.records import Outgoing
from stream_app.kafka.transfer import send_batch
from stream_app.output.terminal import console
from stream_app.policy.coverage import Coverage

_ANSWER_TIMEOUT_SECONDS = 60
_BATCH_BYTES = 2**19


class Session:
    """One run of the demo: it sends requests, reads the output topics and shows the scoreboard.

    `worker_fault` returns why the worker has stopped, or None while it is running.
    """

    def __init__(
        self, settings: Settings, board: Scoreboard, worker_fault: Callable[[], str | None]
    ) -> None:
        self._settings, self._board, self._worker_fault = settings, board, worker_fault
        self._world: DemoTraffic | None = None
        self._sent = 0
        self.coverage = Coverage()

    async def run(self, source: RecordFile | None, seconds: float | None) -> None:
        await ensure_topics(self._settings, map(self._settings.topic, TOPIC_KINDS))
        if source is None:
            self._world = DemoTraffic()
            traffic = self._world.requests()
        else:
            traffic = in_batches(source.records(), lambda r: len(r.payload), _BATCH_BYTES)
        async with Publisher(self._settings) as self._publisher:
            await first_of(
                self._feed(traffic, seconds),
                self._follow("impressions", self._on_impressions),
                self._follow("dead-letters", self._on_dead_letters),
                self._follow("alerts", self._on_alerts),
                self._show(),
            )

    async def _feed(self, traffic: AsyncIterator[list[FileRecord]], seconds: float | None) -> None:
        """Send the requests, each batch only after the previous one has been answered.

        The in-memory Kafka drops old records, so the sender must not get ahead of the worker.
        """
        topic, clock = self._settings.topic("candidates"), asyncio.get_running_loop().time
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds) as time_limit:
                async for batch in traffic:
                    # The time limit restarts at the first slate, to leave out the worker's startup.
                    is_first = not self._sent
                    if is_first:
                        time_limit.reschedule(None)
                    self._sent += len(batch)
                    for record in batch:
                        self._board.count_request(record.payload)
                    confirmed = await send_batch(self._publisher, topic, batch)
                    self._board.dead_letters += len(batch) - confirmed
                    await self._all_answered()
                    if is_first and seconds is not None:
                        time_limit.reschedule(clock() + seconds)
        with suppress(TimeoutError):
            async with asyncio.timeout(3):
                await self._all_answered()

    async def _all_answered(self) -> None:
        """Wait until every request has a slate or a dead letter.

        Raises UserError if the worker stops or takes too long.
        """
        deadline = time.monotonic() + _ANSWER_TIMEOUT_SECONDS
        while self._board.slates + self._board.dead_letters < self._sent:
            if fault := self._worker_fault():
                raise UserError(f"the worker has stopped: {fault}")
            if time.monotonic() > deadline:
                raise UserError(f"the worker has not answered for {_ANSWER_TIMEOUT_SECONDS} s")
            await asyncio.sleep(0.01)

    async def _follow(self, kind: str, handle: Callable[[list[bytes]], Awaitable[None]]) -> None:
        async with TopicReader(self._settings, self._settings.topic(kind), "beginning") as reader:
            async for records in reader.follow():
                await handle([record.value or b"" for record in records])

    async def _on_impressions(self, payloads: list[bytes]) -> None:
        engagements = []
        for payload in payloads:
            self.coverage.observe(payload)
            impression = msgspec.json.decode(payload, type=Impression)
            if self._board.count_impression(impression) and self._world:
                engagements += self._world.engagements(impression)
        await self._publisher.deliver(
            self._settings.topic("engagements"), [*map(Outgoing, engagements)]
        )

    async def _on_dead_letters(self, payloads: list[bytes]) -> None:
        for payload in payloads:
            self._board.count_dead_letter(msgspec.json.decode(payload, type=DeadLetter))

    async def _on_alerts(self, payloads: list[bytes]) -> None:
        self._board.alerts += [msgspec.json.decode(payload, type=Alert) for payload in payloads]

    async def _show(self) -> None:
        screen = console(stderr=True)
        while not screen.is_terminal:
            await asyncio.sleep(3)
            screen.print(self._board.live_view(self._world.caption if self._world else ""))
        with Live(
            console=screen, auto_refresh=False, transient=True, redirect_stdout=False
        ) as live:
            while True:
                live.update(
                    self._board.live_view(self._world.caption if self._world else ""), refresh=True
                )
                await asyncio.sleep(0.25)
