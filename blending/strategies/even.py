"""Even blending: draw how many positions each type gets, then shuffle them.

A type's quota is its share of the slate, and its count is the quota rounded down or up, with the
quota as its mean. With podcasts at 20% and seven positions, the quota is 1.4:

    60% of slates   6 music, 1 podcast    in any of  7 orders, all equally likely
    40% of slates   5 music, 2 podcasts   in any of 21

A pool that is smaller than its quota is shown whole, and the other types divide the rest by their
shares. blending/propensity/even.py computes the quotas.
"""

from bisect import bisect_right

from blending.budget import Budget
from blending.pools import C, Pools
from blending.propensity.even import ALLOTMENTS, UNITS
from blending.randomness import RequestRandom
from blending.slate import Picks, Slate, certain_slate
from blending.supply import fill_with_unbudgeted, supply_in


class Even:
    """Gives each type its quota of positions, randomly rounded, in a uniformly random order."""

    aims_at_budget = True
    is_random = True

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        by_type = pools.by_type
        shares, _, length = supply = supply_in(by_type, budget, size)
        if not shares:
            return certain_slate(pools.ranked[:size])
        allotment = ALLOTMENTS[supply]
        tables, expected_counts = allotment.tables
        first, *uniforms = random.uniforms(1 + length)
        outcome = bisect_right(allotment.edges, first)
        in_order, log_probability = allotment.outcome(outcome)

        content_types, ranks, propensities, steps = [], [], [], []
        unplaced, taken, counts = [*in_order], dict.fromkeys(allotment.counts, 0), allotment.counts
        # The items above do not reveal which outcome was drawn, so a step probability averages over
        # all outcomes that are still possible. The weights are integers, so this is exact.
        weights, total, certain = allotment.weights, UNITS, allotment.certain_counts
        for position, uniform in enumerate(uniforms):
            left = length - position
            name = unplaced.pop(int(uniform * left) if uniform < 1 else -1)
            rank = taken[name]
            taken[name] = rank + 1
            content_types.append(name)
            ranks.append(rank)
            propensities.append(tables[name].item(rank, position))
            if name in certain:
                steps.append((certain[name] - rank) / left)
                continue
            weights = [w * (n - rank) for w, n in zip(weights, counts[name])]  # noqa: B905
            before, total = total, sum(weights)
            steps.append(total / (before * left))

        slate = Slate(
            Picks(by_type, content_types, ranks), content_types, ranks, propensities, steps,
            log_probability, expected_counts, tables,
        )  # fmt: skip
        return slate if length == size else fill_with_unbudgeted(slate, pools, size)
