"""What a check reports."""

from typing import Literal

import msgspec


class CheckResult(msgspec.Struct, frozen=True):
    """A fault stops slateblend or loses data. A warning is a risk. Both say how to mend it."""

    level: Literal["ok", "warning", "fault"]
    text: str


def ok(text: str) -> CheckResult:
    return CheckResult("ok", text)


def warning(what: str, remedy: str) -> CheckResult:
    return CheckResult("warning", f"{what}: {remedy}")


def fault(what: object, remedy: str | None = None) -> CheckResult:
    """A UserError has its remedy in it."""
    return CheckResult("fault", f"{what}: {remedy}" if remedy else str(what))
