"""The `budget_drift` alert: a type's served or viewed share is outside its tolerance band."""

from itertools import product

import msgspec
import numpy as np
from msgspec.structs import replace

from blending.control.forecast import counts_by_request
from blending.drift.exposure import Direction, Drift, DriftMonitor
from blending.drift.visibility import VisibilityMonitor
from blending.portable import Floats
from stream_app.alerts.rules.confirmation import Unconfirmed
from stream_app.alerts.rules.deferral import Deferred, out_of_reach
from stream_app.alerts.rules.rule import RuleContext
from stream_app.alerts.tracker import AlertDetails, AlertKey, AlertTracker
from stream_app.policy.changes import percent
from stream_app.policy.document import Policy
from stream_app.store.alerts import Table
from stream_app.store.corrections import HoldState
from stream_app.store.tallies.evidence import SlateCounts, Views
from stream_app.store.tallies.layout import COARSE_SECONDS, series_id

_STALE_SECONDS = 86400
_MOVED_SECONDS = 30
_VIEWS = "views"
_DIRECTIONS: tuple[Direction, ...] = ("under", "over")

_WHY = {
    ("supply", "under"): "requests bring too few {type} candidates",
    ("supply", "over"): "it takes the positions that other types have too few candidates for",
    ("sampling", "under"): "the blender serves less of it than its own probabilities promise",
    ("sampling", "over"): "the blender serves more of it than its own probabilities promise",
    ("personalization", "under"): "personalised shares give it less than the plain budget would",
    ("personalization", "over"): "personalised shares give it more than the plain budget would",
    ("ranker", "under"): "the ranker does not aim at the budget, and favours other types",
    ("ranker", "over"): "the ranker does not aim at the budget, and favours it",
}


class DriftState(msgspec.Struct):
    """The stored state of the drift tests for one scope and arm."""

    scope: str
    arm: str | None
    budget: dict[str, float] = {}
    tolerance: float = 0.0
    protect: list[str] | None = None
    # The surface and market of the latest request, which show whether its traffic has moved.
    surface: str = ""
    market: str | None = None
    last_slate_at: float = 0.0
    last_view_at: float = 0.0
    exposure: DriftMonitor = msgspec.field(default_factory=DriftMonitor)
    visibility: VisibilityMonitor = msgspec.field(default_factory=VisibilityMonitor)
    deferred: dict[str, Deferred] = {}
    unconfirmed: dict[str, Unconfirmed] = {}

    def watches_views_of(self, name: str) -> bool:
        """Return whether this content type's share of the views is checked for drift."""
        return bool(self.budget.get(name)) and (self.protect is None or name in self.protect)


def drift_states_table() -> Table[DriftState]:
    return Table("series", DriftState)


