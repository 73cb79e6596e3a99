"""`invalid_policy` and `no_policy`."""

import msgspec

from stream_app.alerts.rules.rule import Moment
from stream_app.alerts.tracker import Book, Finding, Subject
from stream_app.store.alerts import Table

# A producer that invents surfaces must not be able to page someone for each.
_MAX_UNCOVERED_SURFACES = 10
_MAX_MARKETS = 300
_FORGET_SECONDS = 86400


class InvalidPolicy:
    tables = ()

    def review(self, moment: Moment, book: Book) -> None:
        for scope, fault in moment.policy_faults.items():
            subject = Subject("invalid_policy", scope)
            kept = scope in moment.policies.policies
            outcome = "the last good one stays in force" if kept else "it is ignored"
            summary = f"The policy for {subject.place} is invalid, so {outcome}: {fault}."
            book.fire(subject, Finding(summary))
        for subject in book.subjects("invalid_policy"):
            if subject.scope not in moment.policy_faults:
                book.clear(subject, Finding(f"The invalid policy for {subject.place} is gone."))


class _Uncovered(msgspec.Struct, frozen=True):
    markets: list[str | None]
    last_at: float


class NoPolicy:
    def __init__(self) -> None:
        self._surfaces = Table("uncovered", _Uncovered)
        self.tables = [self._surfaces]

    def review(self, moment: Moment, book: Book) -> None:
        def covered(surface: str, market: str | None) -> bool:
            return moment.policies.plan_for(surface, market).budget is not None

        for slates in moment.evidence.slates:
            surface, market = slates.group.surface, slates.group.market
            if slates.group.budget or covered(surface, market):
                continue
            known = self._surfaces.get(surface)
            if known or len(list(self._surfaces)) < _MAX_UNCOVERED_SURFACES:
                markets = [*dict.fromkeys([market, *(known.markets if known else [])])]
                self._surfaces.put(surface, _Uncovered(markets[:_MAX_MARKETS], moment.now))
                place = surface if market is None else f"{surface}/{market}"
                summary = (
                    f"No policy covers {place}, so no budget holds there: "
                    "set one with `slateblend budget set`."
                )
                book.fire(Subject("no_policy", surface), Finding(summary))

        for surface, uncovered in self._surfaces:
            if all(covered(surface, market) for market in uncovered.markets):
                summary = f"A policy covers {surface} now."
            elif moment.counted_until - uncovered.last_at > _FORGET_SECONDS:
                summary = f"No slate without a policy has been served on {surface} for a day."
            else:
                continue
            self._surfaces.remove(surface)
            book.clear(Subject("no_policy", surface), Finding(summary))
