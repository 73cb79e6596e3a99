"""Runs the monitor's `budget_drift` rule over a log of impressions, with no servers."""

import time
from array import array
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace
from xxhash import xxh3_64_intdigest, xxh3_128_hexdigest

from blending.drift.exposure import Cause
from blending.drift.votes import ANONYMOUS
from blending.portable import Floats
from stream_app.alerts.keys import AlertKey
from stream_app.alerts.rules.budget_drift import BudgetDriftRule
from stream_app.alerts.rules.rule import RuleContext
from stream_app.alerts.tracker import AlertDetails, AlertTracker
from stream_app.events.alerts import Alert
from stream_app.events.served import ServedSlate
from stream_app.policy.attribution import attribute
from stream_app.policy.scopes import EVERYWHERE, PolicySet
from stream_app.store.corrections import published_hold_states
from stream_app.store.tallies.evidence import Evidence
from stream_app.store.tallies.slate_groups import SlateCounts, SlateGroup, voter_of

_LONG_AFTER_SECONDS = 3600


@dataclass
class Coverage:
    """What a backtest judged, and what it left out or had to assume."""

    slates: int = 0
    #: The scopes and arms that were judged.
    series: set[tuple[str, str | None]] = field(default_factory=set)
    #: The earliest and the latest event time, in seconds since 1970.
    span: tuple[float, float] = (0.0, 0.0)
    repeats: int = 0
    untimed: int = 0
    without_user: int = 0
    #: The slates of the user who has the most.
    of_heaviest_user: int = 0
    #: The usual step between two different times, and how many different ones there are.
    time_step: float = 0.0
    distinct_times: int = 0
    #: Slates that were judged by the budget that they logged, where that is not the given one.
    own_budget: int = 0
    #: By surface, the slates that no budget covers.
    uncovered: Counter[str] = field(default_factory=Counter)
    #: The budgeted types that no slate had.
    absent_types: set[str] = field(default_factory=set)
    over_market_cap: int = 0


@dataclass
class _Group:
    slates: SlateGroup
    has_own_budget: bool
    #: Each slate's place in the log.
    numbers: "array[int]" = field(default_factory=lambda: array("I"))


class _LiveTracker(AlertTracker):
    """Announces each alert as it fires, as a monitor does that has no backlog."""

    def fire(
        self,
        alert_key: AlertKey,
        details: AlertDetails,
        cause: Cause | None = None,
        event_time: float | None = None,
    ) -> None:
        super().fire(alert_key, details, cause, event_time)
        self.announce(alert_key)