class BudgetDriftRule:
    """Runs the drift tests on new slates and views, and fires or clears their alerts."""

    def __init__(self, hold_states: Table[HoldState]) -> None:
        self.series, self._hold_states = drift_states_table(), hold_states
        self.tables = [self.series]

    def evaluate(self, context: RuleContext, tracker: AlertTracker) -> None:
        for slates in context.evidence.slates:
            if slates.group.budget and slates.group.scope not in context.policies.deleted:
                self._check_exposure(slates, context, tracker)
        for key, views in context.evidence.views.items():
            self._check_views(key.hex(), views, context, tracker)
        self._fire_confirmed(context, tracker)
        self._clear_abandoned(context, tracker)

    def _check_exposure(
        self, slates: SlateCounts, context: RuleContext, tracker: AlertTracker
    ) -> None:
        group = slates.group
        key = series_id(group.scope, group.arm).hex()
        series = self.series.get(key) or DriftState(group.scope, group.arm)
        series.budget, series.tolerance = group.budget, group.tolerance
        series.protect = group.protect
        series.surface, series.market = group.surface, group.market
        series.last_slate_at = context.now
        self.series.put(key, series)
        for earlier in series.unconfirmed.values():
            earlier.add(slates)
        policy = context.policies.policy_of(group.scope, group.arm)
        for drift in series.exposure.observe(
            slates.lengths,
            slates.served,
            slates.expected,
            group.budget,
            group.tolerance,
            group.protect,
            _unpersonalized(slates, policy) if group.personalized else None,
        ):
            alert_key = _alert_key(series, drift)
            series.deferred.pop(alert_key.encoded, None)
            unconfirmed = series.unconfirmed.pop(alert_key.encoded, None)
            is_held = not group.personalized or (policy and policy.holds)
            if slates.pool_sizes and drift.firing and drift.cause == "supply" and is_held:
                series.deferred[alert_key.encoded] = Deferred(drift, context.now)
            elif drift.firing and group.personalized:
                if unconfirmed is None:
                    unconfirmed = Unconfirmed(drift, context.now)
                    unconfirmed.add(slates, first=drift.index + 1)
                series.unconfirmed[alert_key.encoded] = replace(unconfirmed, drift=drift)
            else:
                _report(
                    tracker, alert_key, drift, drift.budget, _exposure_sentence(alert_key, drift)
                )
        self._check_deferred(series, slates, context, tracker)

    def _fire_confirmed(self, context: RuleContext, tracker: AlertTracker) -> None:
        for key, series in self.series:
            for name, unconfirmed in list(series.unconfirmed.items()):
                if drift := unconfirmed.confirmed(context.now, series.budget, series.tolerance):
                    alert_key = _alert_key(series, drift)
                    sentence = _exposure_sentence(alert_key, drift)
                    _report(tracker, alert_key, drift, drift.budget, sentence)
                    del series.unconfirmed[name]
                    self.series.put(key, series)

    def _check_deferred(
        self, series: DriftState, slates: SlateCounts, context: RuleContext, tracker: AlertTracker
    ) -> None:
        """Fire the deferred supply drifts that `hold` cannot fix, or has failed to fix.

        Supply alerts that are already open are updated with the share that is attainable.
        """
        policy = context.policies.policy_of(series.scope, series.arm)
        hold_state = self._hold_states.get(series_id(series.scope, series.arm).hex())
        for key, deferred in list(series.deferred.items()):
            deferred.add(slates)
            drift = deferred.drift
            if (
                policy
                and policy.holds
                and out_of_reach(drift, hold_state, series.budget, series.tolerance) is None
            ):
                if not (lasting := deferred.lasting(context.now, series.budget, series.tolerance)):
                    continue
                drift = lasting
            del series.deferred[key]
            tracker.fire(
                _alert_key(series, drift), _details_under_hold(series, drift, hold_state), "supply"
            )
        for name, direction in product(series.budget if hold_state else (), _DIRECTIONS):
            alert_key = AlertKey("budget_drift", series.scope, series.arm, name, direction)
            if (alert := tracker.alert_on(alert_key)) and alert.cause == "supply":
                figures = alert.budget or 0, alert.observed or 0, alert.slates or 0
                drift = Drift(name, direction, True, "supply", *figures, 0)
                details = _details_under_hold(series, drift, hold_state)
                if details.attainable is not None and details.summary != alert.summary:
                    tracker.revise(alert_key, details)

    def _check_views(
        self, key: str, views: Views, context: RuleContext, tracker: AlertTracker
    ) -> None:
        series = self.series.get(key)
        if series is None:
            return
        series.last_view_at = context.now
        self.series.put(key, series)
        of_type = {
            name: views.of_type(name) for name in series.budget if series.watches_views_of(name)
        }
        for drift in series.visibility.update(views.viewed, of_type, series.tolerance):
            alert_key = AlertKey(
                "budget_drift", series.scope, series.arm, drift.content_type, _VIEWS
            )
            budget = series.budget[drift.content_type]
            _report(tracker, alert_key, drift, budget, _visibility_sentence(alert_key, drift))

    def _clear_abandoned(self, context: RuleContext, tracker: AlertTracker) -> None:
        """Clear the alerts of scopes and arms that were deleted or no longer get traffic.

        The drift test needs new slates to see a recovery, so these alerts would never resolve.
        """
        for key, series in self.series:
            idle = context.watermark - series.last_slate_at
            deleted = series.scope in context.policies.deleted
            if (
                deleted
                or idle > COARSE_SECONDS
                or (idle > _MOVED_SECONDS and _has_moved(series, context))
            ):
                self.series.remove(key)
        for alert_key in tracker.open_keys("budget_drift"):
            key = series_id(alert_key.scope or "", alert_key.arm).hex()
            owner = self.series.get(key)
            if owner is None:
                why = "its policy was deleted, or another has taken its requests"
            elif alert_key.variant != _VIEWS:
                if context.watermark - owner.last_slate_at < _STALE_SECONDS:
                    continue
                why, owner.exposure = "it has had no slates for a day", DriftMonitor()
                owner.deferred, owner.unconfirmed = {}, {}
            else:
                budgeted = owner.watches_views_of(alert_key.content_type or "")
                if budgeted and context.watermark - owner.last_view_at < _STALE_SECONDS:
                    continue
                why = "it has had no views for a day" if budgeted else "the type has no share now"
                owner.visibility.detectors.pop(alert_key.content_type or "", None)
            if owner is not None:
                self.series.put(key, owner)
            tracker.clear(
                alert_key,
                AlertDetails(
                    f"{alert_key.capitalised_type} is no longer checked on {alert_key.place}: "
                    f"{why}."
                ),
            )


