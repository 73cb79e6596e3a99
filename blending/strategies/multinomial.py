"""Multinomial blending (Lichtenberg, Di Benedetto and Ruffini, RecSys 2024).

At each position, sample a content type by its share and take that type's best remaining candidate.
With music at 70% and podcasts at 30%, and one podcast in the pool:

    position 0   music    0.7
    position 1   podcast  0.3   its pool is now empty, so the shares are re-normalised
    position 2   music    1.0
"""

import math
from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

from blending import native, portable
from blending.budget import Budget
from blending.cache import BoundedCache
from blending.pools import C, Pools
from blending.portable import Floats
from blending.propensity.multinomial import MULTINOMIAL_TABLES
from blending.randomness import RequestRandom
from blending.slate import Picks, Slate, certain_slate
from blending.supply import Shares, fill_with_unbudgeted, supply_in

core = native.load("blending.strategies._draws")


class Multinomial:
    """Samples a content type for each position, and takes that type's best remaining candidate."""

    aims_at_budget = True
    is_random = True

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        by_type, sizes = pools.by_type, pools.sizes
        shares, _, length = supply = supply_in(by_type, budget, size)
        if not shares:
            return certain_slate(pools.ranked[:size])
        tables, expected_counts = MULTINOMIAL_TABLES[supply]

        if core:
            drawn = core.sample(shares, sizes, tables, random.words(length), DISTRIBUTIONS)
        else:
            drawn = sample(shares, sizes, tables, random.uniforms(length))
        types, ranks, propensities, steps, log_probability = drawn
        slate = Slate(
            Picks(by_type, types, ranks), types, ranks, propensities, steps, log_probability,
            expected_counts, tables,
        )  # fmt: skip
        return slate if length == size else fill_with_unbudgeted(slate, pools, size)


def sample(
    shares: Shares, pool_sizes: dict[str, int], tables: Mapping[str, Floats], uniforms: list[float]
) -> tuple[list[str], list[int], list[float], list[float], float]:
    """Return each position's type, rank, propensity and step probability, and their joint log.

    native/draws.c repeats this loop.
    """
    types, ranks, propensities, steps, log_probability = [], [], [], [], 0.0
    taken = dict.fromkeys(pool_sizes, 0)
    edges, outcomes = DISTRIBUTIONS[shares]
    for position, uniform in enumerate(uniforms):
        name, probability, log = outcomes[bisect_right(edges, uniform)]
        rank = taken[name]
        taken[name] = rank + 1
        types.append(name)
        ranks.append(rank)
        propensities.append(tables[name].item(rank, position))
        steps.append(probability)
        log_probability += log
        if rank + 1 == pool_sizes[name] and position + 1 < len(uniforms):
            shares = tuple([entry for entry in shares if entry[0] != name])
            edges, outcomes = DISTRIBUTIONS[shares]
    return types, ranks, propensities, steps, log_probability


class _Categorical(NamedTuple):
    """A categorical distribution over content types, sampled by bisecting `edges`.

    Each outcome is a type, its probability, and the logarithm of that probability.
    """

    edges: list[float]
    outcomes: list[tuple[str, float, float]]


def _categorical(shares: Shares) -> _Categorical:
    total = math.fsum(share for _, share in shares)
    outcomes = [
        (name, float(f"{share / total:.15g}"), portable.log(share) - portable.log(total))
        for name, share in shares
    ]
    return _Categorical(list(accumulate(share / total for _, share in shares[:-1])), outcomes)


DISTRIBUTIONS = BoundedCache(
    _categorical, lambda shares, _: 400 + 250 * len(shares), max_bytes=16 * 2**20
)
