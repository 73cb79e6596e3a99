"""Notice a page rule that never acts, as when groups have another name or a slot is misspelt."""

from collections.abc import Iterator
from typing import Any

import msgspec

from stream_app.events.lookalikes import printable
from stream_app.plurals import counted
from stream_app.policy.scopes import EVERYWHERE

_MAX_RULES = 2000


class LoggedPolicy(msgspec.Struct, gc=False):
    """The part of an impression's `policy` that says which rules could act."""

    scope: str | None
    max_per_group: int | None = None
    slots: dict[int, Any] = {}


class LoggedEffects(msgspec.Struct, gc=False):
    """The part of an impression's `page_rules` that says which rules did act."""

    removed_by_group: dict[str, int] = {}
    filled_slots: list[int] = []


class IdleRules:
    """Counts the requests of each rule, until it first acts."""

    def __init__(self) -> None:
        #: By scope, and a slot's position and value, or None and "" for the cap. 0 once it acted.
        self._idle: dict[tuple[str | None, int | None, str], int] = {}

    def observe(self, policy: LoggedPolicy, effects: LoggedEffects, slate_size: int) -> None:
        if policy.max_per_group:
            self._count((policy.scope, None, ""), bool(effects.removed_by_group))
        for position, pin in policy.slots.items():
            if position < slate_size:
                value = pin if isinstance(pin, str) else " ".join(pin.values())
                self._count((policy.scope, position, value), position in effects.filled_slots)

    def _count(self, rule: tuple[str | None, int | None, str], has_acted: bool) -> None:
        if (requests := self._idle.get(rule)) or (
            requests is None and len(self._idle) < _MAX_RULES
        ):
            self._idle[rule] = 0 if has_acted else (requests or 0) + 1

    def findings(self, least_requests: int) -> Iterator[tuple[object, str]]:
        """Yield each rule that has not acted in that many requests or more, with a sentence."""
        for rule, requests in dict(self._idle).items():
            if requests < least_requests:
                continue
            scope, position, value = rule
            place = "" if scope in (None, EVERYWHERE) else f" of {scope}"
            seen = counted(requests, "request")
            if position is None:
                what = f"max_per_group{place} left out no candidate in {seen}"
                yield rule, f"{what}: do the candidates have a `group`?"
            else:
                what = f"slot {position}{place} was never filled in {seen}"
                yield rule, f"{what}: is {printable(value)} a candidate's type or id?"
