"""Parse and validate a candidates record, which holds one request's scored candidates."""

import hashlib
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from operator import itemgetter
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec
from msgspec import UNSET, Meta, Raw, UnsetType
from msgspec.structs import replace

from blending import native
from blending.names import canonical_name
from blending.slate import MAX_POSITIONS
from stream_app.events import fields
from stream_app.events.dead_letters import InvalidRecord, Reason
from stream_app.events.fields import CleanText, OptionalScalar, Scalar
from stream_app.events.json_text import RecordDecoder, check_nesting, passed_through
from stream_app.events.timestamps import read_timestamp
from stream_app.limits import (
    MAX_CANDIDATES,
    MAX_ID_CHARACTERS,
    MAX_NESTING,
    MAX_RECORD_BYTES,
    MAX_SHOWN,
)

DEFAULT_SURFACE = "default"

Candidates = TypeVar("Candidates")
ShownItems = TypeVar("ShownItems")

_NumberedId = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]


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

    item_id: _NumberedId  # type: ignore[assignment]


class _GroupedCandidate(Candidate, gc=False):
    """A candidate with its group, which is decoded only where a policy has `max_per_group`."""

    group: Annotated[str, Meta(max_length=MAX_ID_CHARACTERS)] | _NumberedId | None = None


class _NumberedGroupedCandidate(_GroupedCandidate, gc=False):
    item_id: _NumberedId  # type: ignore[assignment]


class WrittenCandidate(msgspec.Struct, gc=False):
    """A scored item. A null, missing or NaN score ranks last in its type.

    `group` is its artist, show or seller, for the policy's `max_per_group`.
    """

    item_id: Scalar
    content_type: Scalar
    score: OptionalScalar = None
    metadata: Raw | UnsetType = UNSET
    group: OptionalScalar = None


class _AnyCandidate(WrittenCandidate, gc=False):
    """A candidate that may lack the type that the schema asks for. It is then left out."""

    content_type: OptionalScalar = None


class _CleanShownItem(msgspec.Struct, gc=False):
    item_id: CleanText | _NumberedId
    content_type: CleanText


class ShownItem(msgspec.Struct, gc=False):
    """An item of an earlier page, which is not shown again."""

    item_id: Scalar
    content_type: Scalar


class _Event(msgspec.Struct, Generic[Candidates, ShownItems], gc=False):
    request_id: Scalar
    candidates: Candidates
    surface: OptionalScalar = None
    market: OptionalScalar = None
    user_id: OptionalScalar = None
    timestamp: OptionalScalar = None
    slate_size: OptionalScalar = None
    context: Raw | UnsetType = UNSET
    ranker_version: Annotated[Raw, fields.accepts("string", "number", "null")] | UnsetType = UNSET
    shown: ShownItems | None = None


# Go writes null for an empty slice.
_Written = list[WrittenCandidate] | fields.EmptyObject | None
_WrittenShown = list[ShownItem] | fields.EmptyObject | Literal[""]


class CandidatesEvent(_Event[_Written, _WrittenShown], gc=False):
    """A request's scored candidates. Unknown fields are ignored."""


class _UsualEnvelope(msgspec.Struct, gc=False):
    """The fields around the candidates, in the forms that msgspec can validate by itself."""

    request_id: CleanText | _NumberedId
    surface: CleanText | None = None
    market: CleanText | None = None
    user_id: CleanText | _NumberedId | None = None
    timestamp: str | int | None = None
    slate_size: Annotated[int, Meta(ge=1, le=MAX_POSITIONS)] | None = None
    context: Raw | UnsetType = UNSET
    ranker_version: Raw | UnsetType = UNSET
    shown: list[_CleanShownItem] | None = None


