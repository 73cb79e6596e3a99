"""`no_traffic`: a scope that had steady traffic has none, or only empty slates."""

import msgspec

from stream_app.alerts.rules.rule import Moment
from stream_app.alerts.tracker import Book, Finding, Subject
from stream_app.durations import describe_duration
from stream_app.store.alerts import Table

_LEAST_SLATES = 50
# A quiet scope must be silent for this many of its usual gaps, which chance does once in e^20.
_GAPS = 20
_GIVE_UP_SECONDS = 7 * 86400


class _Traffic(msgspec.Struct):
    first_at: float
    last_at: float = 0.0
    slates: int = 0
    surface: str = ""
    market: str | None = None


class NoTraffic:
    def __init__(self, least_silence_seconds: float) -> None:
        self._least_silence = least_silence_seconds
        self._scopes = Table("traffic", _Traffic)
        self.tables = [self._scopes]

    def review(self, moment: Moment, book: Book) -> None:
        for slates in moment.evidence.slates:
            group = slates.group
            if group.scope in moment.policies.policies and slates.lengths.any():
                traffic = self._scopes.get(group.scope) or _Traffic(moment.now)
                traffic.slates += len(slates.lengths)
                traffic.last_at, traffic.surface, traffic.market = (
                    moment.now,
                    group.surface,
                    group.market,
                )
                self._scopes.put(group.scope, traffic)
                subject = Subject("no_traffic", group.scope)
                book.clear(subject, Finding(f"Slates are being served on {subject.place} again."))

        for scope, traffic in self._scopes:
            # Measured to where the monitor has read, so its own lag is never taken for silence.
            silence = moment.counted_until - traffic.last_at
            if silence < self._least_silence:
                continue
            subject = Subject("no_traffic", scope)
            moved = moment.policies.plan_for(traffic.surface, traffic.market).applied.scope != scope
            usual_gap = (traffic.last_at - traffic.first_at) / traffic.slates
            if moved or silence > _GIVE_UP_SECONDS:
                self._scopes.remove(scope)
                why = (
                    "its requests have another policy now"
                    if moved
                    else "it has had none for a week"
                )
                book.clear(subject, Finding(f"No slates are expected on {subject.place}: {why}."))
            elif traffic.slates >= _LEAST_SLATES and silence > _GAPS * usual_gap:
                summary = (
                    f"No item was served on {subject.place} for {describe_duration(silence)}: "
                    "requests have stopped or bring no candidates, or the blend workers are down."
                )
                book.fire(subject, Finding(summary))
