"""The paper's lower bound: blend only where the ranker's slate leaves a protected type short."""

from collections.abc import Iterable

from blending.budget import Budget
from blending.names import canonical_name, label
from blending.pools import C, Pools
from blending.randomness import RequestRandom
from blending.slate import Slate, certain_slate
from blending.strategies.multinomial import Multinomial

# In floating point, 0.28 * 25 is slightly above 7. A real shortfall is far larger than this.
_ROUNDING = 1e-13


class AtLeast:
    """Keeps the ranker's slate if each protected type has its share, and blends otherwise."""

    aims_at_budget = True
    is_random = True

    def __init__(self, protect: Iterable[object] | str) -> None:
        names = protect.split(",") if isinstance(protect, str) else protect
        self.protect = sorted({canonical_name(label(name)) for name in names})
        if not self.protect:
            raise ValueError("protect needs at least one content type")

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        by_score = certain_slate(pools.ranked[:size])
        for name in self.protect:
            if not (budget and budget.get(name)):
                raise ValueError(f"protect names {name!r}, which has no share in the budget")
            floor = budget[name] * len(by_score.candidates) * (1 - _ROUNDING)
            if by_score.content_types.count(name) < floor:
                return Multinomial().draw(pools, budget, size, random)
        return by_score
