"""The blend agent: candidates in, impressions out."""

import time
from collections.abc import AsyncIterable
from dataclasses import dataclass, field

from stream_app.agents.dead_letters import DeadLetterWriter, Rejected, as_invalid_record
from stream_app.agents.headers import carried_headers
from stream_app.agents.intake import Intake
from stream_app.config.settings import Settings
from stream_app.events.dead_letters import InvalidRecord, Reason
from stream_app.events.formats.framing import SchemaNeeded
from stream_app.kafka.consumer import Batch
from stream_app.kafka.publisher import Publisher
from stream_app.kafka.records import Outgoing, Record
from stream_app.metrics import Metrics
from stream_app.serving.blender import blend_record
from stream_app.store.policies.watcher import PolicyWatcher

# A batch is blended in chunks of about this long. That bounds memory when records are expensive,
# and lets heartbeats, shutdown and policy changes happen between chunks.
_CHUNK_SECONDS = 0.05


@dataclass
class _Chunk:
    """The results of blending part of a batch. `sources[i]` produced `impressions[i]`."""

    sources: list[Record] = field(default_factory=list)
    impressions: list[Outgoing] = field(default_factory=list)
    rejected: list[Rejected] = field(default_factory=list)
    #: How many records are dealt with, including those that the field mapping leaves out.
    handled: int = 0
    unscored_candidates: int = 0
    untyped_candidates: int = 0


@dataclass(frozen=True)
class BlendAgent:
    """Turns each candidates record into an impression, or into a dead letter if it is rejected.

    A record is acknowledged only after Kafka has confirmed its output. One whose schema cannot be
    fetched is tried again, and holds up those behind it.
    """

    settings: Settings
    policies: PolicyWatcher
    publisher: Publisher
    dead_letters: DeadLetterWriter
    metrics: Metrics
    intake: Intake

    async def __call__(self, batches: AsyncIterable[Batch]) -> None:
        async for batch in batches:
            chunk = self._blend(batch.records)
            await self._emit(chunk)
            await self.intake.fetch_schema()
            batch.acknowledge(chunk.handled)

    def _blend(self, records: list[Record]) -> _Chunk:
        """Blend records from the start of the list, until time is up or a schema is missing."""
        chunk = _Chunk()
        policies, seed = self.policies.current, self.settings.seed
        personalizer = self.policies.personalizer
        to_json, observe = self.intake.to_json, self.intake.misreads.coverage.observe
        deadline = time.monotonic() + _CHUNK_SECONDS
        for record in records:
            try:
                if (payload := to_json("candidates", record)) is not None:
                    blended = blend_record(payload, policies, seed, record.timestamp, personalizer)
                    observe(blended.impression)
                    key = blended.request_id.encode()
                    headers = record.headers and carried_headers(record.headers)
                    chunk.impressions.append(Outgoing(blended.impression, key, headers))
                    chunk.sources.append(record)
                    chunk.unscored_candidates += blended.unscored_candidates
                    chunk.untyped_candidates += blended.untyped_candidates
            except SchemaNeeded:
                break
            except Exception as error:
                chunk.rejected.append((record, as_invalid_record(error)))
            chunk.handled += 1
            if time.monotonic() > deadline:
                break
        return chunk

    async def _emit(self, chunk: _Chunk) -> None:
        """Write the chunk's impressions and dead letters, and wait for Kafka to confirm them."""
        topic = self.settings.topic("impressions")
        rejected = await self.publisher.deliver(topic, chunk.impressions)
        for index, why in rejected.items():
            size = len(chunk.impressions[index].value)
            detail = f"the impression ({size:,} bytes) {why}"
            chunk.rejected.append(
                (chunk.sources[index], InvalidRecord(Reason.OUTPUT_REFUSED, detail))
            )
        if chunk.rejected:
            await self.dead_letters.deliver(chunk.rejected)
        self.metrics.impressions.inc(len(chunk.impressions) - len(rejected))
        self.metrics.latency.observe([record.timestamp for record in chunk.sources], time.time())
        if chunk.unscored_candidates:
            self.metrics.unscored_candidates.inc(chunk.unscored_candidates)
        if chunk.untyped_candidates:
            self.metrics.untyped_candidates.inc(chunk.untyped_candidates)
            self.intake.misreads.has_untyped_candidates = True
