"""Decode a record's bytes into a struct, allowing for the quirks of common JSON writers."""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import Generic, TypeVar, cast

import msgspec
import numpy as np
from msgspec import UNSET, Raw, UnsetType

from stream_app.encoding import sniff_encoding
from stream_app.events.dead_letters import InvalidRecord, Reason
from stream_app.events.envelopes import console_value, unwrap
from stream_app.events.lookalikes import listed, lookalike, printable
from stream_app.limits import MAX_NESTING, MAX_RECORD_BYTES

T = TypeVar("T")

_CONFLUENT_HEADER_BYTES = 5
# A dump of a Connect envelope of a change event has three.
MAX_ENVELOPES = 3
# Matches everything up to the next NaN or Infinity outside a string, as Python, C, Perl and Gson
# spell them.
_NON_FINITE = re.compile(
    rb'((?:[^"NnIi+-]++|"(?:[^"\\]++|\\.)*+"|null|[+-](?![NnIi]))*+)'
    rb"(?:([+-]?)(?i:(nan)|inf(?:inity)?)|(.*))",
    re.DOTALL,
)
_HALF_SURROGATE = re.compile(
    rb"((?:[^\\]++|\\[^u]|\\u(?!d[89a-f])|\\ud[89ab]..\\ud[c-f]..)*+)(?:(\\ud[89a-f]..)|.*)",
    re.DOTALL | re.IGNORECASE,
)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_STEP = np.zeros(256, np.int8)
_DEPTH_STEP[list(b"[{")], _DEPTH_STEP[list(b"]}")] = 1, -1
_FAULT_AT = re.compile(r"(.*?)(?: - at `\$\.?(.*)`)?", re.DOTALL)
_MISSING = re.compile(r"Object missing required field `(.*)`")
_PATH_STEP = re.compile(r"(\w+)|\[(\d+)\]")

on_one_line = cast("Callable[[Raw | bytes], bytes]", partial(msgspec.json.format, indent=-1))
_split_object = msgspec.json.Decoder(dict[str, Raw]).decode
_split_array = msgspec.json.Decoder(list[Raw]).decode


def _exact_number(text: str) -> Decimal:
    """Parse a JSON float as a Decimal, so that an id written as a float keeps every digit."""
    try:
        return Decimal(text)
    except InvalidOperation:
        return Decimal(float(text))


class RecordDecoder(Generic[T]):
    """Decodes records into one type, with a fast path for clean JSON and a lenient fallback."""

    def __init__(
        self,
        shape: type[T],
        *,
        strict: bool = True,
        read_float: Callable[[str], object] = _exact_number,
    ) -> None:
        """Create a decoder for the type `shape`.

        If `strict` is false, "7" and 7.0 are accepted as integers, as data warehouses export them.
        """
        self._decode = msgspec.json.Decoder(shape, strict=strict, float_hook=read_float).decode
        self._reads_records = shape not in (Raw, object)

    def decode_clean(self, payload: bytes | None) -> T | None:
        """Decode standard JSON of exactly the right shape, and return None for anything else.

        This is the fast path. The caller must still call `check_nesting`, which is cheaper once the
        number of objects is known.
        """
        if payload is None or not _is_utf8_record(payload):
            return None
        try:
            return self._decode(payload)
        except (ValueError, RecursionError, msgspec.DecodeError):
            return None

    def decode(self, payload: bytes | None) -> T:
        """Decode a record leniently, or raise InvalidRecord if it must be rejected.

        Other Unicode encodings, Confluent's header, NaN and Infinity are all accepted. So is a
        record inside the wrapping of Kafka Connect or a console tool.
        """
        text = _unwrap(payload)
        if self._reads_records:
            text = console_value(text) or text
        return self._decode_text(text, MAX_ENVELOPES)

    def _decode_text(self, text: bytes, envelopes: int) -> T:
        check_nesting(text)
        try:
            try:
                return self._decode(text)
            except msgspec.ValidationError:
                raise
            except msgspec.DecodeError:
                return self._decode(_standardise(text))
        except msgspec.ValidationError as error:
            text = _standardise(text)
            if envelopes and (inner := unwrap(text)):
                return self._decode_text(inner, envelopes - 1)
            raise _wrong_shape(str(error), text) from None
        except msgspec.DecodeError as error:
            raise _not_json(str(error).removeprefix("JSON is malformed: ")) from None


_any_json = RecordDecoder(Raw)


def _is_utf8_record(payload: bytes) -> bool:
    """Return whether the bytes are UTF-8, and within the limit of a record's size."""
    try:
        return len(payload) <= MAX_RECORD_BYTES and bool(payload.isascii() or payload.decode())
    except UnicodeDecodeError:
        return False


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_RECORD_BYTES:
        limit = f"{MAX_RECORD_BYTES >> 20} MiB ({MAX_RECORD_BYTES:,} bytes)"
        raise InvalidRecord(
            Reason.LIMIT_EXCEEDED, f"the record's size is over the limit of {limit}"
        )


