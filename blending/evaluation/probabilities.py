"""What probabilities a target budget would have given the logged slates."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blending.budget import Budget
from blending.evaluation.logged import LoggedSlate
from blending.portable import Floats
from blending.propensity_tables import PROPENSITY_TABLES


class SlateArrays:
    """Logged slates as [slate, position] arrays, padded to the longest."""

    def __init__(self, slates: Sequence[LoggedSlate]) -> None:
        self.slates = slates
        lengths = np.array([len(slate.ranks) for slate in slates])
        self.filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
        self.sizes = np.array([slate.slate_size for slate in slates])
        codes: dict[str, int] = {}
        types = [
            codes.setdefault(name, len(codes)) for slate in slates for name in slate.content_types
        ]
        self.type_names = list(codes)
        self.types = self._padded(types, -1).astype(int)
        self.ranks = self._padded([r for slate in slates for r in slate.ranks], 0).astype(int)
        self.rewards = self._padded([r for slate in slates for r in slate.rewards], 0)
        self.propensities = self._padded([p for slate in slates for p in slate.propensities], 1)
        self.steps = self._padded([p for slate in slates for p in slate.step_probabilities], 1)

    def _padded(self, values: Sequence[float | None], padding: float) -> Floats:
        array = np.full(self.filled.shape, padding, float)
        array[self.filled] = values
        return array


class TargetProbabilities(NamedTuple):
    """[slate, position]. Where the target's slate has ended, a step is 1 and a propensity 0."""

    propensities: Floats
    steps: Floats
    filled: NDArray[np.bool]


def target_probabilities(log: SlateArrays, target: Budget) -> TargetProbabilities:
    """For slates to which `obstacle_to` has found none."""
    names, shares = [n for n, _ in target.positive], np.array([s for _, s in target.positive])
    pools = np.array([[slate.pool_sizes.get(name, 0) for name in names] for slate in log.slates])
    pools = np.minimum(pools, log.sizes[:, None])
    drawn_lengths = np.minimum(pools.sum(axis=1), log.sizes)
    positions = np.arange(log.filled.shape[1])
    drawn = log.filled & (positions < drawn_lengths[:, None])
    # Each position's index among the target's types, or -1.
    kinds = np.array([names.index(n) if n in names else -1 for n in log.type_names] + [-1])[
        log.types
    ]

    running, steps = np.zeros(kinds.shape), np.zeros(kinds.shape)
    for kind, share in enumerate(shares):
        is_kind = kinds == kind
        taken = np.cumsum(is_kind, axis=1) - is_kind
        running += share * (taken < pools[:, kind, None])
        # Blending keeps each type's order, so it cannot draw any item but the next.
        steps += share * (is_kind & (log.ranks == taken))
    steps = np.divide(steps, running, out=np.zeros(kinds.shape), where=running > 0)

    propensities = np.zeros(kinds.shape)
    alike: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)
    for row, sizes in enumerate(np.column_stack([drawn_lengths, pools]).tolist()):
        alike[tuple(sizes)].append(row)
    for (length, *sizes), rows in alike.items():
        if not length:
            continue
        live = [kind for kind, size in enumerate(sizes) if size]
        key = (
            tuple(target.positive[kind] for kind in live),
            tuple(sizes[kind] for kind in live),
            length,
        )
        tables, width = PROPENSITY_TABLES[key].by_type, min(length, len(positions))
        stacked = np.zeros((len(names) + 1, length + 1, length))
        for kind in live:
            stacked[kind, : len(tables[names[kind]])] = tables[names[kind]]
        ranks = np.minimum(log.ranks[rows, :width], length)
        propensities[rows, :width] = stacked[kinds[rows, :width], ranks, positions[:width]]

    is_unnamed = np.array([name not in target for name in log.type_names] + [False])[log.types]
    fillers = is_unnamed & ~drawn
    return TargetProbabilities(
        np.where(drawn, propensities, fillers), np.where(drawn, steps, 1.0), drawn | fillers
    )


def expected_square_weight(slate: LoggedSlate, target: Budget) -> float | None:
    """The item-position weights' mean square over all slates that this request could have had.

    A sample's own weights look even in just those samples that lack the rare heavy ones. This does
    not depend on the draw. None where the logging probabilities cannot be rebuilt.
    """
    if slate.strategy == "softmax":
        return None
    logged, wanted = (_tables(slate, shares) for shares in (slate.budget, target))
    squares = positions = 0.0
    for name, table in wanted.items():
        under = logged[name][: len(table), : table.shape[1]]
        squares += np.divide(table**2, under, out=np.zeros_like(table), where=under > 0).sum()
        positions += table.sum()
    return squares / positions if positions else None


def _tables(slate: LoggedSlate, budget: Mapping[str, float]) -> Mapping[str, Floats]:
    shares = tuple((n, s) for n, s in budget.items() if s > 0 and slate.pool_sizes.get(n))
    sizes = tuple(min(slate.pool_sizes[name], slate.slate_size) for name, _ in shares)
    length = min(sum(sizes), slate.slate_size)
    return PROPENSITY_TABLES[shares, sizes, length].by_type if shares else {}
