"""Read which candidates each request's user chose, and match them to the requests."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec

from stream_app.comparison.traffic import Occurrences, PooledRequest, Traffic
from stream_app.events import fields
from stream_app.events.dead_letters import InvalidRecord
from stream_app.events.json_text import RecordDecoder
from stream_app.files.records import FileRecord


class _OutcomeRecord(msgspec.Struct, gc=False):
    request_id: Any
    chosen: Any


class _Choice(NamedTuple):
    """A chosen item. Without a content type, it matches every candidate with that id."""

    item_id: str
    content_type: str | None


class Place(NamedTuple):
    """Where a candidate is in its request's pools."""

    content_type: str
    rank: int


@dataclass
class Outcomes:
    """The chosen candidates of each request that has an outcome, and what did not match."""

    chosen: dict[str, set[Place]] = field(default_factory=dict)
    invalid: Occurrences = field(default_factory=Occurrences)
    repeated: Occurrences = field(default_factory=Occurrences)
    unknown_requests: Occurrences = field(default_factory=Occurrences)
    unknown_items: Occurrences = field(default_factory=Occurrences)
    #: Chosen ids that candidates of several types share.
    ambiguous_items: Occurrences = field(default_factory=Occurrences)


_decoder = RecordDecoder(_OutcomeRecord)


def read_outcomes(records: Iterable[FileRecord], traffic: Traffic) -> Outcomes:
    """Return the outcomes of the traffic's requests. Several records of one request are merged."""
    outcomes = Outcomes()
    for line, payload in records:
        try:
            record = _decoder.decode(payload)
            request_id = fields.read_id(record.request_id, "request_id")
            choices = _read_choices(record.chosen)
        except InvalidRecord as error:
            outcomes.invalid.add(f"line {line}: {error.detail}")
            continue
        if (request := traffic.requests.get(request_id)) is None:
            outcomes.unknown_requests.add(f"line {line}: {request_id!r}")
            continue
        if request_id in outcomes.chosen:
            outcomes.repeated.add(f"line {line}: {request_id!r}")
        chosen = outcomes.chosen.setdefault(request_id, set())
        for choice, places in _places_of(choices, request).items():
            chosen.update(places)
            if len(places) != 1:
                fault = outcomes.ambiguous_items if places else outcomes.unknown_items
                fault.add(f"line {line}: {choice.item_id!r}")
    return outcomes


def _read_choices(written: Any) -> list[_Choice]:
    # Go writes null for an empty list, and Lua {}. R and XML converters unwrap a list of one.
    if written in (None, {}, ""):
        return []
    if not isinstance(written, list):
        return [_read_choice(written, "chosen")]
    return [_read_choice(entry, f"chosen[{index}]") for index, entry in enumerate(written)]


def _read_choice(written: Any, path: str) -> _Choice:
    if not isinstance(written, dict):
        return _Choice(fields.read_id(written, path), None)
    return _Choice(
        fields.read_id(written.get("item_id"), f"{path}.item_id"),
        fields.read_optional_name(written.get("content_type"), f"{path}.content_type"),
    )


def _places_of(choices: list[_Choice], request: PooledRequest) -> dict[_Choice, list[Place]]:
    """Return the candidates that each distinct choice matches."""
    by_id: dict[str, list[Place]] = {choice.item_id: [] for choice in choices}
    for name, pool in request.pools.by_type.items() if choices else ():
        for rank, candidate in enumerate(pool):
            if (places := by_id.get(str(candidate.item_id))) is not None:
                places.append(Place(name, rank))
    return {
        choice: [p for p in by_id[choice.item_id] if choice.content_type in (None, p.content_type)]
        for choice in choices
    }
