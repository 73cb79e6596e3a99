"""`budget_drift`: a type is served, or viewed, outside its budget's band."""

from itertools import product

import msgspec

from blending.drift.exposure import Direction, Drift, DriftMonitor
from blending.drift.visibility import VisibilityMonitor
from stream_app.alerts.rules.deferral import Deferred, out_of_reach
from stream_app.alerts.rules.rule import Moment
from stream_app.alerts.tracker import Book, Finding, Subject
from stream_app.policy.changes import percent
from stream_app.store.alerts import Table
from stream_app.store.corrections import Holding
from stream_app.store.tallies.evidence import Slates, Views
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
    ("ranker", "under"): "the ranker does not aim at the budget, and favours other types",
    ("ranker", "over"): "the ranker does not aim at the budget, and favours it",
}


class Series(msgspec.Struct):
    """One scope and arm."""

    scope: str
    arm: str | None
    budget: dict[str, float] = {}
    tolerance: float = 0.0
    protect: list[str] | None = None
    # Of the latest request.
    surface: str = ""
    market: str | None = None
    last_slate_at: float = 0.0
    last_view_at: float = 0.0
    exposure: DriftMonitor = msgspec.field(default_factory=DriftMonitor)
    visibility: VisibilityMonitor = msgspec.field(default_factory=VisibilityMonitor)
    deferred: dict[str, Deferred] = {}

    def watches_views_of(self, name: str) -> bool:
        return bool(self.budget.get(name)) and (self.protect is None or name in self.protect)


def series_table() -> Table[Series]:
    return Table("series", Series)


class BudgetDrift:
    def __init__(self, holdings: Table[Holding]) -> None:
        self.series, self._holdings = series_table(), holdings
        self.tables = [self.series]

    def review(self, moment: Moment, book: Book) -> None:
        for slates in moment.evidence.slates:
            if slates.group.budget and slates.group.scope not in moment.policies.deleted:
                self._judge_slates(slates, moment, book)
        for key, views in moment.evidence.views.items():
            self._judge_views(key.hex(), views, moment, book)
        self._let_go(moment, book)

    def _judge_slates(self, slates: Slates, moment: Moment, book: Book) -> None:
        group = slates.group
        key = series_id(group.scope, group.arm).hex()
        series = self.series.get(key) or Series(group.scope, group.arm)
        series.budget, series.tolerance = group.budget, group.tolerance
        series.protect = group.protect
        series.surface, series.market = group.surface, group.market
        series.last_slate_at = moment.now
        self.series.put(key, series)
        for drift in series.exposure.observe(
            slates.lengths,
            slates.served,
            slates.expected,
            group.budget,
            group.tolerance,
            group.protect,
        ):
            subject = _subject(series, drift)
            series.deferred.pop(subject.key, None)
            if slates.pool_sizes and drift.firing and drift.cause == "supply":
                series.deferred[subject.key] = Deferred(drift, moment.now)
            else:
                _report(book, subject, drift, drift.budget, _exposure_sentence(subject, drift))
        self._judge_deferred(series, slates, moment, book)

    def _judge_deferred(self, series: Series, slates: Slates, moment: Moment, book: Book) -> None:
        policy = moment.policies.policy_of(series.scope, series.arm)
        holding = self._holdings.get(series_id(series.scope, series.arm).hex())
        for key, deferred in list(series.deferred.items()):
            deferred.add(slates)
            drift = deferred.drift
            if (
                policy
                and policy.holds
                and out_of_reach(drift, holding, series.budget, series.tolerance) is None
            ):
                if not (lasting := deferred.lasting(moment.now, series.budget, series.tolerance)):
                    continue
                drift = lasting
            del series.deferred[key]
            book.fire(_subject(series, drift), _held_finding(series, drift, holding), "supply")
        for name, direction in product(series.budget if holding else (), _DIRECTIONS):
            subject = Subject("budget_drift", series.scope, series.arm, name, direction)
            if (alert := book.alert_on(subject)) and alert.cause == "supply":
                figures = alert.budget or 0, alert.observed or 0, alert.slates or 0
                drift = Drift(name, direction, True, "supply", *figures, 0)
                finding = _held_finding(series, drift, holding)
                if finding.attainable is not None and finding.summary != alert.summary:
                    book.revise(subject, finding)

    def _judge_views(self, key: str, views: Views, moment: Moment, book: Book) -> None:
        series = self.series.get(key)
        if series is None:
            return
        series.last_view_at = moment.now
        self.series.put(key, series)
        of_type = {
            name: views.of_type(name) for name in series.budget if series.watches_views_of(name)
        }
        for drift in series.visibility.update(views.viewed, of_type, series.tolerance):
            subject = Subject("budget_drift", series.scope, series.arm, drift.content_type, _VIEWS)
            budget = series.budget[drift.content_type]
            _report(book, subject, drift, budget, _visibility_sentence(subject, drift))

    def _let_go(self, moment: Moment, book: Book) -> None:
        """Only slates can show that a drift has ended, so an alert must also end without them."""
        for key, series in self.series:
            idle = moment.counted_until - series.last_slate_at
            deleted = series.scope in moment.policies.deleted
            if (
                deleted
                or idle > COARSE_SECONDS
                or (idle > _MOVED_SECONDS and _has_moved(series, moment))
            ):
                self.series.remove(key)
        for subject in book.subjects("budget_drift"):
            key = series_id(subject.scope or "", subject.arm).hex()
            owner = self.series.get(key)
            if owner is None:
                why = "its policy was deleted, or another has taken its requests"
            elif subject.variant != _VIEWS:
                if moment.counted_until - owner.last_slate_at < _STALE_SECONDS:
                    continue
                why, owner.exposure = "it has had no slates for a day", DriftMonitor()
                owner.deferred = {}
            else:
                budgeted = owner.watches_views_of(subject.content_type or "")
                if budgeted and moment.counted_until - owner.last_view_at < _STALE_SECONDS:
                    continue
                why = "it has had no views for a day" if budgeted else "the type has no share now"
                owner.visibility.detectors.pop(subject.content_type or "", None)
            if owner is not None:
                self.series.put(key, owner)
            book.clear(
                subject,
                Finding(f"{subject.type_name} is no longer judged on {subject.place}: {why}."),
            )


