"""Parse and validate a candidates record, which holds one request's scored candidates."""

import hashlib
from datetime import datetime
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

import msgspec
from msgspec import UNSET, Meta, Raw, UnsetType

from blending.slate import MAX_POSITIONS
from stream_app.events import fields
from stream_app.events.dead_letters import InvalidRecord, Reason
from stream_app.events.fields import CleanText, OptionalScalar, Scalar
from stream_app.events.json_text import RecordDecoder, check_nesting, passed_through
from stream_app.events.timestamps import read_timestamp
from stream_app.limits import MAX_CANDIDATES

DEFAULT_SURFACE = "default"

Candidates = TypeVar("Candidates")


class Candidate(msgspec.Struct, gc=False):
    """A candidate with well-formed fields, which msgspec can decode without any Python code."""

    item_id: CleanText
    content_type: CleanText
    score: float | None = None
    metadata: Raw | UnsetType = UNSET


class _NumberedCandidate(Candidate, gc=False):
    """A candidate with an integer id. Such ids are as common as strings, so they get a fast path.

    Only the ids of the items that are shown are converted to text.
    """

    item_id: Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]  # type: ignore[assignment]


class WrittenCandidate(msgspec.Struct, gc=False):
    """A scored item. A null, missing or NaN score ranks last in its type."""

    item_id: Scalar
    content_type: Scalar
    score: OptionalScalar = None
    metadata: Raw | UnsetType = UNSET


class _Event(msgspec.Struct, Generic[Candidates], gc=False):
    request_id: Scalar
    candidates: Candidates
    surface: OptionalScalar = None
    market: OptionalScalar = None
    user_id: OptionalScalar = None
    timestamp: OptionalScalar = None
    slate_size: OptionalScalar = None
    context: Raw | UnsetType = UNSET
    ranker_version: Annotated[Raw, fields.accepts("string", "number", "null")] | UnsetType = UNSET


# Go writes null for an empty slice.
_Written = list[WrittenCandidate] | fields.EmptyObject | None


class CandidatesEvent(_Event[_Written], gc=False):
    """A request's scored candidates. Unknown fields are ignored."""


class Request(NamedTuple):
    """A validated candidates record, with ids as text and canonical surface and market names."""

    request_id: str
    surface: str
    market: str | None
    user_id: str | None
    timestamp: datetime | None
    slate_size: int | None
    context: Raw | UnsetType
    candidates: list[Candidate]
    #: Left undecoded, since only a personalised policy needs it.
    ranker_version: Raw | UnsetType


_clean = RecordDecoder(_Event[list[Candidate]])
_numbered = RecordDecoder(_Event[list[_NumberedCandidate]])
_written = RecordDecoder(CandidatesEvent)
_any_value = RecordDecoder(object)


def read_request(payload: bytes | None) -> Request:
    """Parse a candidates record, or raise InvalidRecord if it must be rejected.

    A content type of only spaces is not detected here. The caller reports it with `blank_type`.
    """
    event: _Event[Any] | None = _clean.decode_clean(payload) or _numbered.decode_clean(payload)
    if event is not None and payload is not None:
        candidates = event.candidates
        _check_count(candidates)
        check_nesting(payload, siblings=len(candidates))
    else:
        event = _written.decode(payload)
        candidates = _read_candidates(event.candidates or [])
    return Request(
        fields.read_id(event.request_id, "request_id"),
        fields.read_optional_name(event.surface, "surface") or DEFAULT_SURFACE,
        fields.read_optional_name(event.market, "market"),
        fields.read_optional_id(event.user_id, "user_id"),
        read_timestamp(event.timestamp),
        _read_slate_size(event.slate_size),
        passed_through(event.context),
        candidates,
        event.ranker_version,
    )


def read_ranker_version(request: Request) -> str | None:
    """Return the request's `ranker_version` as text.

    A value that is no id is named by a digest. To reject it would lose the request only in the
    personalised arms of an A/B test, which would bias the test.
    """
    if request.ranker_version is UNSET:
        return None
    text = bytes(request.ranker_version)
    try:
        return fields.read_optional_id(_any_value.decode_clean(text), "ranker_version")
    except InvalidRecord:
        return f"sha256:{hashlib.sha256(text).hexdigest()[:16]}"


def blank_type(request: Request) -> InvalidRecord:
    """Return the error for a request that is known to have a blank content type.

    The caller sees a blank type in the pools at no extra cost, whereas checking every candidate
    during parsing would slow down every request.
    """
    index = next(i for i, c in enumerate(request.candidates) if not c.content_type.strip())
    return InvalidRecord(Reason.INVALID_FIELD, f"candidates[{index}].content_type is empty")


def _check_count(candidates: list[Any]) -> None:
    if len(candidates) > MAX_CANDIDATES:
        detail = f"candidates has {len(candidates):,} items, over the limit of {MAX_CANDIDATES:,}"
        raise InvalidRecord(Reason.LIMIT_EXCEEDED, detail)


def _read_candidates(written: Any) -> list[Candidate]:
    _check_count(written)
    candidates: list[Candidate] = []
    try:
        for entry in written:
            candidates.append(
                Candidate(
                    fields.read_id(entry.item_id, "item_id"),
                    fields.read_id(entry.content_type, "content_type"),
                    fields.read_optional_number(entry.score, "score"),
                    entry.metadata,
                )
            )
    except InvalidRecord as error:
        raise InvalidRecord(error.reason, f"candidates[{len(candidates)}].{error.detail}") from None
    return candidates


def _read_slate_size(value: Any) -> int | None:
    if value is None or (type(value) is int and 1 <= value <= MAX_POSITIONS):
        return value
    size = fields.read_optional_number(value, "slate_size")
    if size is None:
        return None
    if size > MAX_POSITIONS:
        detail = f"slate_size is {size:g}, over the limit of {MAX_POSITIONS} positions"
        raise InvalidRecord(Reason.LIMIT_EXCEEDED, detail)
    if size < 1 or not size.is_integer():
        raise fields.wrong_value("slate_size", value, f"a whole number from 1 to {MAX_POSITIONS}")
    return int(size)
