"""Parse timestamps in the formats that producers write, and convert them to UTC."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from email.utils import parsedate_to_datetime
from functools import lru_cache
from typing import Any

from stream_app.events.fields import is_avro_union, union_value, wrong_value

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_NUMERIC = re.compile(r"-?\d+(?:\.\d+)?(?:E\+?\d\d?)?")
_COMPACT = re.compile(r"(20\d\d)([01]\d)([0-3]\d)(?:([0-2]\d)([0-5]\d)([0-5]\d)?)?")
_MONTH_BY_NAME = re.compile(r" [A-Z]{3} ")
_DOTNET = re.compile(r"/DATE\((-?\d+)(?:[+-]\d{4})?\)/")
# Matches Java's "[Europe/Berlin]" and Go's "CET m=+0.01", which are redundant after an offset.
_ZONE_AFTER_OFFSET = re.compile(r"(Z|[+-]\d\d:?\d\d)(?:\[.*\]| [A-Z+-]\w+(?: M=\S+)?)$")
_SPACE_BEFORE_OFFSET = re.compile(r" (?=[+-]\d[\d:]*$)")
_UTC_BY_NAME = re.compile(r" ?(?:UTC|GMT)$")
_LEAP_SECOND = re.compile(r"(?<=:59):60")
_LONGEST = 80


def read_timestamp(value: Any, field: str = "timestamp") -> datetime | None:
    """Return the timestamp in UTC, or None for a value that means "not set", such as null or 0.

    A time without a zone is taken to be in UTC. Raises InvalidRecord if the value is not a time.
    """
    try:
        if type(value) is str:
            return _from_text(value)
        if type(value) is int or type(value) is Decimal:
            return _from_epoch(value)
    except (ValueError, ArithmeticError):
        pass
    if value is None:
        return None
    if is_avro_union(value):
        return read_timestamp(union_value(value), field)
    wanted = "RFC 3339, as in 2026-03-01T12:00:00Z, or seconds or milliseconds since 1970"
    raise wrong_value(field, value, wanted)


# Neighbouring records mostly have the same time.
@lru_cache(maxsize=16)
def from_milliseconds(milliseconds: int | None) -> datetime | None:
    """Return the time for milliseconds since 1970, or None if they are missing or out of range.

    Producers may omit a Kafka record's timestamp, or put any number in it.
    """
    if milliseconds is None or not 0 <= milliseconds < 253_402_300_800_000:
        return None
    return _EPOCH + _MILLISECOND * milliseconds


def from_seconds(seconds: float) -> datetime:
    """Return the time for seconds since 1970, to the millisecond."""
    return _EPOCH + timedelta(milliseconds=round(seconds * 1000))


def _from_epoch(number: int | Decimal) -> datetime | None:
    """Return the time for a number since 1970, whose unit is inferred from its magnitude.

    The units do not overlap in practice: 1e11 seconds is the year 5138, and 1e11 milliseconds is
    1973.
    """
    if not number:
        return None
    # Digits such as 20260301 are a date. As a time since 1970, they would fall in the 1970s or
    # after 2500.
    if compact := _COMPACT.fullmatch(str(number)):
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups())
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    for below, microseconds in ((10**11, 10**6), (10**14, 10**3), (10**17, 1)):
        if -below < number < below:
            return _EPOCH + timedelta(microseconds=int(number * microseconds))
    return _EPOCH + timedelta(microseconds=int(number // 1000))


def _from_text(text: str) -> datetime | None:
    if len(text) > _LONGEST:
        raise ValueError
    # Only the extended form may skip the tests below: fromisoformat reads "1772031200" as a date.
    if text[4:5] == "-":
        try:
            return _in_utc(datetime.fromisoformat(text))
        except ValueError:
            pass
    text = text.strip().upper()
    if not text:
        return None
    if _NUMERIC.fullmatch(text):
        return _from_epoch(Decimal(text))
    if dotnet := _DOTNET.fullmatch(text):
        return from_milliseconds(int(dotnet[1]))
    if _MONTH_BY_NAME.search(text[:16]):
        moment = parsedate_to_datetime(text)
        if moment.tzinfo is None and not text.endswith("-0000"):
            raise ValueError
        return _in_utc(moment)
    text = _UTC_BY_NAME.sub("Z", _ZONE_AFTER_OFFSET.sub(r"\1", text))
    text = _LEAP_SECOND.sub(":59", _SPACE_BEFORE_OFFSET.sub("", text))
    return _in_utc(datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text)))


def _in_utc(moment: datetime) -> datetime | None:
    # Go and .NET write the year 1 for a time that was never set.
    if moment.year == 1:
        return None
    return moment.replace(tzinfo=UTC) if moment.tzinfo is None else moment.astimezone(UTC)
