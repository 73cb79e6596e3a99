"""Rejected records: the error that rejects one, and the dead letter that reports it."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated

import msgspec
from msgspec import UNSET, Meta, UnsetType

# In base64, this still fits under a broker's default limit of 1 MB a record.
_MAX_PAYLOAD_BYTES = 512 * 2**10
_MAX_DETAIL_CHARACTERS = 500


class Reason(StrEnum):
    """Why a record was rejected."""

    INVALID_JSON = "invalid_json"
    INVALID_FIELD = "invalid_field"
    LIMIT_EXCEEDED = "limit_exceeded"
    OUTPUT_REFUSED = "output_refused"
    INTERNAL_ERROR = "internal_error"


class InvalidRecord(Exception):
    """Raised to reject a record. `detail` names the field and says what is wrong with it."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail[:_MAX_DETAIL_CHARACTERS]


class DeadLetter(msgspec.Struct, frozen=True):
    """A rejected record, with the reason for rejecting it."""

    schema_version: int
    reason: Reason
    detail: Annotated[str, Meta(description="The field, and what is wrong with it.")]
    topic: str | None
    partition: int | None
    offset: int | None
    payload_base64: bytes
    truncated: Annotated[bool, Meta(description="Whether the payload was cut short.")]
    line: Annotated[int, Meta(description="Only for a record from a file.")] | UnsetType = UNSET


class RecentLetter(msgspec.Struct, frozen=True):
    """A dead letter without its payload, and with the time at which it was written."""

    at: datetime | None
    reason: str
    detail: str
    topic: str | None
    partition: int | None
    offset: int | None


def dead_letter(
    error: InvalidRecord,
    payload: bytes | None,
    *,
    topic: str | None = None,
    partition: int | None = None,
    offset: int | None = None,
    line: int | UnsetType = UNSET,
    keep_bytes: int = _MAX_PAYLOAD_BYTES,
) -> bytes:
    """Return the dead letter for a rejected record as JSON, with up to `keep_bytes` of payload."""
    payload = payload or b""
    letter = DeadLetter(
        schema_version=1,
        reason=error.reason,
        detail=error.detail,
        topic=topic,
        partition=partition,
        offset=offset,
        payload_base64=payload[:keep_bytes],
        truncated=len(payload) > keep_bytes,
        line=line,
    )
    return msgspec.json.encode(letter)