class Request(msgspec.Struct, gc=False):
    """A validated candidates record, with ids as text and canonical surface and market names."""

    request_id: str
    surface: str
    market: str | None
    user_id: str | None
    timestamp: datetime | None
    slate_size: int | None
    context: Raw | UnsetType
    #: A list, or the native core's `Scanned`.
    candidates: Sequence[Candidate]
    #: Left undecoded, since only a personalised policy needs it.
    ranker_version: Raw | UnsetType
    #: The canonical content type and the id of each item of the earlier pages, in order.
    shown: Sequence[tuple[str, str]]
    #: How many candidates were left out because they have no content type.
    untyped_candidates: int
    #: The first invalid `group`. It rejects the record only if its policy has `max_per_group`.
    group_error: InvalidRecord | None


_CleanShown = list[_CleanShownItem]
_PLAIN = (
    RecordDecoder(_Event[list[Candidate], _CleanShown]),
    RecordDecoder(_Event[list[_NumberedCandidate], _CleanShown]),
)
_GROUPED = (
    RecordDecoder(_Event[list[_GroupedCandidate], _CleanShown]),
    RecordDecoder(_Event[list[_NumberedGroupedCandidate], _CleanShown]),
)
_decode_usual = msgspec.json.Decoder(_UsualEnvelope).decode
_written = RecordDecoder(_Event[list[_AnyCandidate] | fields.EmptyObject | None, _WrittenShown])
_any_value = RecordDecoder(object)
_type_name = lru_cache(maxsize=4096)(canonical_name)
_cached_name = lru_cache(maxsize=4096)(fields.read_optional_name)

scanner = native.load("stream_app.events._scanner")
_BUILDERS = _GroupedCandidate, Raw, UNSET, _type_name
_LIMITS = MAX_CANDIDATES, MAX_ID_CHARACTERS, MAX_NESTING


def scan_request(payload: bytes | None, with_groups: bool) -> Request:
    """Do `read_request`, but where the native core can, leave the candidates in the record's bytes.

    Only those that a strategy looks at are then built.
    """
    if scanner and type(payload) is bytes and len(payload) <= MAX_RECORD_BYTES:
        found = scanner.scan(_BUILDERS, _LIMITS, payload, with_groups)
        if found and (request := _with_envelope(*found)):
            return request
    return read_request(payload, with_groups)


def _with_envelope(envelope: bytes, candidates: Sequence[Candidate]) -> Request | None:
    """Return the request of a scanned record, or None if its other fields are not clean."""
    try:
        usual = _decode_usual(envelope)
    except (ValueError, msgspec.DecodeError):
        event = _PLAIN[0].decode_clean(envelope)
        return None if event is None else _request(event, candidates, 0, None)
    return Request(
        str(usual.request_id),
        _cached_name(usual.surface, "surface") or DEFAULT_SURFACE,
        _cached_name(usual.market, "market"),
        None if usual.user_id is None else str(usual.user_id),
        None if usual.timestamp is None else read_timestamp(usual.timestamp),
        usual.slate_size,
        UNSET if usual.context is UNSET else passed_through(usual.context),
        candidates,
        usual.ranker_version,
        _read_shown(usual.shown) if usual.shown else (),
        0,
        None,
    )


def read_request(payload: bytes | None, with_groups: bool = False) -> Request:
    """Parse a candidates record, or raise InvalidRecord if it must be rejected.

    Only `with_groups` is each candidate sure to have a `group`. A content type of only spaces may
    go undetected here. The caller removes such candidates with `without_blank_types`.
    """
    named, numbered = _GROUPED if with_groups else _PLAIN
    event: _Event[Any, Any] | None = named.decode_clean(payload) or numbered.decode_clean(payload)
    untyped, group_error = 0, None
    if event is not None and payload is not None:
        candidates = event.candidates
        _check_count(candidates, "candidates", MAX_CANDIDATES)
        check_nesting(payload, siblings=len(candidates) + len(event.shown or ()))
        if with_groups:
            _unify_groups(candidates)
    else:
        event = _written.decode(payload)
        candidates, group_error = _read_candidates(event.candidates or [], with_groups)
        untyped = len(event.candidates or ()) - len(candidates)
    return _request(event, candidates, untyped, group_error)


