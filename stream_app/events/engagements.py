"""Parse and validate an engagement record, which says what a user did with an item."""

from datetime import datetime
from typing import NamedTuple

import msgspec

from stream_app.events import fields
from stream_app.events.fields import OptionalScalar, Scalar
from stream_app.events.json_text import RecordDecoder, check_nesting
from stream_app.events.timestamps import read_timestamp

VIEW = "view"

# Sums of such values stay far from the largest float.
_MAX_VALUE = 1e15


class EngagementEvent(msgspec.Struct, gc=False):
    """What a user did with an item. The action `view` means that it came on screen."""

    request_id: Scalar
    item_id: Scalar
    action: Scalar
    value: OptionalScalar = None
    timestamp: OptionalScalar = None
    content_type: OptionalScalar = None
    event_id: OptionalScalar = None


class Engagement(NamedTuple):
    """A validated engagement record, with ids as text and canonical names."""

    request_id: str
    item_id: str
    action: str
    value: float
    timestamp: datetime | None
    content_type: str | None
    event_id: str | None

    @property
    def has_own_id(self) -> bool:
        """Return whether `event_id` identifies this engagement. For a view, it never does."""
        return self.event_id is not None and self.action != VIEW

    @property
    def identity(self) -> bytes:
        """Return the key that deduplicates engagements within one request.

        A view counts once for its item, whatever its timestamp and event id.
        """
        moment = None if self.action == VIEW else self.timestamp
        return msgspec.json.encode(
            self.event_id if self.has_own_id else (self.item_id, self.action, moment)
        )


_decoder = RecordDecoder(EngagementEvent)


def read_engagement(payload: bytes | None) -> Engagement:
    """Parse an engagement record, or raise InvalidRecord if it must be rejected."""
    event = _decoder.decode_clean(payload)
    if event is not None and payload is not None:
        check_nesting(payload)
    else:
        event = _decoder.decode(payload)
    value = fields.read_optional_number(event.value, "value") or 0.0
    if abs(value) > _MAX_VALUE:
        raise fields.wrong_value("value", event.value, "within the limit of ±1e15")
    return Engagement(
        fields.read_id(event.request_id, "request_id"),
        fields.read_id(event.item_id, "item_id"),
        fields.read_name(event.action, "action"),
        value,
        read_timestamp(event.timestamp),
        fields.read_optional_name(event.content_type, "content_type"),
        fields.read_optional_id(event.event_id, "event_id"),
    )
