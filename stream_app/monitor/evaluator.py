"""Shows the rules what has been counted, and commits what they make of it."""

from collections.abc import Callable, Sequence

import redis
import structlog

from stream_app.alerts.rules.budget_drift import BudgetDrift
from stream_app.alerts.rules.dead_letters import DeadLetters
from stream_app.alerts.rules.engagement_drop import EngagementDrop
from stream_app.alerts.rules.no_traffic import NoTraffic
from stream_app.alerts.rules.policies import InvalidPolicy, NoPolicy
from stream_app.alerts.rules.rule import Moment, Rule
from stream_app.alerts.tracker import Book
from stream_app.config.settings import Settings
from stream_app.events.alerts import Alert, Kind
from stream_app.monitor.hold import Steering
from stream_app.store.alerts import AlertStore, Checkpoint
from stream_app.store.client.connection import Keyspace
from stream_app.store.policies.watcher import PolicyWatcher
from stream_app.store.tallies.evidence import Slates
from stream_app.store.tallies.reader import TallyReader
from stream_app.store.tallies.writer import TallyWriter

Partitions = Callable[[], Sequence[tuple[str, int]]]

log = structlog.get_logger()


class Judge:
    def __init__(
        self,
        keyspace: Keyspace,
        settings: Settings,
        policies: PolicyWatcher,
        partitions: Partitions,
        receivers: Sequence[str],
    ) -> None:
        self._store = AlertStore(keyspace)
        self._tallies = TallyWriter(keyspace, settings)
        self._window = settings.join_window_seconds
        self._policies, self._partitions, self._receivers = policies, partitions, receivers
        self._book = Book(settings.resolve_seconds)
        steering = self._steering = Steering(settings.hold_lapse_seconds)
        self._rules: list[Rule] = [
            steering,
            BudgetDrift(steering.holdings),
            EngagementDrop(settings, TallyReader(keyspace)),
            NoTraffic(settings.no_traffic_seconds),
            InvalidPolicy(),
            NoPolicy(),
            DeadLetters(settings),
        ]
        self._tables = [self._book.table, *(table for rule in self._rules for table in rule.tables)]
        # What the tables in memory are a copy of, if anything.
        self._loaded: Checkpoint | None = None
        self._loaded_at = 0.0
        self.is_behind = False
        #: Those that the latest review has judged for good: no other worker will see them.
        self.judged: list[Slates] = []

    def open_alerts(self, kind: Kind) -> int:
        return sum(1 for _ in self._book.subjects(kind))

    def review(self) -> list[Alert]:
        """Returns the notices that it has queued. Blocks, and raises redis.RedisError."""
        self.judged = []
        # Stale policies could end an alert that the worker before this one has just raised.
        if not self._policies.is_current():
            return []
        now = self._book.now = self._tallies.now()
        checkpoint, loaded, self._loaded = self._store.checkpoint(), self._loaded, None
        if checkpoint != loaded:
            self._store.load(self._tables)
            self._loaded_at = now
            self._steering.forget()
        # Read before the evidence, so that the evidence covers at least this much.
        counted_until = self._tallies.counted_until(self._partitions())
        # An engagement's impression may be in the backlog. But waits end even if that never clears.
        out_of_patience = now - self._window if now - self._loaded_at > self._window else 0
        self._tallies.sweep(overdue_before=max(counted_until, out_of_patience))
        evidence = self._tallies.read_evidence(checkpoint.cursor)
        self.is_behind = evidence.partial

        policies, faults = self._policies.current, self._policies.faults
        moment = Moment(now, 0 if evidence.partial else counted_until, evidence, policies, faults)
        notices = self._book.notices = []
        for rule in self._rules:
            try:
                rule.review(moment, self._book)
            except redis.RedisError:
                raise
            except Exception:
                # The same evidence would crash every worker in turn, and stop their blending too.
                log.exception("A defect in an alert rule; it skips some evidence.")
        self._book.resolve_due()

        if evidence.cursor == checkpoint.cursor and not any(t.changed for t in self._tables):
            self._loaded = checkpoint
            return []
        self._loaded = self._store.commit(
            checkpoint, evidence.cursor, self._tables, notices, self._receivers
        )
        if self._loaded is None:
            return []
        self.judged = evidence.slates
        for table in self._tables:
            table.changed.clear()
        for alert in notices:
            (log.warning if alert.status == "firing" else log.info)(
                f"Alert {alert.status}.", kind=alert.kind, id=alert.id, summary=alert.summary
            )
        return notices
