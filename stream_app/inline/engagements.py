"""Turns a body of one engagement, or an array of them, into records for their topic."""

import msgspec
from xxhash import xxh3_128_hexdigest

from stream_app.events.dead_letters import InvalidRecord
from stream_app.events.engagements import VIEW, read_engagement
from stream_app.events.formats.translator import Translator
from stream_app.events.json_text import standard_json, without_envelopes
from stream_app.events.timestamps import from_milliseconds
from stream_app.kafka.records import Headers, Outgoing

_split_array = msgspec.json.Decoder(list[msgspec.Raw]).decode
_split_object = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def engagement_records(
    payload: bytes, headers: Headers, arrival_ms: int, translator: Translator
) -> list[Outgoing]:
    """Return a record for each engagement that the field mapping does not leave out.

    Raises InvalidRecord if any of them is invalid.
    """
    text = standard_json(payload)
    if not text.startswith(b"["):
        translated = translator.to_json("engagements", text)
        return [] if translated is None else [_record(translated, headers, arrival_ms)]
    records = []
    for index, element in enumerate(_split_array(text)):
        try:
            if (translated := translator.to_json("engagements", bytes(element))) is not None:
                records.append(_record(translated, headers, arrival_ms))
        except InvalidRecord as error:
            raise InvalidRecord(error.reason, f"engagements[{index}]: {error.detail}") from None
    return records


def _record(text: bytes, headers: Headers, arrival_ms: int) -> Outgoing:
    engagement = read_engagement(text)
    if engagement.timestamp is None:
        added: dict[str, object] = {"timestamp": from_milliseconds(arrival_ms)}
        # A retry arrives at another time, and so would count again. This id depends only on what
        # the client sent. A view needs none, since it counts once whatever its time.
        if engagement.event_id is None and engagement.action != VIEW:
            identity = engagement.request_id.encode() + engagement.identity
            added["event_id"] = xxh3_128_hexdigest(identity)
        text = msgspec.json.encode({**_split_object(without_envelopes(text)), **added})
    return Outgoing(text, engagement.request_id.encode(), headers, arrival_ms)
