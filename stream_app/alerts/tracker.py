"""Tracks the open alerts, and turns what the rules report into notifications."""

import uuid
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from blending.drift.exposure import Cause
from stream_app.events.alerts import Alert, Kind
from stream_app.store.alerts import AlertStore, Table


class AlertKey(NamedTuple):
    """Identifies what an alert is about. At most one alert is open for each key."""

    kind: Kind
    scope: str | None = None
    arm: str | None = None
    content_type: str | None = None
    variant: str | None = None

    @property
    def encoded(self) -> str:
        return msgspec.json.encode(self).decode()

    @property
    def place(self) -> str:
        """The scope and arm as they are written in a summary, such as "home (arm b)"."""
        scope = "the default scope (*)" if self.scope == "*" else str(self.scope)
        return scope if self.arm is None else f"{scope} (arm {self.arm})"

    @property
    def capitalised_type(self) -> str:
        """The content type with a capital first letter, for the start of a summary."""
        name = self.content_type or ""
        return name[:1].upper() + name[1:]


class AlertDetails(msgspec.Struct, frozen=True):
    """The summary and figures that a rule gives when it fires or clears an alert."""

    summary: str
    budget: float | None = None
    observed: float | None = None
    slates: int | None = None
    attainable: float | None = None


class _Open(msgspec.Struct, frozen=True):
    """An open alert. `clear_since` and `ending` are set while it is waiting to resolve."""

    alert_key: AlertKey = msgspec.field(name="subject")
    alert: Alert
    clear_since: float | None = None
    ending: AlertDetails | None = None


class AlertTracker:
    """Keeps the open alerts, and adds to `notifications` when one fires or resolves.

    Rules may call `fire` and `clear` at every evaluation: only a change of state notifies. The
    caller sets `now` before each evaluation, and saves `table` after it.
    """

    def __init__(self, resolve_seconds: float = 0) -> None:
        self.table = Table("open", _Open)
        self.notifications: list[Alert] = []
        self.now = 0.0
        self._resolve_seconds = resolve_seconds

    def fire(self, alert_key: AlertKey, details: AlertDetails, cause: Cause | None = None) -> None:
        """Open an alert, or keep an open one from resolving.

        If the cause has changed, the old alert resolves and a new one fires.
        """
        entry = self.table.get(alert_key.encoded)
        if entry and entry.alert.cause != cause:
            # Receivers route alerts to teams by their cause, so a new cause needs a new alert.
            summary = (
                f"{alert_key.capitalised_type} is off budget on {alert_key.place} for a new cause."
            )
            self._resolve(entry, AlertDetails(summary))
        elif entry:
            if entry.clear_since is not None:
                self.table.put(alert_key.encoded, _Open(alert_key, entry.alert))
            return
        alert = Alert(
            id=uuid.uuid4().hex,
            kind=alert_key.kind,
            status="firing",
            scope=alert_key.scope,
            arm=alert_key.arm,
            content_type=alert_key.content_type,
            cause=cause,
            started_at=self._time(),
            **msgspec.structs.asdict(details),
        )
        self.table.put(alert_key.encoded, _Open(alert_key, alert))
        self.notifications.append(alert)

    def revise(self, alert_key: AlertKey, details: AlertDetails) -> None:
        """Update an open alert's summary and figures, without sending a notification."""
        if entry := self.table.get(alert_key.encoded):
            alert = replace(entry.alert, **msgspec.structs.asdict(details))
            self.table.put(alert_key.encoded, replace(entry, alert=alert))

    def alert_on(self, alert_key: AlertKey) -> Alert | None:
        """Return the open alert for this key, or None if there is none or it has been cleared."""
        entry = self.table.get(alert_key.encoded)
        return entry.alert if entry and entry.ending is None else None

    def clear(self, alert_key: AlertKey, details: AlertDetails) -> None:
        """Mark an alert's problem as gone.

        To prevent flapping, the alert resolves only if it is not fired again for `resolve_seconds`.
        """
        entry = self.table.get(alert_key.encoded)
        if entry and entry.clear_since is None:
            self.table.put(alert_key.encoded, replace(entry, clear_since=self.now, ending=details))

    def resolve_due(self) -> None:
        """Resolve the alerts that have stayed cleared for `resolve_seconds`."""
        for _, entry in self.table:
            if entry.ending and self.now - (entry.clear_since or 0) >= self._resolve_seconds:
                self._resolve(entry, entry.ending)

    def _resolve(self, entry: _Open, ending: AlertDetails) -> None:
        self.table.remove(entry.alert_key.encoded)
        figures = {k: v for k, v in msgspec.structs.asdict(ending).items() if v is not None}
        ended_at = max(self._time(), entry.alert.started_at)
        figures |= {"status": "resolved", "ended_at": ended_at}
        self.notifications.append(
            replace(entry.alert, firing_summary=entry.alert.summary, **figures)
        )

    def is_open(self, alert_key: AlertKey) -> bool:
        return self.table.get(alert_key.encoded) is not None

    def open_keys(self, kind: Kind) -> Iterator[AlertKey]:
        return (entry.alert_key for _, entry in self.table if entry.alert_key.kind == kind)

    def _time(self) -> datetime:
        return datetime.fromtimestamp(round(self.now, 3), UTC)


def firing_alerts(store: AlertStore) -> list[Alert]:
    """Return the open alerts from Redis, oldest first. Blocks, and raises redis.RedisError."""
    table = AlertTracker().table
    store.load([table])
    return sorted((entry.alert for _, entry in table), key=lambda a: (a.started_at, a.summary))
