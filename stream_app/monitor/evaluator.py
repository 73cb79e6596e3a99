"""Runs the alert rules on newly counted records, and commits their results to Redis."""

from collections.abc import Callable, Sequence

import redis
import structlog

from stream_app.alerts.rules.budget_drift import BudgetDriftRule
from stream_app.alerts.rules.dead_letters import DeadLettersRule
from stream_app.alerts.rules.engagement_drop import EngagementDropRule
from stream_app.alerts.rules.no_traffic import NoTrafficRule
from stream_app.alerts.rules.policies import InvalidPolicyRule, NoPolicyRule
from stream_app.alerts.rules.rule import Rule, RuleContext
from stream_app.alerts.tracker import AlertTracker
from stream_app.config.settings import Settings
from stream_app.events.alerts import Alert, Kind
from stream_app.monitor.hold import HoldUpdater
from stream_app.monitor.prices import PriceUpdater
from stream_app.store.alerts import AlertStore, Checkpoint
from stream_app.store.client.connection import Keyspace
from stream_app.store.policies.watcher import PolicyWatcher
from stream_app.store.tallies.evidence import SlateCounts, read_evidence
from stream_app.store.tallies.reader import TallyReader
from stream_app.store.tallies.writer import TallyWriter

Partitions = Callable[[], Sequence[tuple[str, int]]]

log = structlog.get_logger()


class RuleEvaluator:
    """Runs every alert rule and the two controllers, and saves their state in one transaction."""

    def __init__(
        self,
        keyspace: Keyspace,
        settings: Settings,
        policies: PolicyWatcher,
        partitions: Partitions,
        receivers: Sequence[str],
    ) -> None:
        self._keyspace, self._store = keyspace, AlertStore(keyspace)
        self._tallies = TallyWriter(keyspace, settings)
        self._window = settings.join_window_seconds
        self._policies, self._partitions, self._receivers = policies, partitions, receivers
        self._tracker = AlertTracker(settings.resolve_seconds)
        hold_updater = self._hold_updater = HoldUpdater(settings.hold_lapse_seconds)
        self.price_updater = PriceUpdater(keyspace, settings.hold_lapse_seconds)
        self._rules: list[Rule] = [
            hold_updater,
            self.price_updater,
            BudgetDriftRule(hold_updater.hold_states),
            EngagementDropRule(settings, TallyReader(keyspace)),
            NoTrafficRule(settings.no_traffic_seconds),
            InvalidPolicyRule(),
            NoPolicyRule(),
            DeadLettersRule(settings),
        ]
        self._tables = [
            self._tracker.table,
            *(table for rule in self._rules for table in rule.tables),
        ]
        # The checkpoint that the tables in memory match, or None if they must be reloaded.
        self._loaded: Checkpoint | None = None
        self._loaded_at = 0.0
        self.is_behind = False
        #: The slates whose evaluation the latest call committed. No other worker will see them.
        self.evaluated: list[SlateCounts] = []

    def open_alerts(self, kind: Kind) -> int:
        return sum(1 for _ in self._tracker.open_keys(kind))

    def evaluate(self) -> list[Alert]:
        """Run the rules once on the new evidence, and return the notifications that were queued.

        Nothing is saved or returned if another worker commits first. Blocks, and raises
        redis.RedisError.
        """
        self.evaluated = []
        # With stale policies, this could resolve an alert that the previous leader has just fired.
        if not self._policies.is_current():
            return []
        now = self._tracker.now = self._tallies.now()
        checkpoint, loaded, self._loaded = self._store.checkpoint(), self._loaded, None
        if checkpoint != loaded:
            self._store.load(self._tables)
            self._loaded_at = now
            self._hold_updater.forget()
            self.price_updater.forget()
        # Read before the evidence, so that the evidence covers at least this much.
        watermark = self._tallies.watermark(self._partitions())
        # An engagement's impression may still be in the backlog, so its wait normally ends by the
        # watermark. `longest_wait` ends it even if the backlog never clears.
        longest_wait = now - self._window if now - self._loaded_at > self._window else 0
        self._tallies.sweep(overdue_before=max(watermark, longest_wait))
        evidence = read_evidence(self._keyspace, checkpoint.cursor)
        self.is_behind = evidence.partial

        policies, faults = self._policies.current, self._policies.faults
        context = RuleContext(now, 0 if evidence.partial else watermark, evidence, policies, faults)
        notifications = self._tracker.notifications = []
        for rule in self._rules:
            try:
                rule.evaluate(context, self._tracker)
            except redis.RedisError:
                raise
            except Exception:
                # If this were raised, the same evidence would crash every worker in turn, and stop
                # their blending too.
                log.exception("A defect in an alert rule; it skips some evidence.")
        self._tracker.resolve_due()

        if evidence.cursor == checkpoint.cursor and not any(t.changed for t in self._tables):
            self._loaded = checkpoint
            return []
        self._loaded = self._store.commit(
            checkpoint, evidence.cursor, self._tables, notifications, self._receivers
        )
        if self._loaded is None:
            return []
        self.evaluated = evidence.slates
        for table in self._tables:
            table.changed.clear()
        for alert in notifications:
            (log.warning if alert.status == "firing" else log.info)(
                f"Alert {alert.status}.", kind=alert.kind, id=alert.id, summary=alert.summary
            )
        return notifications
