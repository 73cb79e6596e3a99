"""The one way in for records that may be in another format, or have other field names."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec
from msgspec import Raw

from stream_app.events.dead_letters import InvalidRecord, Reason
from stream_app.events.envelopes import unwrap
from stream_app.events.formats.framing import Schemas
from stream_app.events.formats.mapping import FieldMapping, Record, RecordMapping
from stream_app.events.formats.misreads import Misreads
from stream_app.events.formats.values import too_large_as_json, without_unset_zeros
from stream_app.events.json_text import MAX_ENVELOPES, RecordDecoder, check_nesting
from stream_app.events.lookalikes import listed
from stream_app.limits import MAX_RECORD_BYTES
from stream_app.sampling import Thinning

_INSPECTED = Thinning(first=300, later=101, at_last=499)
# To inspect a record, all of it is decoded, which for a large one takes much time and memory.
_LARGE_BYTES, _LARGE_INSPECTED = 512 * 2**10, 3
_RECORDS_TO_JUDGE_A_PATH = 200

# `serve` and `send` publish mapped records, which a worker with the same mapping must not map
# again. Neither may it map the impressions that slateblend wrote.
_MAPPED = b'{"_mapped":true,'
_OWN_IMPRESSION, _OWN_FIELD = b'{"schema_version":1,"request_id":', b',"log_probability":'

# Numbers stay as they were written, so ids, `context` and `metadata` keep every digit.
_objects = RecordDecoder(Record, read_float=Raw)
_encode = msgspec.json.Encoder(decimal_format="number").encode


class Translator:
    """Turns records into slateblend's own JSON, and notices those that are probably misread.

    Without a mapping, JSON passes through as the same object. Without `schemas`, so does anything
    else, and its reader rejects it. Threads may share a translator that has no `schemas`.
    """

    def __init__(self, mapping: FieldMapping | None = None, schemas: Schemas | None = None) -> None:
        self.mapping, self.schemas = mapping, schemas
        #: How many records of each kind the mapping's `where` has left out.
        self.left_out: Counter[str] = Counter()
        self._kinds = mapping.kinds if mapping else {}
        self._misreads = Misreads()
        self._seen: defaultdict[str, int] = defaultdict(int)
        self._next_inspected: defaultdict[str, int] = defaultdict(int)
        self._first_left_out: dict[str, str] = {}

    def to_json(
        self, kind: str, payload: bytes | None, headers: Sequence[tuple[str, bytes | None]] = ()
    ) -> bytes | None:
        """Return the record as JSON for its kind's reader, or None if the mapping leaves it out.

        Raises InvalidRecord, or SchemaNeeded if `schemas` must first be given the record's schema.
        """
        if payload is None:
            raise InvalidRecord(
                Reason.INVALID_JSON, "the record is not JSON: it has no value (a tombstone)"
            )
        seen = self._seen[kind] + 1
        inspects = seen >= self._next_inspected[kind]
        mapping, record = self._kinds.get(kind), None
        if self.schemas and (headers or payload[:1] != b"{"):
            record = self.schemas.decode(payload, headers, to_encode=not (mapping or inspects))
        self._seen[kind] = seen
        if inspects:
            self._next_inspected[kind] = _INSPECTED.next_after(seen)
        if record is not None:
            return self._translate(kind, record, mapping, inspects)
        if not (mapping or inspects) or _is_own(kind, payload):
            return payload
        if mapping:
            return self._translate(kind, _decode(payload, mapping), mapping, inspects)
        if len(payload) > _LARGE_BYTES and seen > _LARGE_INSPECTED:
            return payload
        with suppress(InvalidRecord):
            self._misreads.inspect(kind, _decode(payload, None), None)
        return payload

    def notes(self, *, at_end: bool = True) -> list[str]:
        """Return a sentence for each likely mistake that no earlier call has returned.

        Pass `at_end=False` while more records may come.
        """
        for kind, mapping in self._kinds.items():
            self._misreads.check_paths(kind, mapping, 1 if at_end else _RECORDS_TO_JUDGE_A_PATH)
        for kind, first in list(self._first_left_out.items()):
            count = f"{self.left_out[kind]:,} of {self._seen[kind]:,}" if at_end else "some"
            self._misreads.say(
                (kind, "where"),
                f"the field mapping's `where` leaves out {count} records as not {kind}; "
                f"the first has {first}",
            )
        return self._misreads.take_notes()

    def _translate(
        self, kind: str, record: Record, mapping: RecordMapping | None, inspects: bool
    ) -> bytes | None:
        # A record that already has slateblend's names may share a topic with the team's own.
        if mapping and "request_id" in record and not mapping.has_request_id(record):
            mapping = None
        if mapping and not mapping.selects(record):
            self.left_out[kind] += 1
            if kind not in self._first_left_out:
                self._first_left_out[kind] = f"the fields {listed(record)}"
            return None
        if inspects:
            self._misreads.inspect(kind, record, mapping)
        if mapping:
            record = {"_mapped": True, **mapping.apply(record)}
        text = _encode(without_unset_zeros(record))
        if len(text) > MAX_RECORD_BYTES:
            raise too_large_as_json()
        return text


def _is_own(kind: str, payload: bytes) -> bool:
    if kind == "impressions" and payload.startswith(_OWN_IMPRESSION):
        return _OWN_FIELD in payload
    return payload.startswith(_MAPPED)


def _decode(payload: bytes, mapping: RecordMapping | None) -> Record:
    """Return the record's fields, from inside any envelopes that the mapping does not expect."""
    record: dict[str, Any] | None = _objects.decode_clean(payload)
    if record is None:
        record = _objects.decode(payload)
    else:
        arrays = (value for value in record.values() if type(value) is list)
        objects = max((list(map(type, array)).count(dict) for array in arrays), default=0)
        check_nesting(payload, siblings=objects)
    for _ in range(MAX_ENVELOPES):
        if mapping.has_request_id(record) if mapping else "request_id" in record:
            break
        if (inner := unwrap(_encode(record))) is None:
            break
        record = _objects.decode(inner)
    return record
