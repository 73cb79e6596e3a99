"""Notice records that are valid, but are probably not read as their producer means them."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from msgspec import Raw

from stream_app.events.formats.mapping import SHAPES, Record, RecordMapping, is_absent
from stream_app.events.lookalikes import lookalike, printable
from stream_app.plurals import counted

# Past this, a 64-bit float cannot hold every whole number.
_EXACT_FLOATS = 2.0**53
_MAX_NOTES = 40
_ELEMENTS_LOOKED_AT = 5
_WHERE_TO_MAP = "a field mapping (--fields or SLATEBLEND_FIELDS_FILE)"

_WITHOUT = {
    "score": "so they keep their input order",
    "content_type": "so they cannot be budgeted",
    "group": "so max_per_group cannot apply",
    "user_id": "so A/B tests and alerts cannot tell users apart",
    "surface": "so the surface is `default`",
    "market": "so no market's policy applies",
    "slate_size": "so the policy's size applies",
    "timestamp": "so the event's own time is lost",
    "ranker_version": "so all versions share their prices",
    "shown": "so earlier pages' items may be shown again",
    "position": "so they are taken in the order of the list",
    "event_id": "so repeats are told by their item, action and time",
}
_CHECKED = {
    "candidates": (
        *("user_id", "surface", "market", "slate_size"),
        *("timestamp", "ranker_version", "shown"),
    ),
    "impressions": ("user_id", "surface", "market", "timestamp"),
    "engagements": ("event_id", "timestamp"),
}
_CHECKED_IN_ELEMENTS = {"candidates": ("score", "content_type", "group")}


class Misreads:
    """Collects a sentence for each likely mistake in the records that it is shown, once each."""

    def __init__(self) -> None:
        self._said: set[object] = set()
        self._notes: list[str] = []
        self._mapped: Counter[str] = Counter()
        self._found: dict[str, set[str]] = {}

    def take_notes(self) -> list[str]:
        notes, self._notes = self._notes, []
        return notes

    def say(self, subject: object, sentence: str) -> None:
        if subject not in self._said and len(self._said) < _MAX_NOTES:
            self._said.add(subject)
            self._notes.append(sentence)

    def inspect(self, kind: str, record: Record, mapping: RecordMapping | None) -> None:
        """Look at a decoded record. Raises InvalidRecord if the mapping cannot read it."""
        if mapping:
            found: set[str] = set()
            record = mapping.apply(record, found)
            self._mapped[kind] += 1
            self._found.setdefault(kind, set()).update(found)
        # Such a record is rejected, and its dead letter lists the fields.
        if "request_id" not in record:
            return
        elements = record.get(next(iter(SHAPES[kind].lists), ""))
        elements = [e for e in elements if type(e) is dict] if type(elements) is list else []
        for field in _CHECKED.get(kind, ()):
            is_mapped = mapping is not None and field in mapping.sources
            if field not in record and not is_mapped and (path := _elsewhere(field, record)):
                self._misnamed(kind, f"{kind} records", field, path)
        for field in _CHECKED_IN_ELEMENTS.get(kind, ()) if elements else ():
            if all(element.get(field) is None for element in elements):
                for element in elements[:_ELEMENTS_LOOKED_AT]:
                    if path := _elsewhere(field, element) or _only_number(field, element):
                        self._misnamed(kind, "candidates", field, path)
                if path := _parallel_array(field, record, len(elements)):
                    self._misnamed(kind, "candidates", field, path)
        for field, value in _ids(record, elements):
            if type(value) in (float, Raw) and _has_lost_digits(value):
                self.say(
                    (kind, field, float),
                    f"{field} is written as a float ({_as_float(value)!r}) in {kind} records, and "
                    "has probably lost its last digits, which makes different ids equal: write "
                    "ids as strings or whole numbers",
                )

    def check_paths(self, kind: str, mapping: RecordMapping, least_records: int) -> None:
        """Say which of the user's paths have found nothing, after at least so many records."""
        if (count := self._mapped[kind]) < least_records:
            return
        for name, source in mapping.sources.items():
            if source.is_users and name not in self._found[kind]:
                self.say(
                    (kind, name),
                    f"the field mapping finds no {name.removeprefix('candidates.')} at {source} "
                    f"in {counted(count, f'{kind} record')}: check that path",
                )

    def _misnamed(self, kind: str, what: str, field: str, path: str) -> None:
        name = printable(path)
        written = f"'{name}'" if "[" in name else name
        self.say(
            (kind, field, name),
            f"{what} have `{name}` but no `{field}`, {_WITHOUT[field]}: if it means that, write "
            f"`{kind}: {{{field}: {written}}}` in {_WHERE_TO_MAP}",
        )


def _elsewhere(field: str, fields: Record) -> str | None:
    """Return the path of what seems to be the field, looking one level down for a user or score."""
    names = [name for name, value in fields.items() if not is_absent(value)]
    name = lookalike(field, names)
    if name is not None and type(fields[name]) is not dict:
        return name
    if name is not None and "id" in fields[name]:
        return f"{name}.id"
    if field in ("user_id", "score"):
        for parent in names[:50]:
            inner = fields[parent]
            # The producer has put these aside on purpose, to get them back in the impression.
            if type(inner) is dict and parent not in ("context", "metadata"):
                name = field if field in inner else lookalike(field, inner)
                if name is not None:
                    return f"{parent}.{name}"
    return None


def _parallel_array(field: str, record: Record, length: int) -> str | None:
    """Return the path of an array beside the candidates that seems to hold this field of each."""
    arrays = {
        name.removesuffix("s"): name
        for name, value in record.items()
        if type(value) is list and len(value) == length
    }
    name = field if field in arrays else lookalike(field, arrays)
    return None if name is None else f"{arrays[name]}[]"


def _only_number(field: str, element: Record) -> str | None:
    """Return the name of a candidate's one fractional number, which is likely to be its score."""
    if field != "score" or "score" in element:
        return None
    known = SHAPES["candidates"].lists["candidates"]
    names = [n for n, value in element.items() if type(value) in (float, Raw) and n not in known]
    return names[0] if len(names) == 1 else None


def _ids(record: Record, elements: list[Record]) -> Iterator[tuple[str, Any]]:
    for field in ("request_id", "user_id", "item_id", "event_id"):
        yield field, record.get(field)
    for element in elements:
        yield "item_id", element.get("item_id")


def _has_lost_digits(number: float | Raw) -> bool:
    """Return whether a large id has the 17 significant digits, at most, that a float prints."""
    digits = bytes(number) if isinstance(number, Raw) else repr(number).encode()
    significant = digits.lower().partition(b"e")[0].replace(b".", b"").strip(b"-0")
    return abs(_as_float(number)) >= _EXACT_FLOATS and len(significant) <= 17


def _as_float(number: float | Raw) -> float:
    try:
        return float(bytes(number)) if isinstance(number, Raw) else number
    except ValueError:
        return 0.0
