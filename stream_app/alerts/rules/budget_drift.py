"""The `budget_drift` alert: a type's served or viewed share is off its budget."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from blending.control.rule_gaps import Rule
from blending.drift.episodes import Finding
from blending.drift.pacing import slot_seconds
from blending.drift.served import ShareJudge, ShareTests
from blending.drift.viewed import judge_views
from blending.drift.votes import ANONYMOUS
from stream_app.alerts.drift import upkeep
from stream_app.alerts.drift.blocks import Batch, Block, batches, served_block, viewed_block
from stream_app.alerts.drift.event_order import EventOrder
from stream_app.alerts.drift.page_rules import RuleSamples
from stream_app.alerts.drift.patience import out_of_reach, slates_to_wait
from stream_app.alerts.drift.state import (
    VIEW_VARIANTS,
    DriftState,
    DriftTables,
    ServedState,
    ViewedState,
    market_key,
    series_key,
)
from stream_app.alerts.drift.summaries import served_details, viewed_details
from stream_app.alerts.rules.rule import RuleContext
from stream_app.alerts.tracker import AlertTracker
from stream_app.store.alerts import Table
from stream_app.store.corrections import HoldState
from stream_app.store.tallies.evidence import Views
from stream_app.store.tallies.slate_groups import SlateCounts

MAX_MARKETS_IN_A_SCOPE, MAX_MARKETS = 250, 2000
#: Why a slate was not judged: it came too late, or its market is over a cap and has no tests.
Omission = Literal["late", "market_cap"]

_VIEWS = "/views"
_CAUGHT_UP_SECONDS = 10
_LONGEST_WITHHELD_SECONDS = 300


class BudgetDriftRule:
    """Runs the drift tests on slates and views in event time, and fires or clears their alerts."""

    def __init__(self, for_seconds: float, hold_states: Table[HoldState]) -> None:
        self._judge, self._hold_states = ShareJudge(for_seconds), hold_states
        self._slot = slot_seconds(for_seconds)
        self._state, self._order = DriftTables.empty(), EventOrder(self._slot)
        self._rule_samples = RuleSamples()
        self.tables: list[Table[Any]] = [*self._state, *self._order.tables]
        #: The slates that the latest evaluation left out.
        self.omitted: Counter[Omission] = Counter()

    def evaluate(self, context: RuleContext, tracker: AlertTracker) -> None:
        self.omitted = Counter()
        for slates in context.evidence.slates:
            if slates.group.budget and slates.group.scope not in context.policies.deleted:
                self._add_slates(slates, context)
        for key, views in context.evidence.views.items():
            self._add_views(key.hex(), views, context)
        upkeep.adopt_open_alerts(self._state, tracker)
        findings = []
        for stream, blocks in self._order.release(context.watermark, context.now).items():
            if series := self._state.series.get(stream.removesuffix(_VIEWS)):
                judge = self._judge_views if stream.endswith(_VIEWS) else self._judge_served
                findings += [(series, finding) for finding in judge(series, blocks, context)]
        # Incidents form from alerts that overlap, so all scopes report in one order of time.
        for series, finding in sorted(findings, key=lambda pair: pair[1].time):
            self._report(series, finding, context, tracker)
        for abandoned in upkeep.remove_abandoned_series(self._state, context):
            self._order.forget(abandoned)
            self._order.forget(abandoned + _VIEWS)
        upkeep.clear_abandoned_alerts(self._state, context, tracker)
        self._announce(context, tracker)

    def _add_slates(self, slates: SlateCounts, context: RuleContext) -> None:
        group = slates.group
        key = series_key(group.scope, group.arm)
        series = self._state.series.get(key) or DriftState(group.scope, group.arm)
        series.budget, series.tolerance = group.budget, group.tolerance
        series.protect, series.personalized = group.protect, group.personalized
        series.surface, series.market = group.surface, group.market
        series.last_slate_at = context.now
        self._state.series.put(key, series)
        self._rule_samples.add(key, slates)
        if block := served_block(slates, context.policies.policy_of(group.scope, group.arm)):
            self.omitted["late"] += self._order.add(key, block)

    def _add_views(self, key: str, views: Views, context: RuleContext) -> None:
        series = self._state.series.get(key)
        if series is None or not series.view_budget:
            return
        series.last_view_at = context.now
        self._state.series.put(key, series)
        state = self._state.viewed.get(key) or ViewedState()
        self._state.viewed.put(key, state)
        if block := viewed_block(views, series.view_budget, series.tolerance, state.bias):
            # A first view may come long after its slate, so late ones are no fault.
            self._order.add(key + _VIEWS, block)

    def _judge_served(
        self, series: DriftState, blocks: list[Block], context: RuleContext
    ) -> Iterator[Finding]:
        key = series.key
        state = self._state.served.get(key) or ServedState()
        self._state.served.put(key, state)
        upkeep.remove_idle_markets(self._state, key, state, context.now)
        policy = context.policies.policy_of(series.scope, series.arm)

        def patience(finding: Finding) -> int:
            return slates_to_wait(finding, series, policy, self._hold_states.get(key))

        def is_due_to_slots(finding: Finding) -> bool:
            return (
                self._rule_samples.has_slots(key, finding.content_type)
                and self._rule_behind(series, finding, context) == "slots"
            )

        markets = (self._state.markets.get(market_key(key, name)) for name in state.markets)
        drifting = state.tests.open_types().union(*(m.open_types() for m in markets if m))
        for batch in batches(blocks, self._slot, drifting):
            by_market = {} if "/" in series.scope else self._markets(key, state, batch, context)
            slates = batch.served(_salt(key))
            yield from self._judge.judge(
                batch.names,
                slates,
                state.moments,
                state.tests,
                by_market,
                patience,
                is_due_to_slots,
            )

    def _markets(
        self, key: str, state: ServedState, batch: Batch, context: RuleContext
    ) -> dict[str, tuple[ShareTests, NDArray[np.intp]]]:
        """Return the tests and the rows of each market in the batch, as far as the caps allow."""
        table, markets = self._state.markets, {}
        for market, rows in batch.rows_by_market():
            tests = table.get(market_key(key, market))
            if tests or (len(state.markets) < MAX_MARKETS_IN_A_SCOPE and table.size < MAX_MARKETS):
                state.markets[market] = context.now
                markets[market] = tests or ShareTests(), rows
                table.put(market_key(key, market), markets[market][0])
            else:
                self.omitted["market_cap"] += len(rows)
        return markets

    def _judge_views(
        self, series: DriftState, blocks: list[Block], _: RuleContext
    ) -> Iterator[Finding]:
        state, judge = self._state.viewed.get(series.key) or ViewedState(), self._judge
        self._state.viewed.put(series.key, state)
        for batch in batches(blocks, self._slot, series.view_budget):
            slates = batch.viewed(_salt(series.key[::-1]))
            yield from judge_views(
                batch.names, slates, state.tests, judge.limiter, judge.for_seconds
            )

    def _report(
        self, series: DriftState, finding: Finding, context: RuleContext, tracker: AlertTracker
    ) -> None:
        alert_key = series.alert_key(finding)
        if finding.cause in VIEW_VARIANTS:
            details = viewed_details(alert_key, finding, series.budget.get(finding.content_type, 0))
        else:
            attainable = out_of_reach(finding, series, self._hold_states.get(series.key))
            rule = self._rule_behind(series, finding, context)
            details = served_details(alert_key, finding, attainable, rule)
        alert = tracker.alert_on(alert_key)
        if finding.stage == "ended":
            tracker.clear(alert_key, details, finding.time)
        elif finding.stage == "began" or alert is None:
            tracker.fire(alert_key, details, finding.cause, finding.time)
        elif finding.stage == "worsened":
            tracker.escalate(alert_key, details)
        elif details.attainable not in (None, alert.attainable):
            tracker.revise(alert_key, details)

    def _rule_behind(
        self, series: DriftState, finding: Finding, context: RuleContext
    ) -> Rule | None:
        policy = context.policies.policy_of(series.scope, series.arm)
        return self._rule_samples.rule_behind(
            series.key, finding, policy.strategy if policy else "even"
        )

    def _announce(self, context: RuleContext, tracker: AlertTracker) -> None:
        """Announce the new alerts, unless a backlog may yet show that their drifts have ended."""
        lags = context.now - context.watermark > _CAUGHT_UP_SECONDS
        for alert_key, since in tracker.withheld():
            stream = series_key(alert_key.scope, alert_key.arm)
            stream += _VIEWS * (alert_key.variant in VIEW_VARIANTS.values())
            is_behind = lags or stream in self._order.behind
            if not is_behind or context.now - since > _LONGEST_WITHHELD_SECONDS:
                tracker.announce(alert_key)


def _salt(key: str) -> int:
    return int(key, 16) % ANONYMOUS
