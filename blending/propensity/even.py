"""The counts that even blending can draw for a request, and their exact propensities."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import accumulate, pairwise
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from blending import portable
from blending.cache import BoundedCache
from blending.portable import Floats, round_significant
from blending.propensity.multinomial import PropensityTables
from blending.slate import MAX_POSITIONS
from blending.supply import Supply

# Quotas are integers with this many units per position, so that 0.1 * 30 is exactly 3.
UNITS = 10**12
_BYTES_PER_TYPE = 900


class Allotment(NamedTuple):
    """The outcomes that even blending can draw for one supply, and their probabilities.

    An outcome gives each type a count. There are at most as many outcomes as types.
    """

    # Each outcome's probability, multiplied by UNITS.
    weights: list[int]
    # A uniform number between two edges picks an outcome.
    edges: list[float]
    # For each type, its count in each outcome.
    counts: Mapping[str, tuple[int, ...]]
    # The counts of the types that have the same in every outcome.
    certain_counts: Mapping[str, int]
    tables: PropensityTables
    # What `outcome` has returned so far.
    known: dict[int, tuple[list[str], float]]

    def outcome(self, index: int) -> tuple[list[str], float]:
        """Return the outcome's types, each as often as it is counted, and `log_probability`."""
        if index not in self.known:
            types = [name for name, counts in self.counts.items() for _ in range(counts[index])]
            self.known[index] = types, self.log_probability(index)
        return self.known[index]

    def log_probability(self, outcome: int) -> float:
        """Return the log probability of any one slate that has this outcome's counts."""
        counts = [by_outcome[outcome] for by_outcome in self.counts.values()]
        logs = [log_factorial(count) for count in counts]
        chance = portable.log(self.weights[outcome] / UNITS)
        return math.fsum([chance, *logs, -log_factorial(sum(counts))])


def _allot(supply: Supply) -> Allotment:
    shares, pool_sizes, length = supply
    quotas = _quotas([share for _, share in shares], pool_sizes, length)
    by_type = dict(zip((name for name, _ in shares), quotas, strict=True))
    return Allotment(
        *roundings(by_type),
        {name: quota // UNITS for name, quota in by_type.items() if not quota % UNITS},
        PropensityTables(
            MappingProxyType({name: _TABLES[quota, length] for name, quota in by_type.items()}),
            MappingProxyType({name: quota / UNITS for name, quota in by_type.items()}),
        ),
        {},
    )


def roundings(
    quotas: Mapping[str, int],
) -> tuple[list[int], list[float], dict[str, tuple[int, ...]]]:
    """Return an `Allotment`'s weights, edges and counts, from systematic sampling of the quotas.

    The quotas are laid end to end, and one point is placed in each position, all at the same random
    offset. A quota of 1.4 therefore covers either one point or two.
    """
    ends = [0, *accumulate(quotas.values())]
    offsets = sorted({-end % UNITS for end in ends})
    counts = {
        name: tuple((end + offset) // UNITS - (start + offset) // UNITS for offset in offsets)
        for name, (start, end) in zip(quotas, pairwise(ends), strict=True)
    }
    weights = [high - low for low, high in pairwise([*offsets, UNITS])]
    return weights, [offset / UNITS for offset in offsets[1:]], counts


def quotas_beyond_slots(
    shares: Sequence[float], pool_sizes: Sequence[int], slots: Sequence[int], blended: int
) -> list[int]:
    """Return each type's expected count on the `blended` positions, in parts of 1/`UNITS`.

    A type's slots count towards its quota. A type with more slots than that gets no other position,
    and the rest divide what is left by their shares.
    """
    sharing = list(range(len(shares)))
    while True:
        positions = blended + sum(slots[index] for index in sharing)
        quotas = _quotas([shares[i] for i in sharing], [pool_sizes[i] for i in sharing], positions)
        beyond = {i: quota - slots[i] * UNITS for i, quota in zip(sharing, quotas, strict=True)}
        if min(beyond.values(), default=0) >= 0:
            return [beyond.get(index, 0) for index in range(len(shares))]
        sharing = [index for index in sharing if beyond[index] >= 0]


def _quotas(shares: Sequence[float], pool_sizes: Sequence[int], length: int) -> list[int]:
    """Return each type's expected count, in whole parts of 1/`UNITS` of a position.

    The counts fill the `length` positions exactly, and none exceeds its pool's size.
    """
    quotas = [size * UNITS for size in pool_sizes]
    roomy = sorted(range(len(shares)), key=lambda index: pool_sizes[index] / shares[index])
    positions = length
    while roomy:
        total = math.fsum(shares[index] for index in roomy)
        if shares[roomy[0]] / total * positions < pool_sizes[roomy[0]]:
            break
        positions -= pool_sizes[roomy.pop(0)]
    for index in roomy:
        quotas[index] = min(round(shares[index] / total * positions * UNITS), quotas[index])
    # The rounding error goes to quotas that it cannot carry past a whole number.
    for index in sorted(roomy, key=lambda index: abs(quotas[index] % UNITS - UNITS // 2)):
        fraction = quotas[index] % UNITS
        missing = length * UNITS - sum(quotas)
        quotas[index] += max(-fraction, min(missing, -fraction % UNITS))
    return quotas


def _table(key: tuple[int, int]) -> Floats:
    """Return the [rank, position] propensities of a type, given (its quota, the slate's length)."""
    quota, length = key
    floor, fraction = divmod(quota, UNITS)
    table = np.zeros((floor + bool(fraction), length))
    for count, weight in ((floor, UNITS - fraction), (floor + 1, fraction)):
        if count and weight:
            table[:count] += shuffled(count, length) * (weight / UNITS)
    rounded = round_significant(table)
    rounded.flags.writeable = False
    return rounded


def shuffled(count: int, length: int) -> Floats:
    """Return the [rank, position] propensities of `count` items at uniformly random positions.

    The items keep their order, so rank m is at position j if m of them are above j and the rest are
    below it.
    """
    ways = binomials()[:count, :length]
    return ways * ways[::-1, ::-1] / float(math.comb(length, count))


@cache
def binomials() -> Floats:
    """Return a table whose [k, n] is n choose k."""
    rows = [[1] * MAX_POSITIONS]
    for _ in range(MAX_POSITIONS - 1):
        rows.append([0, *accumulate(rows[-1][:-1])])
    return np.array([[float(ways) for ways in row] for row in rows])


@cache
def log_factorial(count: int) -> float:
    return log_factorial(count - 1) + portable.log(count) if count > 1 else 0.0


_TABLES = BoundedCache(_table, lambda _, table: 300 + table.nbytes, 4 * 2**20)
ALLOTMENTS = BoundedCache(
    _allot,
    lambda supply, allotment: sum(
        t.nbytes + 8 * supply[2] + _BYTES_PER_TYPE for t in allotment.tables.by_type.values()
    ),
    16 * 2**20,
)
