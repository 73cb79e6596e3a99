"""The baseline strategy: sort by the ranker's score, and ignore content types."""

from blending.budget import Budget
from blending.pools import C, Pools
from blending.randomness import RequestRandom
from blending.slate import Slate, certain_slate


class Score:
    aims_at_budget = False
    is_random = False

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        return certain_slate(pools.ranked[:size])
