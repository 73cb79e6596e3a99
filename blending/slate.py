"""What a strategy is, and what it returns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Generic, NamedTuple, Protocol

import numpy as np

from blending.budget import Budget
from blending.names import canonical_name
from blending.pools import C, Pools
from blending.portable import Floats
from blending.randomness import RequestRandom

MAX_POSITIONS = 200


class MatrixRow(NamedTuple, Generic[C]):
    candidate: C
    content_type: str
    rank: int
    positions: Floats


class Slate(NamedTuple, Generic[C]):
    """A drawn slate. Each list has one entry per filled position."""

    candidates: list[C]
    content_types: list[str]
    ranks: list[int]
    # None, here and in the last two fields, where no exact value is affordable.
    propensities: Sequence[float | None]
    step_probabilities: list[float]
    log_probability: float
    # A type that is left out expects no position.
    expected_counts: Mapping[str, float] | None
    # [rank, position] for each type that is placed by chance. Other types are placed for certain.
    tables: Mapping[str, Floats] | None

    def matrix_rows(self, pools: Pools[C], size: int) -> Iterator[MatrixRow[C]]:
        """The propensities, at all `size` positions, of every item that could have been shown."""
        tables = self.tables or {}
        for name, table in tables.items():
            padded = np.pad(table, ((0, 0), (0, size - table.shape[1])))
            for rank, positions in enumerate(padded):
                yield MatrixRow(pools.by_type[name][rank], name, rank, positions)
        for position, name in enumerate(self.content_types):
            if name not in tables:
                positions = np.zeros(size)
                positions[position] = 1.0
                yield MatrixRow(self.candidates[position], name, self.ranks[position], positions)


class Strategy(Protocol):
    #: Whether its expected counts meet the budget while the pools last.
    aims_at_budget: bool
    #: Whether its slates vary by chance. Only such a log supports off-policy evaluation.
    is_random: bool

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        """Fill up to `size` positions. The same arguments give the same slate."""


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
