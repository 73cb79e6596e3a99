"""Candidates, sorted into one pool per content type."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from operator import attrgetter
from typing import Generic, NamedTuple, Protocol, TypeVar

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
    # A pool of the native core need not build its candidates for this.
    if own_method := getattr(pool, "scores", None):
        scores: list[float] = own_method(ranks)
        return scores
    scores = [*map(_score, pool[ranks])]
    if scores and scores[-1] is None:
        return [-math.inf if score is None else score for score in scores]
    return scores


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
