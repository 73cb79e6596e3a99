"""Parses and formats durations, such as `15m` and "2 hours"."""

import re

from stream_app.errors import UserError

_UNITS = {"week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1}
_PART = re.compile(r"\s*(\d{1,9}(?:\.\d+)?)\s*([a-z]+)")
_SHORT = {"hr": "hour", "hrs": "hour", "mins": "minute", "secs": "second"}


def parse_duration(text: str) -> float:
    """Return the seconds in a duration such as `90s`, `1h30m` or `2 days`. Raises UserError."""
    typed = text.strip().lower()
    parts = _PART.findall(typed)
    sizes = [
        next(
            (
                size
                for name, size in _UNITS.items()
                if f"{name}s".startswith(_SHORT.get(unit, unit))
            ),
            0,
        )
        for _, unit in parts
    ]
    if not parts or not all(sizes) or _PART.sub("", typed):
        raise UserError(
            f"{text!r} is not a span of time: write a number and a unit, as in 15m, 1h or 7d"
        )
    return sum(float(number) * size for (number, _), size in zip(parts, sizes, strict=True))


def describe_duration(seconds: float) -> str:
    """Return the duration rounded to the largest unit that fits twice, as in "90 minutes"."""
    name, size = next(((n, s) for n, s in _UNITS.items() if seconds >= 2 * s), ("second", 1))
    count = round(seconds / size)
    return f"{count} {name}{'' if count == 1 else 's'}"
