"""Maximal marginal relevance, as the paper's appendix adapts it to content types.

The first item has the best score. Each later one has the best λ·score - (1 - λ)·D, where D is the
share of its type among the items above it.
"""

import math

from blending.budget import Budget
from blending.names import canonical_name
from blending.pools import C, Pools
from blending.randomness import RequestRandom
from blending.slate import Slate, certain_slate


class Mmr:
    """Picks items greedily by score, with a penalty for types that are already on the slate."""

    aims_at_budget = False
    is_random = False

    def __init__(self, lambda_: float = 0.5) -> None:
        if not 0 <= lambda_ <= 1:
            raise ValueError(f"lambda is {lambda_}, but must be from 0 to 1")
        self._lambda = lambda_

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        # A type's penalty is the same for all its items, so only each pool's best can win. Types
        # not yet shown compete on score alone, so only the first `size` types can get a position.
        queues: dict[str, list[tuple[int, C]]] = {}
        for place, candidate in enumerate(pools.ranked):
            name = canonical_name(candidate.content_type)
            if name in queues or len(queues) < size:
                queues.setdefault(name, []).append((place, candidate))
        taken = dict.fromkeys(queues, 0)
        slate: list[C] = []

        def merit(name: str) -> tuple[bool, float, int]:
            """Return a sort key for a type's next item: unscored last, ties in ranker order."""
            place, candidate = queues[name][taken[name]]
            relevance = self._lambda * (candidate.score or 0) if self._lambda else 0.0
            penalty = (1 - self._lambda) * taken[name] / len(slate) if slate else 0.0
            scored = candidate.score is not None
            return scored, relevance - penalty if scored else -math.inf, -place

        while len(slate) < size and (live := [n for n in queues if taken[n] < len(queues[n])]):
            name = max(live, key=merit)
            slate.append(queues[name][taken[name]][1])
            taken[name] += 1
        return certain_slate(slate)
