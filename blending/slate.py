"""The interface that every strategy implements, and the slate that it returns."""

from collections.abc import Iterator, Mapping, Sequence
from operator import getitem
from typing import Generic, NamedTuple, Protocol

import msgspec
import numpy as np

from blending.budget import Budget
from blending.names import canonical_name
from blending.pools import C, Pools
from blending.portable import Floats
from blending.randomness import RequestRandom

MAX_POSITIONS = 200


class MatrixRow(NamedTuple, Generic[C]):
    """One row of the propensity matrix: a candidate, and its propensity at each position."""

    candidate: C
    content_type: str
    rank: int
    positions: Floats


class Picks(msgspec.Struct, Generic[C], frozen=True, eq=False):
    """A slate's candidates, which are taken from their pools only if someone asks for them."""

    _by_type: Mapping[str, Sequence[C]]
    _types: list[str]
    _ranks: list[int]

    def __len__(self) -> int:
        return len(self._ranks)

    def __iter__(self) -> Iterator[C]:
        return map(getitem, map(self._by_type.__getitem__, self._types), self._ranks)

    def __getitem__(self, position: int) -> C:
        return self._by_type[self._types[position]][self._ranks[position]]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Picks | list) and [*self] == [*other]

    def __ne__(self, other: object) -> bool:
        return not self == other


class Slate(msgspec.Struct, Generic[C], frozen=True):
    """A drawn slate. Each list has one entry per filled position."""

    candidates: list[C] | Picks[C]
    content_types: list[str]
    ranks: list[int]
    # These, `expected_counts` and `tables` are None if exact values would cost too much.
    propensities: list[float] | list[None] | list[float | None]
    step_probabilities: list[float]
    log_probability: float
    # A type that is missing here has an expected count of 0.
    expected_counts: Mapping[str, float] | None
    # A [rank, position] table of propensities for each type that is placed at random. The other
    # types are placed deterministically.
    tables: Mapping[str, Floats] | None
    # The positions that the rule `slots` filled, and those of them that hold a given item. Such an
    # item has no row in `tables`.
    slots: Sequence[int] = ()
    pinned: Sequence[int] = ()
    # The run limits that were raised, because the slate's counts have no order within `max_run`.
    raised_max_run: Mapping[str, int] | None = None

    def tables_by_rank(self) -> Mapping[str, Floats]:
        """Return `tables` with a row for each pinned item that ranks above a table's last row.

        A row's index is then its item's rank. An item on the slate without a row is certain.
        """
        pinned = {at: (self.content_types[at], self.ranks[at]) for at in self.pinned}
        return with_pinned_rows(self.tables or {}, pinned)

    def matrix_rows(self, pools: Pools[C], size: int) -> Iterator[MatrixRow[C]]:
        """Yield a row of `size` propensities for each item that could have been shown."""
        tables = self.tables_by_rank()
        for name, table in tables.items():
            padded = np.pad(table, ((0, 0), (0, size - table.shape[1])))
            for rank, positions in enumerate(padded):
                yield MatrixRow(pools.by_type[name][rank], name, rank, positions)
        for position, name in enumerate(self.content_types):
            if self.ranks[position] >= len(tables.get(name, ())):
                positions = np.zeros(size)
                positions[position] = 1.0
                yield MatrixRow(self.candidates[position], name, self.ranks[position], positions)


def with_pinned_rows(
    tables: Mapping[str, Floats], pinned: Mapping[int, tuple[str, int]]
) -> dict[str, Floats]:
    """Do `Slate.tables_by_rank`, given each pinned item's type and rank by its position."""
    tables = dict(tables)
    for position, (name, rank) in sorted(pinned.items(), key=lambda entry: entry[1]):
        if rank < len(tables[name]):
            tables[name] = np.insert(tables[name], rank, 0.0, axis=0)
            tables[name][rank, position] = 1.0
    return tables


class Strategy(Protocol):
    """A method that turns a request's pools into a slate. `STRATEGIES` lists them by name."""

    #: Whether the strategy's expected counts meet the budget, as long as no pool runs out.
    aims_at_budget: bool
    #: Whether the strategy is stochastic. Off-policy evaluation needs the log of one that is.
    is_random: bool

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        """Return a slate of up to `size` positions. The same arguments give the same slate."""


def certain_slate(candidates: Sequence[C]) -> Slate[C]:
    """Return a deterministic slate of these candidates, in which every propensity is 1.

    The candidates of each type must be that type's best, in order, for the ranks to be right.
    """
    candidates = list(candidates)
    content_types = [canonical_name(candidate.content_type) for candidate in candidates]
    counts = dict.fromkeys(content_types, 0)
    ranks = []
    for name in content_types:
        ranks.append(counts[name])
        counts[name] += 1
    certain = [1.0] * len(candidates)
    expected = {name: float(count) for name, count in counts.items()}
    return Slate(candidates, content_types, ranks, certain, certain, 0.0, expected, {})