def _request(
    event: _Event[Any, Any],
    candidates: Sequence[Candidate],
    untyped: int,
    group_error: InvalidRecord | None,
) -> Request:
    return Request(
        fields.read_id(event.request_id, "request_id"),
        _place(event.surface, "surface") or DEFAULT_SURFACE,
        _place(event.market, "market"),
        fields.read_optional_id(event.user_id, "user_id"),
        read_timestamp(event.timestamp),
        _read_slate_size(event.slate_size),
        passed_through(event.context),
        candidates,
        event.ranker_version,
        _read_shown(event.shown) if event.shown else (),
        untyped,
        group_error,
    )


def _place(value: Any, field: str) -> str | None:
    """Read a surface or a market. There are few of them, so their names are cached."""
    is_cached = type(value) is str and len(value) <= MAX_ID_CHARACTERS
    return (_cached_name if is_cached else fields.read_optional_name)(value, field)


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


def without_blank_types(request: Request) -> Request:
    """Leave out the candidates whose type is only spaces. Raises InvalidRecord if none is left.

    The caller sees a blank type in the pools at no extra cost, whereas checking every candidate
    during parsing would slow down every request.
    """
    typed = [each for each in request.candidates if canonical_name(each.content_type)]
    if not typed:
        raise _no_types()
    untyped = request.untyped_candidates + len(request.candidates) - len(typed)
    return replace(request, candidates=typed, untyped_candidates=untyped)


def _no_types() -> InvalidRecord:
    detail = "candidates[0].content_type is empty or missing, and no other candidate has one"
    return InvalidRecord(Reason.INVALID_FIELD, detail)


def _check_count(items: list[Any], field: str, limit: int) -> None:
    if len(items) > limit:
        detail = f"{field} has {len(items):,} items, over the limit of {limit:,}"
        raise InvalidRecord(Reason.LIMIT_EXCEEDED, detail)


def _read_candidates(
    written: Any, with_groups: bool
) -> tuple[list[Candidate], InvalidRecord | None]:
    """Return the candidates that have a content type, and the error of the first invalid group."""
    _check_count(written, "candidates", MAX_CANDIDATES)
    candidates: list[Candidate] = []
    group_error = None
    for index, entry in enumerate(written):
        if entry.content_type is None or entry.content_type == "":
            continue
        try:
            candidate = _GroupedCandidate(
                fields.read_id(entry.item_id, "item_id"),
                fields.read_id(entry.content_type, "content_type"),
                fields.read_optional_number(entry.score, "score"),
                entry.metadata,
            )
        except InvalidRecord as error:
            raise _located(error, "candidates", index) from None
        if with_groups:
            try:
                candidate.group = fields.read_optional_id(entry.group, "group")
            except InvalidRecord as error:
                group_error = group_error or _located(error, "candidates", index)
        candidates.append(candidate)
    if written and not candidates:
        raise _no_types()
    return candidates, group_error


def _unify_groups(candidates: list[_GroupedCandidate]) -> None:
    """Make 7 and "7" one group, in a record that writes groups both as numbers and as text."""
    if {int, str} <= set(map(type, {candidate.group for candidate in candidates})):
        for candidate in candidates:
            candidate.group = None if candidate.group is None else str(candidate.group)


def _read_shown(written: Any) -> list[tuple[str, str]]:
    _check_count(written, "shown", MAX_SHOWN)
    if type(written[0]) is _CleanShownItem:
        shown = [(_type_name(item.content_type), str(item.item_id)) for item in written]
        if all(map(itemgetter(0), shown)):
            return shown
    shown = []
    try:
        for item in written:
            name = fields.read_name(item.content_type, "content_type")
            shown.append((name, fields.read_id(item.item_id, "item_id")))
    except InvalidRecord as error:
        raise _located(error, "shown", len(shown)) from None
    return shown


def _located(error: InvalidRecord, field: str, index: int) -> InvalidRecord:
    return InvalidRecord(error.reason, f"{field}[{index}].{error.detail}")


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
