"""Sends rejected records to the dead-letter topic."""

import time
from collections.abc import Sequence
from typing import Any

from stream_app.agents.headers import carried_headers
from stream_app.errors import UserError
from stream_app.events.dead_letters import InvalidRecord, Reason, dead_letter
from stream_app.kafka.publisher import Publisher
from stream_app.kafka.records import Outgoing, Record
from stream_app.logs import log
from stream_app.metrics import Metrics

Rejected = tuple[Record, InvalidRecord]

_SECONDS_BETWEEN_LOGS = 10


def as_invalid_record(error: Exception) -> InvalidRecord:
    """Return the error as an InvalidRecord, wrapping an unexpected one as an internal error.

    Otherwise a record that triggers a bug would crash the worker, again after every restart.
    """
    if isinstance(error, InvalidRecord):
        return error
    invalid = InvalidRecord(Reason.INTERNAL_ERROR, f"a defect in slateblend: {error!r}")
    invalid.__cause__ = error
    return invalid


class DeadLetterLog:
    """Logs dead letters, at most one for each reason in `_SECONDS_BETWEEN_LOGS`."""

    def __init__(self) -> None:
        self._logged_at: dict[Reason, float] = {}

    def write(self, error: InvalidRecord, **place: object) -> None:
        now = time.monotonic()
        if now - self._logged_at.get(error.reason, float("-inf")) >= _SECONDS_BETWEEN_LOGS:
            self._logged_at[error.reason] = now
            log.warning(
                "A record became a dead letter; `slateblend tail dead-letters` shows them all.",
                reason=error.reason.value,
                detail=error.detail,
                **place,
                exc_info=error.__cause__,
            )


class DeadLetterWriter:
    """Writes dead letters, counts them, and logs each reason at most once in ten seconds."""

    def __init__(self, publisher: Publisher, topic: str, metrics: Metrics) -> None:
        self._publisher, self._topic, self._metrics = publisher, topic, metrics
        self._log = DeadLetterLog()

    async def deliver(self, rejected: Sequence[Rejected]) -> None:
        """Write a dead letter for each record, and wait until the broker has confirmed them all.

        A letter that the broker rejects is sent again without its payload. Raises UserError if that
        fails too.
        """
        letters = [
            Outgoing(
                _letter(record, error),
                record.key or _place(record),
                carried_headers(record.headers),
            )
            for record, error in rejected
        ]
        too_large = await self._publisher.deliver(self._topic, letters)
        # Without its payload, a dead letter still says where the record can be found.
        bare = [
            Outgoing(_letter(*rejected[i], keep_bytes=0), _place(rejected[i][0])) for i in too_large
        ]
        if bare and (reasons := await self._publisher.deliver(self._topic, bare)):
            raise UserError(f"even a dead letter without its payload {min(reasons.values())}")
        for record, error in rejected:
            self._metrics.dead_letters.labels(error.reason.value).inc()
            self._log.write(
                error, topic=record.topic, partition=record.partition, offset=record.offset
            )


def _place(record: Record) -> bytes:
    """Return the record's location as a key, since compacted topics reject keyless records."""
    return f"{record.topic}/{record.partition}/{record.offset}".encode()


def _letter(record: Record, error: InvalidRecord, **options: Any) -> bytes:
    return dead_letter(
        error,
        record.value,
        topic=record.topic,
        partition=record.partition,
        offset=record.offset,
        **options,
    )
