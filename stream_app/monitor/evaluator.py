"""Runs the alert rules on newly counted records, and commits their results to Redis."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import redis
import structlog

from stream_app.alerts.drift.event_order import MOST_LATE_SECONDS
from stream_app.alerts.receivers.receiver import Audience
from stream_app.alerts.routing import Router
from stream_app.alerts.rules.budget_drift import (
    MAX_MARKETS,
    MAX_MARKETS_IN_A_SCOPE,
    BudgetDriftRule,
    Omission,
)
from stream_app.alerts.rules.data_loss import DataLossRule
from stream_app.alerts.rules.dead_letters import DeadLettersRule
from stream_app.alerts.rules.engagement_drop import EngagementDropRule
from stream_app.alerts.rules.no_traffic import NoTrafficRule
from stream_app.alerts.rules.policies import InvalidPolicyRule, NoPolicyRule
from stream_app.alerts.rules.rule import Rule, RuleContext
from stream_app.alerts.rules.shared_request_ids import SharedRequestIdsRule
from stream_app.alerts.tracker import AlertTracker
from stream_app.config.settings import Settings
from stream_app.events.alerts import Alert, Kind
from stream_app.monitor.hold import HoldUpdater
from stream_app.monitor.prices import PriceUpdater
from stream_app.store.alert_copy import RestoringAlertStore
from stream_app.store.alerts import Checkpoint, StoredAlert, Table
from stream_app.store.client.connection import Keyspace
from stream_app.store.data_faults import FaultStore
from stream_app.store.policies.watcher import PolicyWatcher
from stream_app.store.silence_copy import RestoringSilenceStore
from stream_app.store.tallies.evidence import read_evidence
from stream_app.store.tallies.slate_groups import SlateCounts
from stream_app.store.tallies.writer import TallyWriter

Partitions = Callable[[], Sequence[tuple[str, int]]]

_OMISSIONS: dict[Omission, str] = {
    "late": f"Slates were counted but not judged for drift: each is over {MOST_LATE_SECONDS // 60} "
    "minutes older than others of its scope. Check the producers' timestamps, or run "
    "`slateblend backtest` on an old log.",
    "market_cap": "Slates were judged for their scope but not for their market: at most "
    f"{MAX_MARKETS_IN_A_SCOPE} markets of a scope, and {MAX_MARKETS:,} in all, are checked.",
}
_REPEATS = "Impressions came again, as after a crash or a producer's retry; each was counted once."
_SHARED_IDS = "Different requests have one request_id; only the first of each id was counted."
_SECONDS_BETWEEN_WARNINGS = 600

log = structlog.get_logger()


class RuleEvaluator:
    """Runs every alert rule and the two controllers, and saves their state in one transaction."""

    def __init__(
        self,
        keyspace: Keyspace,
        settings: Settings,
        policies: PolicyWatcher,
        partitions: Partitions,
        receivers: Mapping[str, Audience],
    ) -> None:
        self._keyspace = keyspace
        #: The senders must use it too, so that its copy of the outboxes stays right.
        self.store = RestoringAlertStore(keyspace, policies.data_faults)
        self._tallies = TallyWriter(keyspace, settings)
        self._window = settings.join_window_seconds
        self._policies, self._partitions, self._receivers = policies, partitions, receivers
        self._tracker = AlertTracker(settings.resolve_seconds, settings.dashboard_address)
        self._router = Router(settings.alert_for_seconds)
        self._silences = RestoringSilenceStore(keyspace, policies.data_faults)
        hold_updater = self._hold_updater = HoldUpdater(settings.hold_lapse_seconds)
        self.price_updater = PriceUpdater(keyspace, settings.hold_lapse_seconds)
        self._drift = BudgetDriftRule(settings.alert_for_seconds, hold_updater.hold_states)
        self._rules: list[Rule] = [
            hold_updater,
            self.price_updater,
            self._drift,
            EngagementDropRule(settings, keyspace),
            NoTrafficRule(settings.no_traffic_seconds),
            InvalidPolicyRule(),
            NoPolicyRule(),
            DeadLettersRule(settings),
            SharedRequestIdsRule(),
            DataLossRule(FaultStore(keyspace)),
        ]
        self._tables: list[Table[Any]] = [
            self._tracker.table,
            self._router.table,
            *(table for rule in self._rules for table in rule.tables),
        ]
        # The checkpoint that the tables in memory match, or None if they must be reloaded.
        self._loaded: Checkpoint | None = None
        self._loaded_at = 0.0
        self.is_behind = False
        #: The slates whose evaluation the latest call committed. No other worker will see them.
        self.evaluated: list[SlateCounts] = []
        #: How many of them the drift tests left out.
        self.omitted: Counter[Omission] = Counter()
        #: How many impressions it skipped: those that came again, and those with another's id.
        self.repeats = self.shared_ids = 0
        self._warned_at: dict[str, float] = {}

    def open_alerts(self) -> Counter[Kind]:
        return Counter(alert.kind for alert in self._tracker.firing())

    def evaluate(self) -> list[Alert]:
        """Run the rules once on the new evidence, and return the notifications that were queued.

        Nothing is saved or returned if another worker commits first. Blocks, and raises
        redis.RedisError.
        """
        self.evaluated, self.omitted, self.repeats, self.shared_ids = [], Counter(), 0, 0
        # With stale policies, this could resolve an alert that the previous leader has just fired.
        if not self._policies.is_current():
            return []
        now = self._tallies.now()
        checkpoint, loaded, self._loaded = self.store.repair(), self._loaded, None
        if checkpoint is None:
            return []
        if checkpoint != loaded:
            if checkpoint != self.store.copied:
                self._silences.forget()
            self.store.take_over(checkpoint, self._tables, self._receivers)
            self._router.adopt(self._tracker, now)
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
        self._tracker.begin(now, self._silences.active(now))
        for rule in self._rules:
            try:
                rule.evaluate(context, self._tracker)
            except redis.RedisError:
                raise
            except Exception:
                # If this were raised, the same evidence would crash every worker in turn, and stop
                # their blending too.
                log.exception("A defect in an alert rule; it skips some evidence.")
        self._tracker.finish()
        routed = self._router.route(self._tracker, now)

        if evidence.cursor == checkpoint.cursor and not any(t.changed for t in self._tables):
            self._loaded = checkpoint
            return []
        outboxes = {
            receiver: [StoredAlert.of(alert, now) for alert in getattr(routed, audience)]
            for receiver, audience in self._receivers.items()
        }
        resolved = [alert for alert in routed.everything if alert.status == "resolved"]
        resolved = self._tracker.unannounced + resolved
        self._loaded = self.store.commit(
            checkpoint, evidence.cursor, self._tables, outboxes, resolved
        )
        if self._loaded is None:
            return []
        self.evaluated, self.omitted = evidence.slates, +self._drift.omitted
        self.repeats, self.shared_ids = evidence.repeats, evidence.shared_ids.total()
        for table in self._tables:
            table.changed.clear()
        self._log(now)
        return routed.everything

    def _log(self, now: float) -> None:
        for alert in self._tracker.unannounced:
            log.info("A drift ended within a backlog.", id=alert.id, summary=alert.firing_summary)
        for alert in self._tracker.notifications:
            about = {"silenced_by": alert.silenced_by} if alert.silenced_by else {}
            about |= {"kind": alert.kind, "id": alert.id, "summary": alert.summary}
            if alert.status == "resolved":
                log.info("Alert resolved.", **about)
            else:
                log.warning("Alert escalated." if alert.escalations else "Alert firing.", **about)
        warnings = {_OMISSIONS[omission]: slates for omission, slates in self.omitted.items()}
        warnings |= {_REPEATS: self.repeats, _SHARED_IDS: self.shared_ids}
        for warning, slates in warnings.items():
            if slates and now - self._warned_at.get(warning, 0) > _SECONDS_BETWEEN_WARNINGS:
                self._warned_at[warning] = now
                log.warning(warning, slates=slates)
