"""A weight on each type's scores: reward shaping, applied at serving time.

A negative score is divided by its weight, not multiplied, so that a larger weight always helps.
"""

import math
from collections.abc import Mapping
from typing import Any

from blending.budget import Budget
from blending.names import canonical_name, label
from blending.pools import C, Pools
from blending.randomness import RequestRandom
from blending.slate import Slate, certain_slate


class Weighted:
    """Sorts the candidates by score, after scaling each score by its content type's weight."""

    aims_at_budget = False
    is_random = False

    def __init__(self, weights: Mapping[Any, float]) -> None:
        self.weights = {canonical_name(label(name)): float(w) for name, w in weights.items()}
        if len(self.weights) < len(weights):
            raise ValueError("weights names a content type twice")
        for name, weight in self.weights.items():
            if not 0 < weight < math.inf:
                raise ValueError(
                    f"the weight of {name!r} must be positive; a share of 0 hides a type"
                )

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        return certain_slate(sorted(pools.ranked, key=self._weighted_score, reverse=True)[:size])

    def _weighted_score(self, candidate: C) -> float:
        if candidate.score is None:
            return -math.inf
        weight = self.weights.get(canonical_name(candidate.content_type), 1.0)
        return candidate.score * weight if candidate.score >= 0 else candidate.score / weight