def _has_moved(series: Series, moment: Moment) -> bool:
    plan = moment.policies.plan_for(series.surface, series.market)
    arm_is_live = plan.policy.traffic.get(series.arm) if series.arm else not plan.arms
    is_live = plan.applied.scope == series.scope and arm_is_live
    return series.scope in moment.policies.policies and not is_live


def _subject(series: Series, drift: Drift) -> Subject:
    return Subject("budget_drift", series.scope, series.arm, drift.content_type, drift.direction)


def _report(book: Book, subject: Subject, drift: Drift, budget: float, sentence: str) -> None:
    finding = Finding(sentence, budget, drift.observed, drift.slates)
    if drift.firing:
        book.fire(subject, finding, drift.cause)
    else:
        book.clear(subject, finding)


def _held_finding(series: Series, drift: Drift, holding: Holding | None) -> Finding:
    sentence = _exposure_sentence(_subject(series, drift), drift)
    attainable = out_of_reach(drift, holding, series.budget, series.tolerance)
    if attainable is not None:
        limit = "at most" if drift.direction == "under" else "no less than"
        sentence += f" Even with hold, it can have {limit} {attainable:.1%}."
    return Finding(sentence, drift.budget, drift.observed, drift.slates, attainable)


def _exposure_sentence(subject: Subject, drift: Drift) -> str:
    figures = f"{drift.observed:.1%} of {subject.place} against a budget of {percent(drift.budget)}"
    if not drift.firing:
        return f"{subject.type_name} is no longer {drift.direction} its budget: it has {figures}."
    why = _WHY[drift.cause, drift.direction].format(type=drift.content_type)
    return f"{subject.type_name} has {figures}: {why}."


def _visibility_sentence(subject: Subject, drift: Drift) -> str:
    figures = f"{drift.observed:.1%} of the views on {subject.place}"
    if not drift.firing:
        return f"{subject.type_name} is being seen again: it has {figures}."
    return (
        f"{subject.type_name} has {figures}, where its positions should give it "
        f"{drift.budget:.1%}: it is served, but the client hides it or reports no views of it."
    )
