"""What a check reports."""

from typing import Literal

import msgspec


class CheckResult(msgspec.Struct, frozen=True):
    """The result of one check, with the fix for any problem in its text.

    A "fault" stops slateblend or loses data. A "warning" is a risk.
    """

    level: Literal["ok", "warning", "fault"]
    text: str


def ok(text: str) -> CheckResult:
    return CheckResult("ok", text)


def warning(what: str, remedy: str) -> CheckResult:
    return CheckResult("warning", f"{what}: {remedy}")


def fault(what: object, remedy: str | None = None) -> CheckResult:
    """Return a fault. Omit `remedy` for a UserError, whose message already includes one."""
    return CheckResult("fault", f"{what}: {remedy}" if remedy else str(what))
