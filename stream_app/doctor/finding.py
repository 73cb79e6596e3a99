"""What a check reports."""

from typing import Literal

import msgspec


class Finding(msgspec.Struct, frozen=True):
    """A fault stops slateblend or loses data. A warning is a risk. Both say how to mend it."""

    level: Literal["ok", "warning", "fault"]
    text: str


def ok(text: str) -> Finding:
    return Finding("ok", text)


def warning(what: str, remedy: str) -> Finding:
    return Finding("warning", f"{what}: {remedy}")


def fault(what: object, remedy: str | None = None) -> Finding:
    """A PlainError has its remedy in it."""
    return Finding("fault", f"{what}: {remedy}" if remedy else str(what))