class Backtest:
    """Takes a log's slates in any order, and then judges them in the order of their times.

    With `by_surface`, the policy of `*` applies to each surface as a scope of its own.
    """

    def __init__(self, policies: PolicySet, *, by_surface: bool) -> None:
        self._policies, self._by_surface = policies, by_surface
        self._by_request: dict[object, _Group] = {}
        self._groups: dict[object, _Group] = {}
        self._requests, self._times = array("Q"), array("d")
        self.coverage = Coverage()

    def add(self, slate: ServedSlate) -> None:
        group = self._group_of(slate)
        if not group.slates.budget:
            self.coverage.uncovered[slate.surface] += 1
            return
        types = slate.content_types
        served = {name: types.count(name) for name in group.slates.budget}
        group.slates.add(0, slate, served, 0, voter_of(slate))
        group.numbers.append(len(self._requests))
        self._requests.append(xxh3_64_intdigest(slate.request_id.encode()))
        self._times.append(slate.timestamp.timestamp() if slate.timestamp else np.nan)
        self.coverage.without_user += slate.user_id is None

    def alerts(self, for_seconds: float, resolve_seconds: float) -> list[Alert]:
        """Return every alert in its last state, in the order in which they fired."""
        if not self._requests:
            return []
        evidence = Evidence(b"", slates=self._first_impressions())
        rule = BudgetDriftRule(for_seconds, published_hold_states().rows)
        tracker, now = _LiveTracker(resolve_seconds), self.coverage.span[1] + _LONG_AFTER_SECONDS
        tracker.begin(now)
        rule.evaluate(RuleContext(now, now, evidence, self._policies, {}), tracker)
        self.coverage.over_market_cap = rule.omitted["market_cap"]
        earlier = tracker.notifications
        tracker.begin(now + resolve_seconds + 1)
        tracker.finish()
        last_states = {a.id: a for a in (*earlier, *tracker.notifications, *tracker.firing())}
        alerts = sorted(last_states.values(), key=lambda alert: (alert.started_at, alert.summary))
        return _with_repeatable_ids(alerts)

    def _group_of(self, slate: ServedSlate) -> _Group:
        logged, has_expected = slate.policy, slate.expected_counts is not None
        key = logged, slate.surface, slate.market, has_expected
        if (group := self._by_request.get(key)) is None:
            attribution = attribute(logged, slate.surface, slate.market, self._policies, False)
            if self._by_surface and attribution.scope == EVERYWHERE:
                attribution = attribution._replace(scope=slate.surface)
            plan = self._policies.plan_for(slate.surface, slate.market)
            given = plan.arms.get(logged.arm or "", plan).applied.budget
            differs = any(
                abs(attribution.budget.get(name, 0) - given.get(name, 0)) > 1e-6
                for name in {*given, *attribution.budget}
            )
            group = self._by_request[key] = self._groups.setdefault(
                (logged, attribution.scope, has_expected),
                _Group(SlateGroup.like(slate, attribution), differs),
            )
        return group

    def _first_impressions(self) -> list[SlateCounts]:
        """Return the first slate of each request, with its time, and complete the coverage."""
        coverage, times = self.coverage, self._event_times()
        is_first = np.zeros(len(times), bool)
        is_first[np.unique(self._requests, return_index=True)[1]] = True
        coverage.slates, coverage.repeats = int(is_first.sum()), int((~is_first).sum())
        coverage.span = float(times.min()), float(times.max())
        distinct = np.unique(times)
        coverage.distinct_times = len(distinct)
        coverage.time_step = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 0.0
        counts, served = [], Counter[str]()
        for group in self._groups.values():
            numbers = np.array(group.numbers, int)
            if not (is_new := is_first[numbers]).any():
                continue
            slates = group.slates.counts(is_new, coverage.span[1] + _LONG_AFTER_SECONDS / 2)
            slates.events["time"] = times[numbers[is_new]]
            counts.append(slates)
            coverage.series.add((group.slates.scope, group.slates.arm))
            coverage.own_budget += len(slates.lengths) * group.has_own_budget
            budgeted = (name for name, share in group.slates.budget.items() if share)
            served.update({name: int(slates.served[name].sum()) for name in budgeted})
        coverage.absent_types = {name for name, count in served.items() if not count}
        voters = np.concatenate([slates.events["voter"] for slates in counts])
        by_user = np.unique(voters[voters < ANONYMOUS], return_counts=True)[1]
        coverage.of_heaviest_user = int(by_user.max(initial=0))
        return counts

    def _event_times(self) -> Floats:
        """Return the slates' times. One without a time gets that of the slate before it.

        If none has a time, they are a second apart, and end now.
        """
        times = np.array(self._times)
        is_known = ~np.isnan(times)
        self.coverage.untimed = int((~is_known).sum())
        if not is_known.any():
            return time.time() // 1 - np.arange(len(times), 0.0, -1)
        nearest = np.maximum.accumulate(
            np.where(is_known, np.arange(len(times)), is_known.argmax())
        )
        filled: Floats = np.maximum(times[nearest], 0)
        return filled


def _with_repeatable_ids(alerts: list[Alert]) -> list[Alert]:
    """Replace the random ids, so that two runs on one log can be compared."""
    ids: dict[str | None, str] = {
        alert.id: xxh3_128_hexdigest(f"{number} {alert.scope} {alert.summary}".encode())
        for number, alert in enumerate(alerts)
    }
    return [replace(alert, id=ids[alert.id], incident=ids[alert.incident]) for alert in alerts]