def check_nesting(text: bytes, siblings: int = 0) -> None:
    """Raise InvalidRecord if the JSON is nested more than MAX_NESTING levels deep.

    `siblings` is the number of objects known to be in one array. Together they add only one level,
    which often lets the check skip the full scan.
    """
    # `replace` finds bytes with memchr, which makes it quicker at counting than `count` is.
    openers = 2 * len(text) - len(text.replace(b"{", b"")) - len(text.replace(b"[", b""))
    if openers - siblings < MAX_NESTING:
        return
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(text.translate(None, _NOT_STRUCTURE), np.uint8)
    in_string = np.logical_xor.accumulate(marks == ord('"'))
    if np.cumsum(_DEPTH_STEP[marks[~in_string]], dtype=np.int32).max(initial=0) > MAX_NESTING:
        detail = f"the record's nesting is over the limit of {MAX_NESTING} levels"
        raise InvalidRecord(Reason.LIMIT_EXCEEDED, detail)


def passed_through(value: Raw | UnsetType) -> Raw | UnsetType:
    """Return a producer's JSON on one line with its values unchanged, or UNSET if it is null."""
    if value is UNSET:
        return UNSET
    compact = on_one_line(value)
    return UNSET if compact == b"null" else Raw(compact)


def standard_json(payload: bytes) -> bytes:
    """Return the record as strict JSON on one line, unchanged if possible.

    Raises InvalidRecord if it is not JSON or is over a limit.
    """
    text = _unwrap(payload).strip()
    if _any_json.decode_clean(text) is None:
        text = bytes(_any_json.decode(text))
    return msgspec.json.format(text, indent=-1) if b"\n" in text or b"\r" in text else text


def without_envelopes(text: bytes) -> bytes:
    """Return a record of standard JSON from inside its envelopes, if it has any."""
    for _ in range(MAX_ENVELOPES):
        if (inner := unwrap(text)) is None:
            break
        text = standard_json(inner)
    return text


def _unwrap(payload: bytes | None) -> bytes:
    """Return the record as UTF-8, without a byte-order mark, Confluent header or trailing NULs."""
    if payload is None:
        raise _not_json("it has no value (a tombstone)")
    check_size(payload)
    framed = payload[:1] == b"\0" and sniff_encoding(payload) == "utf-8-sig"
    if framed:
        payload = payload[_CONFLUENT_HEADER_BYTES:]
        if not payload.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
            raise _not_json(
                "it is binary, perhaps Avro or Protobuf in Confluent's framing, which a worker "
                "reads from a topic if SLATEBLEND_SCHEMA_REGISTRY_URL is set"
            )
    encoding = sniff_encoding(payload)
    try:
        text = payload.decode(encoding).encode().rstrip(b"\0")
    except UnicodeDecodeError as error:
        name = encoding.upper().removesuffix("-SIG")
        raise _not_json(f"byte {error.start} is not {name}; write the text as UTF-8") from None
    if not text.strip():
        raise _not_json("it is empty")
    return text


def _standardise(text: bytes) -> bytes:
    """Return the text as standard JSON, with NaN as null and Infinity as a string.

    A lone surrogate, which JavaScript leaves when it cuts an emoji in half, becomes U+FFFD.
    """

    def number(match: re.Match[bytes]) -> bytes:
        if match[4] is not None:
            return match[0]
        return match[1] + (b"null" if match[3] else b'"%bInfinity"' % match[2].lstrip(b"+"))

    def surrogate(match: re.Match[bytes]) -> bytes:
        return match[1] + rb"\ufffd" if match[2] else match[0]

    return _HALF_SURROGATE.sub(surrogate, _NON_FINITE.sub(number, text))


def _not_json(fault: str) -> InvalidRecord:
    return InvalidRecord(
        Reason.INVALID_JSON, f"the record is not JSON: {fault[:1].lower()}{fault[1:]}"
    )


def _wrong_shape(message: str, text: bytes) -> InvalidRecord:
    """Reword msgspec's "Expected `object`, got `int` - at `$.candidates[0]`"."""
    parts = _FAULT_AT.fullmatch(message)
    fault, path = parts.groups() if parts else (message, None)
    if missing := _MISSING.fullmatch(fault):
        field = missing[1]
        detail = f"{path + '.' if path else ''}{field} is missing{_seen_instead(field, path, text)}"
        return InvalidRecord(Reason.INVALID_FIELD, detail)
    fault = fault.replace("`", "").replace("object | array | null", "array")
    fault = fault.replace("object of length <= 0", "array, got object")
    if not path:
        hint = "; was it encoded twice?" if text.lstrip().startswith(b'"{') else ""
        return InvalidRecord(
            Reason.INVALID_JSON, f"the record is not a JSON object: {fault.lower()}{hint}"
        )
    return InvalidRecord(Reason.INVALID_FIELD, f"{path}: {fault.lower()}")


def _seen_instead(field: str, path: str | None, text: bytes) -> str:
    """Return a remark that lists the fields of the object at `path`, which lacks `field`."""
    names: dict[str, Raw] = {}
    with suppress(msgspec.DecodeError, LookupError, ValueError):
        inner = Raw(text)
        for name, index in _PATH_STEP.findall(path or ""):
            inner = _split_object(inner)[name] if name else _split_array(inner)[int(index)]
        names = _split_object(inner)
    if not names:
        return ""
    likely = lookalike(field, names)
    others = listed(name for name in names if name != likely)
    seen = f"{printable(likely)}, and also {others}" if likely and len(names) > 1 else listed(names)
    owner = "it" if path else "the record"
    return f" ({owner} has {seen}; a field mapping can read other names)"
