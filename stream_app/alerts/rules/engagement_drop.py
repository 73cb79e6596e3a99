"""The `engagement_drop` alert: a type's engagement rate is far below its usual level."""

import time

import msgspec

from blending.drift.engagement import Period, has_dropped, has_recovered
from stream_app.alerts.rules.rule import RuleContext
from stream_app.alerts.tracker import AlertDetails, AlertKey, AlertTracker
from stream_app.config.settings import Settings
from stream_app.store.alerts import Table
from stream_app.store.tallies.layout import OTHER
from stream_app.store.tallies.reader import Tallies, TallyReader

_RECENT_MINUTES = 30
_USUAL_HOURS = 24
_MAX_LAG_SECONDS = 60
_MIN_SECONDS_BETWEEN_CHECKS = 5
_NEW_NORMAL_SECONDS = 2 * 86400


class _Drop(msgspec.Struct, frozen=True):
    """A detected drop, which is tracked until it recovers or becomes the new baseline."""

    alert_key: AlertKey = msgspec.field(name="subject")
    # The baseline is frozen, or a lasting drop would soon become the baseline and seem to end.
    usual: Period
    since: float


class EngagementDropRule:
    """Compares each type's engagement rate over 30 minutes with that of the 24 hours before."""

    def __init__(self, settings: Settings, tallies: TallyReader) -> None:
        self._settings, self._tallies = settings, tallies
        self._drops = Table("engagement", _Drop)
        self._next_check = 0.0
        self.tables = [self._drops]

    def evaluate(self, context: RuleContext, tracker: AlertTracker) -> None:
        started = time.monotonic()
        if started < self._next_check or context.now - context.watermark > _MAX_LAG_SECONDS:
            return
        # Use only slates whose join window has closed, as a play is often reported when it ends.
        end = int(context.watermark - self._settings.join_window_seconds) // 60
        start = end - _RECENT_MINUTES
        recent = _periods(self._tallies.minutes(range(start, end)))
        usual = _periods(self._tallies.hours(range(start // 60 - _USUAL_HOURS, start // 60)))
        for _, drop in self._drops:
            self._follow(drop, recent.get(drop.alert_key, Period(0, 0, 0)), context, tracker)
        for alert_key in recent.keys() & usual.keys():
            dropped = has_dropped(
                recent[alert_key], usual[alert_key], self._settings.engagement_drop
            )
            # The alert fires only at the next check, because during a replay the engagements may be
            # just behind their impressions.
            if dropped and not self._drops.get(alert_key.encoded):
                self._drops.put(alert_key.encoded, _Drop(alert_key, usual[alert_key], context.now))
        pause = max(_MIN_SECONDS_BETWEEN_CHECKS, 50 * (time.monotonic() - started))
        self._next_check = started + pause

    def _follow(
        self, drop: _Drop, recent: Period, context: RuleContext, tracker: AlertTracker
    ) -> None:
        """Fire or clear the alert of a known drop, and forget the drop once it is over."""
        alert_key, fraction = drop.alert_key, self._settings.engagement_drop
        about = f"Engagement with {alert_key.content_type} on {alert_key.place}"
        rates = f"{recent.rate:.2%} of its items get any, against a usual {drop.usual.rate:.2%}"

        def details(sentence: str) -> AlertDetails:
            return AlertDetails(sentence, None, recent.rate, round(recent.slates))

        if context.now - drop.since > _NEW_NORMAL_SECONDS:
            tracker.clear(
                alert_key, details(f"{about} has been low for two days, and now counts as usual.")
            )
        elif has_dropped(recent, drop.usual, fraction):
            tracker.fire(alert_key, details(f"{about} has dropped: {rates}."))
            return
        elif has_recovered(recent, drop.usual, fraction):
            tracker.clear(alert_key, details(f"{about} has recovered: {rates}."))
        elif tracker.is_open(alert_key):
            return
        self._drops.remove(alert_key.encoded)


def _periods(tallies: Tallies) -> dict[AlertKey, Period]:
    return {
        AlertKey("engagement_drop", scope, arm, name): Period(
            tally.engaged, tally.served, series.slates
        )
        for (scope, arm), series in tallies.series.items()
        for name, tally in series.types.items()
        if OTHER not in (scope, name)
    }
