"""The open alerts. Rules say what they see; the book decides what is news."""

import uuid
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from blending.drift.exposure import Cause
from stream_app.events.alerts import Alert, Kind
from stream_app.store.alerts import AlertStore, Table


class Subject(NamedTuple):
    """At most one alert is open for each."""

    kind: Kind
    scope: str | None = None
    arm: str | None = None
    content_type: str | None = None
    variant: str | None = None

    @property
    def key(self) -> str:
        return msgspec.json.encode(self).decode()

    @property
    def place(self) -> str:
        """The scope and arm, for a sentence."""
        scope = "the default scope (*)" if self.scope == "*" else str(self.scope)
        return scope if self.arm is None else f"{scope} (arm {self.arm})"

    @property
    def type_name(self) -> str:
        """For the start of a sentence."""
        name = self.content_type or ""
        return name[:1].upper() + name[1:]


class Finding(msgspec.Struct, frozen=True):
    summary: str
    budget: float | None = None
    observed: float | None = None
    slates: int | None = None
    attainable: float | None = None


class _Open(msgspec.Struct, frozen=True):
    subject: Subject
    alert: Alert
    clear_since: float | None = None
    ending: Finding | None = None


class Book:
    def __init__(self, resolve_seconds: float = 0) -> None:
        self.table = Table("open", _Open)
        self.notices: list[Alert] = []
        self.now = 0.0
        self._resolve_seconds = resolve_seconds

    def fire(self, subject: Subject, finding: Finding, cause: Cause | None = None) -> None:
        entry = self.table.get(subject.key)
        if entry and entry.alert.cause != cause:
            # The cause says whose alert it is, and receivers route by it.
            summary = f"{subject.type_name} is off budget on {subject.place} for a new cause."
            self._resolve(entry, Finding(summary))
        elif entry:
            if entry.clear_since is not None:
                self.table.put(subject.key, _Open(subject, entry.alert))
            return
        alert = Alert(
            id=uuid.uuid4().hex,
            kind=subject.kind,
            status="firing",
            scope=subject.scope,
            arm=subject.arm,
            content_type=subject.content_type,
            cause=cause,
            started_at=self._time(),
            **msgspec.structs.asdict(finding),
        )
        self.table.put(subject.key, _Open(subject, alert))
        self.notices.append(alert)

    def revise(self, subject: Subject, finding: Finding) -> None:
        """An open alert gets new figures. Nobody is told again."""
        if entry := self.table.get(subject.key):
            alert = replace(entry.alert, **msgspec.structs.asdict(finding))
            self.table.put(subject.key, replace(entry, alert=alert))

    def alert_on(self, subject: Subject) -> Alert | None:
        """None also for one that is about to resolve."""
        entry = self.table.get(subject.key)
        return entry.alert if entry and entry.ending is None else None

    def clear(self, subject: Subject, finding: Finding) -> None:
        """The alert resolves if it is not fired again for a while, which is what stops flapping."""
        entry = self.table.get(subject.key)
        if entry and entry.clear_since is None:
            self.table.put(subject.key, replace(entry, clear_since=self.now, ending=finding))

    def resolve_due(self) -> None:
        for _, entry in self.table:
            if entry.ending and self.now - (entry.clear_since or 0) >= self._resolve_seconds:
                self._resolve(entry, entry.ending)

    def _resolve(self, entry: _Open, ending: Finding) -> None:
        self.table.remove(entry.subject.key)
        figures = {k: v for k, v in msgspec.structs.asdict(ending).items() if v is not None}
        ended_at = max(self._time(), entry.alert.started_at)
        figures |= {"status": "resolved", "ended_at": ended_at}
        self.notices.append(replace(entry.alert, firing_summary=entry.alert.summary, **figures))

    def is_open(self, subject: Subject) -> bool:
        return self.table.get(subject.key) is not None

    def subjects(self, kind: Kind) -> Iterator[Subject]:
        return (entry.subject for _, entry in self.table if entry.subject.kind == kind)

    def _time(self) -> datetime:
        return datetime.fromtimestamp(round(self.now, 3), UTC)


def firing_alerts(store: AlertStore) -> list[Alert]:
    """Oldest first."""
    table = Book().table
    store.load([table])
    return sorted((entry.alert for _, entry in table), key=lambda a: (a.started_at, a.summary))
