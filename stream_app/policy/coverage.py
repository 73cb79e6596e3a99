"""Notice a budget whose types no request brings, and a scope that no request falls in."""

import difflib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import msgspec

from stream_app.events.lookalikes import listed, printable
from stream_app.plurals import counted
from stream_app.policy.idle_rules import IdleRules, LoggedEffects, LoggedPolicy
from stream_app.policy.scopes import EVERYWHERE, PolicySet
from stream_app.sampling import Thinning

# A stream is judged only after this many requests.
_REQUESTS_TO_JUDGE = 100
_OBSERVED = Thinning(first=1000, later=17, at_last=101)
_MAX_PLACES, _MAX_TYPES, _MAX_NOTES = 2000, 200, 40


class _Outline(msgspec.Struct, gc=False):
    surface: str
    market: str | None
    pool_sizes: dict[str, int]
    slate_size: int
    policy: LoggedPolicy
    page_rules: LoggedEffects | None = None


_NO_EFFECTS = LoggedEffects()
_read_outline = msgspec.json.Decoder(_Outline).decode


@dataclass
class _Traffic:
    requests: int = 0
    types: set[str] = field(default_factory=set)


class Coverage:
    """Remembers which surfaces, markets and types were seen, and compares the policies with them.

    A stream (`is_stream`) is sampled. One worker may never see some surfaces, so there a scope
    without requests is reported only if it looks like a misspelling.
    """

    def __init__(self, *, is_stream: bool = False) -> None:
        self._is_stream = is_stream
        self._places: dict[tuple[str, str | None], _Traffic] = {}
        self._impressions = self._next_observed = self._requests = 0
        self._judged: tuple[int, PolicySet] | None = None
        self._is_complete = True
        self._said: set[object] = set()
        self._rules = IdleRules()

    def observe(self, impression: bytes) -> None:
        """Count the request behind an impression that slateblend has just written."""
        self._impressions += 1
        if self._impressions >= self._next_observed:
            if self._is_stream:
                self._next_observed = _OBSERVED.next_after(self._impressions)
            outline = _read_outline(impression)
            types = [name for name, size in outline.pool_sizes.items() if size]
            self.add(outline.surface, outline.market, types)
            self._rules.observe(
                outline.policy, outline.page_rules or _NO_EFFECTS, outline.slate_size
            )

    def add(self, surface: str, market: str | None, types: Iterable[str]) -> None:
        """Count a request. All names are canonical."""
        traffic = self._places.get((surface, market))
        if traffic is None:
            if len(self._places) == _MAX_PLACES:
                self._is_complete = False
                return
            traffic = self._places[surface, market] = _Traffic()
        traffic.requests += 1
        if len(traffic.types) < _MAX_TYPES:
            traffic.types.update(types)
        self._requests += 1

    def notes(self, policies: PolicySet) -> list[str]:
        """Return a sentence for each mismatch that no earlier call has returned."""
        if (self._requests, policies) == self._judged:
            return []
        self._judged = self._requests, policies
        notes: list[str] = []
        by_scope: dict[str | None, _Traffic] = {}
        places = dict(self._places)
        for place, traffic in places.items():
            total = by_scope.setdefault(policies.plan_for(*place).applied.scope, _Traffic())
            total.requests += traffic.requests
            total.types |= traffic.types
        found = [*self._absent_types(policies, by_scope), *self._idle_scopes(policies, places)]
        found += self._rules.findings(_REQUESTS_TO_JUDGE if self._is_stream else 1)
        for subject, sentence in found if self._is_complete else ():
            if subject not in self._said and len(notes) < _MAX_NOTES:
                self._said.add(subject)
                notes.append(sentence)
        return notes

    def _absent_types(
        self, policies: PolicySet, by_scope: dict[str | None, _Traffic]
    ) -> Iterator[tuple[object, str]]:
        for scope, traffic in by_scope.items():
            if scope is None or not 0 < len(traffic.types) < _MAX_TYPES:
                continue
            whole = policies.policies[scope]
            arms = whole.arm_policies.values() or [whole]
            budgeted = {name for arm in arms for name, share in arm.shares.items() if share}
            absent = sorted(budgeted - traffic.types)
            unbudgeted = traffic.types.difference(*(arm.shares for arm in arms))
            close = _closest(absent, unbudgeted)
            if absent and (close or self._has_enough(traffic.requests)):
                budget = "the budget" if scope == EVERYWHERE else f"the budget of {scope}"
                yield (
                    (scope, *absent),
                    f"{budget} names {listed(absent)}, which no candidate has in "
                    f"{counted(traffic.requests, 'request')}; the types seen are "
                    f"{listed(sorted(traffic.types))}{_suggestion(close)}",
                )

    def _idle_scopes(
        self, policies: PolicySet, places: dict[tuple[str, str | None], _Traffic]
    ) -> Iterator[tuple[object, str]]:
        """Report unused scopes, but only while some requests have no policy of their own."""
        seen = {surface for surface, _ in places}
        seen |= {f"{surface}/{market}" for surface, market in places if market}
        idle = sorted(policies.policies.keys() - seen - {EVERYWHERE})
        requests = sum(traffic.requests for traffic in places.values())
        scopes = [policies.plan_for(*place).applied.scope for place in places]
        stray = {
            surface
            for (surface, _), scope in zip(places, scopes, strict=True)
            if scope in (None, EVERYWHERE)
        }
        if not idle or not stray:
            return
        close = _closest(idle, stray)
        is_plain = None in scopes or (not self._is_stream and set(scopes) == {EVERYWHERE})
        if close or (is_plain and self._has_enough(requests)):
            fate = "sorted by score" if None in scopes else "under the policy of *"
            yield (
                close or "scopes",
                f"the scope {listed([close[0]] if close else idle)} matches nothing in "
                f"{counted(requests, 'request')}, while the surface {listed(sorted(stray))} is "
                f"{fate}{_suggestion(close)}",
            )

    def _has_enough(self, requests: int) -> bool:
        return not self._is_stream or requests >= _REQUESTS_TO_JUDGE


def _closest(written: list[str], seen: set[str]) -> tuple[str, str] | None:
    """Return a name of the policies and the name in the requests that it seems to misspell."""
    for name in written[:30]:
        if close := difflib.get_close_matches(name, sorted(seen)[:30], n=1, cutoff=0.65):
            return name, close[0]
    return None


def _suggestion(close: tuple[str, str] | None) -> str:
    return f": should {printable(close[0])} be {printable(close[1])}?" if close else ""
