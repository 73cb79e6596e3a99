"""Sends refused records to the dead-letter topic."""

import time
from collections.abc import Sequence
from typing import Any

import structlog
from aiokafka import ConsumerRecord

from stream_app.errors import PlainError
from stream_app.events.dead_letters import Reason, Refusal, dead_letter
from stream_app.kafka.publisher import Outgoing, Publisher
from stream_app.metrics import Metrics

Refused = tuple[ConsumerRecord, Refusal]

_SECONDS_BETWEEN_LOGS = 10

log = structlog.get_logger()


def as_refusal(error: Exception) -> Refusal:
    """A defect that one record trips must not stop the stream, now and after each restart."""
    if isinstance(error, Refusal):
        return error
    refusal = Refusal(Reason.INTERNAL_ERROR, f"a defect in slateblend: {error!r}")
    refusal.__cause__ = error
    return refusal


class DeadLetterOutlet:
    def __init__(self, publisher: Publisher, topic: str, metrics: Metrics) -> None:
        self._publisher, self._topic, self._metrics = publisher, topic, metrics
        self._logged_at: dict[Reason, float] = {}

    async def deliver(self, refused: Sequence[Refused]) -> None:
        """Returns once the broker has confirmed them all."""
        letters = [
            Outgoing(_letter(*each), each[0].key or _place(each[0]), each[0].headers)
            for each in refused
        ]
        too_large = await self._publisher.deliver(self._topic, letters)
        # Without its payload, a dead letter still says where the record can be found.
        bare = [
            Outgoing(_letter(*refused[i], keep_bytes=0), _place(refused[i][0])) for i in too_large
        ]
        if bare and (reasons := await self._publisher.deliver(self._topic, bare)):
            raise PlainError(f"even a dead letter without its payload {min(reasons.values())}")
        for record, refusal in refused:
            self._metrics.dead_letters.labels(refusal.reason.value).inc()
            self._log(record, refusal)

    def _log(self, record: ConsumerRecord, refusal: Refusal) -> None:
        now = time.monotonic()
        if now - self._logged_at.get(refusal.reason, float("-inf")) >= _SECONDS_BETWEEN_LOGS:
            self._logged_at[refusal.reason] = now
            log.warning(
                "A record became a dead letter; `slateblend tail dead-letters` shows them all.",
                reason=refusal.reason.value,
                detail=refusal.detail,
                topic=record.topic,
                partition=record.partition,
                offset=record.offset,
                exc_info=refusal.__cause__,
            )


def _place(record: ConsumerRecord) -> bytes:
    """A key for a letter that has none, without which a compacted topic would refuse it."""
    return f"{record.topic}/{record.partition}/{record.offset}".encode()


def _letter(record: ConsumerRecord, refusal: Refusal, **options: Any) -> bytes:
    place = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
    return dead_letter(refusal, record.value, **place, **options)
