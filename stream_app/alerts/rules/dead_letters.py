"""`dead_letters`: many records are being refused."""

import msgspec

from stream_app.alerts.book import Book, Finding, Subject
from stream_app.alerts.rules.rule import Moment
from stream_app.durations import describe_duration
from stream_app.settings import Settings
from stream_app.store.alerts import Table

_LEAST_REFUSED = 10
_SLOTS = 30
_SUBJECT = Subject("dead_letters")


class _Slot(msgspec.Struct):
    records: int = 0
    refused: int = 0


class DeadLetters:
    def __init__(self, settings: Settings) -> None:
        self._share, self._seconds = settings.dead_letter_share, settings.dead_letter_window_seconds
        # By the time at which each begins.
        self._slots = Table("refusals", _Slot)
        self.tables = [self._slots]

    def review(self, moment: Moment, book: Book) -> None:
        evidence = moment.evidence
        if evidence.records or evidence.refused:
            key = f"{moment.now - moment.now % (self._seconds / _SLOTS):.3f}"
            slot = self._slots.get(key) or _Slot()
            self._slots.put(
                key, _Slot(slot.records + evidence.records, slot.refused + evidence.refused)
            )
        for key, _ in self._slots:
            if float(key) < moment.now - self._seconds:
                self._slots.remove(key)

        refused = sum(slot.refused for _, slot in self._slots)
        share = refused / (refused + sum(slot.records for _, slot in self._slots) or 1)
        span = describe_duration(self._seconds)
        figures = f"{refused:,} records ({share:.1%}) were refused in the last {span}"
        if evidence.refused and refused >= _LEAST_REFUSED and share >= self._share:
            summary = f"{figures}, the latest because {evidence.latest_refusal}."
            book.fire(_SUBJECT, Finding(summary, observed=share))
        elif (not refused or share < self._share / 2) and moment.now - moment.counted_until < 60:
            book.clear(
                _SUBJECT, Finding(f"Records are being accepted again: {figures}.", observed=share)
            )
