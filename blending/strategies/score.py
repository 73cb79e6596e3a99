"""The ranker's own order, whatever the types."""

from blending.budget import Budget
from blending.names import canonical_name
from blending.pools import C, Pools
from blending.randomness import RequestRandom
from blending.slate import Slate


class Score:
    aims_at_budget = False

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        return certain_slate(pools.ranked[:size])


def certain_slate(candidates: list[C]) -> Slate[C]:
    """A slate that leaves nothing to chance. Each type's candidates must be its best, in order."""
    content_types = [canonical_name(candidate.content_type) for candidate in candidates]
    counts = dict.fromkeys(content_types, 0)
    ranks = []
    for name in content_types:
        ranks.append(counts[name])
        counts[name] += 1
    certain = [1.0] * len(candidates)
    expected = {name: float(count) for name, count in counts.items()}
    return Slate(candidates, content_types, ranks, certain, certain, 0.0, expected, {})