def _unpersonalized(slates: SlateCounts, policy: Policy | None) -> dict[str, Floats]:
    """Return the counts that these requests would expect under the plain budget."""
    budget = slates.group.budget
    if not slates.pool_sizes:
        return {name: share * slates.lengths for name, share in budget.items()}
    shares = np.array(list(budget.values()))
    pools = np.column_stack([slates.pool_sizes[name] for name in budget]) * (shares > 0)
    counts = counts_by_request(pools, slates.lengths, shares, policy.strategy if policy else "even")
    return dict(zip(budget, counts.T, strict=True))


def _has_moved(series: DriftState, context: RuleContext) -> bool:
    """Return whether the scope still exists, but its requests go to another scope or arm."""
    plan = context.policies.plan_for(series.surface, series.market)
    arm_is_live = plan.policy.traffic.get(series.arm) if series.arm else not plan.arms
    is_live = plan.applied.scope == series.scope and arm_is_live
    return series.scope in context.policies.policies and not is_live


def _alert_key(series: DriftState, drift: Drift) -> AlertKey:
    return AlertKey("budget_drift", series.scope, series.arm, drift.content_type, drift.direction)


def _report(
    tracker: AlertTracker, alert_key: AlertKey, drift: Drift, budget: float, sentence: str
) -> None:
    details = AlertDetails(sentence, budget, drift.observed, drift.slates)
    if drift.firing:
        tracker.fire(alert_key, details, drift.cause)
    else:
        tracker.clear(alert_key, details)


def _details_under_hold(
    series: DriftState, drift: Drift, hold_state: HoldState | None
) -> AlertDetails:
    """Return the alert's details, with the attainable share if `hold` cannot meet the budget."""
    sentence = _exposure_sentence(_alert_key(series, drift), drift)
    attainable = out_of_reach(drift, hold_state, series.budget, series.tolerance)
    if attainable is not None:
        limit = "at most" if drift.direction == "under" else "no less than"
        sentence += f" Even with hold, it can have {limit} {attainable:.1%}."
    return AlertDetails(sentence, drift.budget, drift.observed, drift.slates, attainable)


def _exposure_sentence(alert_key: AlertKey, drift: Drift) -> str:
    figures = (
        f"{drift.observed:.1%} of {alert_key.place} against a budget of {percent(drift.budget)}"
    )
    if not drift.firing:
        state = f"is no longer {drift.direction} its budget"
        return f"{alert_key.capitalised_type} {state}: it has {figures}."
    why = _WHY[drift.cause, drift.direction].format(type=drift.content_type)
    return f"{alert_key.capitalised_type} has {figures}: {why}."


def _visibility_sentence(alert_key: AlertKey, drift: Drift) -> str:
    figures = f"{drift.observed:.1%} of the views on {alert_key.place}"
    if not drift.firing:
        return f"{alert_key.capitalised_type} is being seen again: it has {figures}."
    return (
        f"{alert_key.capitalised_type} has {figures}, where its positions should give it "
        f"{drift.budget:.1%}: it is served, but the client hides it or reports no views of it."
    )
