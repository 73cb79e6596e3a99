"""Candidates, sorted into one pool per content type."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from operator import attrgetter
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import msgspec

from blending.budget import Budget
from blending.names import canonical_name


class Candidate(Protocol):
    """A scored item. A missing score is None, never NaN."""

    @property
    def item_id(self) -> Hashable: ...
    @property
    def content_type(self) -> str: ...
    @property
    def score(self) -> float | None: ...


C = TypeVar("C", bound=Candidate)

_score = attrgetter("score")


class Unbuilt(Protocol):
    """Candidates that the native core has left in their record, and builds only when asked.

    A record's candidates have `pools`, and a ranking of them has the rest.
    """

    unscored: int

    def scores(self, ranks: slice, /) -> list[float]: ...
    def pools(
        self, hidden: tuple[str, ...], shown: Sequence[tuple[str, str]], max_per_group: int, /
    ) -> tuple[Any, Any, dict[str, int], dict[str, int], dict[str, int]]: ...


def as_unbuilt(candidates: Sequence[C]) -> Unbuilt | None:
    """Return the candidates if they are the native core's, or None if they are ordinary ones."""
    return None if isinstance(candidates, (list, tuple)) else candidates  # type: ignore[return-value]


class Run(NamedTuple):
    """Items of one content type in a row."""

    content_type: str
    length: int


class Pools(msgspec.Struct, Generic[C], frozen=True):
    """The candidates that a strategy may show, best first, both by type and in one ranking.

    No item appears twice, and no pool is empty.
    """

    by_type: Mapping[str, Sequence[C]]
    ranked: Sequence[C]
    # The pool size of every type in the request, including types that the budget hides.
    sizes: dict[str, int]
    # The run that the previous page ended with.
    run_above: Run | None = None


def build_pools(candidates: Sequence[C], budget: Budget | None) -> Pools[C]:
    """Rank the candidates by score, drop repeats, and group them into one pool per content type.

    Types with a share of 0 are removed here, so that no strategy can show them.
    """
    return pools_of(rank_distinct(candidates), budget)


def rank_distinct(candidates: Sequence[C]) -> list[C]:
    """Return the candidates best first, with only the best of an item that is repeated."""
    ranked = _rank(candidates)
    if len({candidate.item_id for candidate in ranked}) < len(ranked):
        return _without_repeats(ranked)
    return ranked


def pools_of(ranked: list[C], budget: Budget | None, run_above: Run | None = None) -> Pools[C]:
    """Do the rest of `build_pools`, for candidates that are ranked and distinct."""
    by_type = _group(ranked)
    sizes = {name: len(pool) for name, pool in by_type.items()}
    if budget is not None and budget.never_shown:
        hidden = {name for name in budget.never_shown if by_type.pop(name, None)}
        if hidden:
            ranked = [c for c in ranked if canonical_name(c.content_type) not in hidden]
    return Pools(by_type, ranked, sizes, run_above)


def scores_of(pool: Sequence[C], ranks: slice) -> list[float]:
    """Return the scores at these ranks of a pool, with -inf for a missing one."""
    if (unbuilt := as_unbuilt(pool)) is not None:
        return unbuilt.scores(ranks)
    scores: list[float] = [*map(_score, pool[ranks])]
    if scores and scores[-1] is None:
        return [-math.inf if score is None else score for score in scores]
    return scores


def count_unscored(ranked: Sequence[C]) -> int:
    """Return how many of these candidates, which are best first, have no score."""
    if (unbuilt := as_unbuilt(ranked)) is not None:
        return unbuilt.unscored
    if not ranked or ranked[-1].score is not None:
        return 0
    return sum(candidate.score is None for candidate in ranked)


def _rank(candidates: Sequence[C]) -> list[C]:
    """Return the candidates best first and unscored last. Ties keep their input order."""
    try:
        return sorted(candidates, key=_score, reverse=True)
    except TypeError:
        scored = [candidate for candidate in candidates if candidate.score is not None]
        unscored = [candidate for candidate in candidates if candidate.score is None]
        return sorted(scored, key=_score, reverse=True) + unscored


def _without_repeats(ranked: list[C]) -> list[C]:
    best: dict[tuple[str, Hashable], C] = {}
    for candidate in ranked:
        best.setdefault((canonical_name(candidate.content_type), candidate.item_id), candidate)
    return list(best.values())


def _group(ranked: list[C]) -> dict[str, list[C]]:
    # Grouping by the spelling first costs one canonical_name per type, not one per candidate.
    by_spelling: defaultdict[str, list[C]] = defaultdict(list)
    for candidate in ranked:
        by_spelling[candidate.content_type].append(candidate)
    by_type = {canonical_name(spelling): pool for spelling, pool in by_spelling.items()}
    if len(by_type) < len(by_spelling):
        by_type = {name: [] for name in by_type}
        for candidate in ranked:
            by_type[canonical_name(candidate.content_type)].append(candidate)
    return by_type
