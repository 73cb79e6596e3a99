"""The blend agent: candidates in, impressions out."""

import time
from collections.abc import AsyncIterable
from dataclasses import dataclass, field

from aiokafka import ConsumerRecord

from stream_app.agents.dead_letters import DeadLetterWriter, Rejected, as_invalid_record
from stream_app.config.settings import Settings
from stream_app.events.dead_letters import InvalidRecord, Reason
from stream_app.kafka.consumer import Batch
from stream_app.kafka.publisher import Outgoing, Publisher
from stream_app.metrics import Metrics
from stream_app.serving.blender import blend_record
from stream_app.store.policies.watcher import PolicyWatcher

# Costly records are emitted a few at a time. That bounds memory, and lets heartbeats, shutdown and
# a new policy have their turn.
_TURN_SECONDS = 0.05


@dataclass
class _Turn:
    sources: list[ConsumerRecord] = field(default_factory=list)
    impressions: list[Outgoing] = field(default_factory=list)
    refused: list[Rejected] = field(default_factory=list)
    unscored_candidates: int = 0


@dataclass(frozen=True)
class BlendAgent:
    settings: Settings
    policies: PolicyWatcher
    publisher: Publisher
    dead_letters: DeadLetterWriter
    metrics: Metrics

    async def __call__(self, batches: AsyncIterable[Batch]) -> None:
        async for batch in batches:
            turn = self._blend(batch.records)
            handled = len(turn.impressions) + len(turn.refused)
            await self._emit(turn)
            batch.acknowledge(handled)

    def _blend(self, records: list[ConsumerRecord]) -> _Turn:
        turn = _Turn()
        policies, seed = self.policies.current, self.settings.seed
        turn_ends = time.monotonic() + _TURN_SECONDS
        for record in records:
            try:
                request_id, impression, unscored = blend_record(
                    record.value, policies, seed, record.timestamp
                )
            except Exception as error:
                turn.refused.append((record, as_invalid_record(error)))
            else:
                turn.sources.append(record)
                turn.impressions.append(Outgoing(impression, request_id.encode(), record.headers))
                turn.unscored_candidates += unscored
            if time.monotonic() > turn_ends:
                break
        return turn

    async def _emit(self, turn: _Turn) -> None:
        topic = self.settings.topic("impressions")
        refused = await self.publisher.deliver(topic, turn.impressions)
        for index, why in refused.items():
            size = len(turn.impressions[index].value)
            detail = f"the impression ({size:,} bytes) {why}"
            turn.refused.append((turn.sources[index], InvalidRecord(Reason.OUTPUT_REFUSED, detail)))
        if turn.refused:
            await self.dead_letters.deliver(turn.refused)
        self.metrics.impressions.inc(len(turn.impressions) - len(refused))
        self.metrics.latency.observe([record.timestamp for record in turn.sources], time.time())
        if turn.unscored_candidates:
            self.metrics.unscored_candidates.inc(turn.unscored_candidates)
