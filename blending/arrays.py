"""Blending for lists and NumPy arrays: the interface for notebooks and other programs."""

import math
import reprlib
import secrets
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict, replace
from numpy.typing import NDArray

from blending.budget import Budget
from blending.columns import as_list, is_missing
from blending.names import canonical_name, label
from blending.pools import Pools
from blending.portable import Floats
from blending.randomness import RequestRandom, Seed, read_seed
from blending.slate import MAX_POSITIONS, Slate
from blending.strategies import check_needs_no_scores, strategy_named
from blending.strategies.rules.eligible import Shown, eligible_pools
from blending.strategies.rules.page import read_count
from blending.strategies.rules.pins import Pins

Weights = Mapping[Any, Any] | str


class Row(NamedTuple):
    """A candidate, with its `number` in the input."""

    item_id: Hashable
    content_type: str
    score: float | None
    number: int
    group: str | None = None


class BlendedSlate:
    """A slate drawn by `blend`. Each sequence has one entry per filled position."""

    def __init__(self, slate: Slate[Row], pools: Pools[Row], shape: tuple[int, int]) -> None:
        self._slate, self._pools, self._shape = slate, pools, shape
        #: Each item's index in the input, so `scores[slate.indices]` are the slate's scores.
        self.indices: NDArray[np.intp] = np.array([c.number for c in slate.candidates], np.intp)
        self.item_ids: list[Hashable] = [c.item_id for c in slate.candidates]
        self.content_types: list[str] = slate.content_types
        #: Each item's rank within its content type, counted from 0.
        self.ranks: NDArray[np.intp] = np.array(slate.ranks, np.intp)
        #: P(this item at this position), over all the slates that could have been drawn. These and
        #: `expected_counts` are NaN if exact values would cost too much to compute.
        self.propensities: Floats = np.array(slate.propensities, float)
        #: P(this item here, given the items above it).
        self.step_probabilities: Floats = np.array(slate.step_probabilities)
        self.log_probability: float = slate.log_probability
        #: The expected number of positions for each content type that has candidates.
        self.expected_counts: dict[str, float] = {
            name: math.nan
            if slate.expected_counts is None
            else slate.expected_counts.get(name, 0.0)
            for name in sorted(pools.sizes)
        }

    def propensity_matrix(self) -> Floats:
        """Return a matrix whose [i, j] is the probability that candidate i lands at position j.

        Candidates are in input order. Raises ValueError for a softmax slate that is too large for
        exact propensities.
        """
        if self._slate.tables is None:
            raise ValueError("exact propensities would cost too much for a softmax of this size")
        matrix = np.zeros(self._shape)
        for row in self._slate.matrix_rows(self._pools, self._shape[1]):
            matrix[row.candidate.number] = row.positions
        return matrix

    def __getstate__(self) -> dict[str, Any]:
        # The cached tables come as read-only views, which cannot be pickled.
        fields = asdict(self._slate).items()
        plain: dict[str, Any] = {k: dict(v) for k, v in fields if isinstance(v, Mapping)}
        return vars(self) | {"_slate": replace(self._slate, **plain)}

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return f"BlendedSlate(item_ids={self.item_ids}, content_types={self.content_types})"


def blend(
    scores: Iterable[Any],
    content_types: Iterable[Any],
    budget: Weights,
    slate_size: int = 10,
    *,
    item_ids: Iterable[Hashable] | None = None,
    request_id: str | int | None = None,
    seed: Seed | None = None,
    strategy: str = "multinomial",
    shown: Iterable[Any] | None = None,
    groups: Iterable[Any] | None = None,
    max_per_group: int | None = None,
    **options: Any,
) -> BlendedSlate:
    """Draw a slate from candidates that are given as parallel sequences.

    With a `request_id` or a `seed`, the slate is reproducible, and is the one that a worker draws
    for that request (the seed defaults to 0). With neither, every call draws a new slate. In a loop
    over users, pass each one's `request_id`, since one `seed` alone gives them all one layout. A
    `seed` that is a random generator is drawn from.

    A score of None or NaN ranks last. With `item_ids`, a repeated item keeps its best score.
    `options` are passed to the strategy: protect, lambda_, pins, temperature, weights, and the page
    rules slots and max_run. Raises ValueError if an argument is invalid.

    `shown` has the earlier pages' items in order, none of which is shown again. Each is a pair
    `(item_id, content_type)`, or a mapping with those keys. Without `item_ids`, an item's id is its
    index. `groups` has each candidate's group or None, and `max_per_group` caps them.
    """
    rows = read_rows(scores, content_types, item_ids)
    size = checked_size(slate_size)
    if request_id is None:
        request_id = secrets.token_hex(16) if seed is None else ""
    random = RequestRandom(read_seed(seed), label(request_id))
    shares = budget if isinstance(budget, Budget) else Budget(budget)
    chosen, earlier = strategy_named(strategy, **options), read_shown(shown)
    if max_per_group is not None:
        max_per_group, rows = read_count(max_per_group, "max_per_group"), _grouped(rows, groups)
    pools, _ = eligible_pools(rows, shares, earlier, max_per_group, chosen, size)
    if _are_category_codes(pools.sizes, shares):
        warnings.warn(
            f"the content types are numbers, but the budget names {reprlib.repr(list(shares))}, so "
            "it has no effect: pass the types' names rather than their category codes",
            stacklevel=2,
        )
    return BlendedSlate(chosen.draw(pools, shares, size, random), pools, (len(rows), size))


def _are_category_codes(types: Collection[str], budget: Budget) -> bool:
    def is_code(name: str) -> bool:
        return name.lstrip("-").isdecimal()

    return bool(types) and all(map(is_code, types)) and not any(map(is_code, budget))


def propensities(
    budget: Weights,
    pool_sizes: Mapping[Any, int],
    slate_size: int = 10,
    *,
    strategy: str = "multinomial",
    slots: Mapping[Any, Any] | None = None,
    max_run: int | Mapping[Any, int] | None = None,
) -> dict[str, Floats]:
    """Return a [rank, position] table of propensities for each content type in the budget.

    A table has a row for each of the pool's best `slate_size` items. `strategy` must be multinomial
    or even, whose propensities need no scores. `slots` may name only types of the budget, and
    `max_run` applies as on a first page. Raises ValueError if an argument is invalid.
    """
    check_needs_no_scores(strategy)
    size = checked_size(slate_size)
    shares = Budget(budget)
    sizes = {canonical_name(label(name)): _pool_size(n) for name, n in pool_sizes.items()}
    depths = [min(sizes.get(name, 0), size) for name in shares]
    types = np.repeat(np.array(list(shares), object), depths)
    check_slots_name_types(slots, shares)
    rules: dict[str, Any] = {"slots": slots, "max_run": max_run}
    rules = {name: rule for name, rule in rules.items() if rule is not None}
    slate = blend(np.zeros(len(types)), types, shares, size, seed=0, strategy=strategy, **rules)
    matrix = slate.propensity_matrix()
    return dict(zip(shares, np.split(matrix, np.cumsum(depths)[:-1]), strict=True))


def expected_counts(
    budget: Weights,
    pool_sizes: Mapping[Any, int],
    slate_size: int = 10,
    *,
    strategy: str = "multinomial",
    slots: Mapping[Any, Any] | None = None,
    max_run: int | Mapping[Any, int] | None = None,
) -> dict[str, float]:
    """Return the expected number of positions for each content type in the budget.

    The arguments are those of `propensities`. Raises ValueError if one is invalid.
    """
    tables = propensities(
        budget, pool_sizes, slate_size, strategy=strategy, slots=slots, max_run=max_run
    )
    return {name: round(float(table.sum()), 10) for name, table in tables.items()}


def check_slots_name_types(slots: Mapping[Any, Any] | None, budget: Budget) -> None:
    """Raise ValueError if a slot names anything but a type of the budget."""
    for position, pin in Pins({} if slots is None else slots, "slots").by_position.items():
        if pin.type_among(budget) not in budget:
            raise ValueError(f"slot {position} is not a type of the budget, which it must be here")


def _pool_size(written: Any) -> int:
    """Return a pool's size, given as any whole number. A missing one is 0, as after a pivot."""
    value = written.as_py() if hasattr(written, "as_py") else written
    if is_missing(value):
        return 0
    try:
        size = int(value)
    except (TypeError, ValueError, OverflowError):
        size = None
    if size is None or size != value:
        raise ValueError(f"a pool size is {reprlib.repr(value)}, but must be a whole number")
    if size < 0:
        raise ValueError("a pool size cannot be negative")
    return size


def checked_size(slate_size: int) -> int:
    if is_missing(slate_size) or slate_size not in range(1, MAX_POSITIONS + 1):
        raise ValueError(f"slate_size is {slate_size!r}, but must be from 1 to {MAX_POSITIONS}")
    return int(slate_size)


def read_rows(
    scores: Iterable[Any], content_types: Iterable[Any], item_ids: Iterable[Hashable] | None
) -> list[Row]:
    values, types = as_list(scores, "scores"), as_list(content_types, "content_types")
    if isinstance(item_ids, Mapping | Set):
        item_ids = list(item_ids)
    ids = range(len(values)) if item_ids is None else as_list(item_ids, "item_ids")
    for name, column in (("content_types", types), ("item_ids", ids)):
        if len(column) != len(values):
            raise ValueError(f"there are {len(values)} scores but {len(column)} {name}")
    rows = []
    for number, (item_id, content_type, value) in enumerate(zip(ids, types, values, strict=True)):
        try:
            score = math.nan if value is None else float(value)
        except (TypeError, ValueError):
            if not is_missing(value):
                raise ValueError(f"scores[{number}] is {value!r}, not a number") from None
            score = math.nan
        name = content_type if type(content_type) is str else _type_name(content_type, number)
        rows.append(Row(item_id, name, None if math.isnan(score) else score, number))
    return rows


def _type_name(content_type: Any, number: int) -> str:
    """Return a content type as text. A database's row of one value stands for that value."""
    if isinstance(content_type, list | tuple | np.ndarray) and len(content_type) == 1:
        (content_type,) = content_type
    if isinstance(content_type, list | dict | set | np.ndarray):
        raise ValueError(f"content_types[{number}] is {reprlib.repr(content_type)}, not one name")
    if is_missing(content_type):
        raise ValueError(f"content_types[{number}] is missing")
    return label(content_type)


def _grouped(rows: list[Row], groups: Iterable[Any] | None) -> list[Row]:
    if groups is None:
        raise ValueError("max_per_group needs groups, one for each candidate")
    if len(values := as_list(groups, "groups")) != len(rows):
        raise ValueError(f"there are {len(rows)} scores but {len(values)} groups")
    return [
        row if is_missing(group) else row._replace(group=label(group) or None)
        for row, group in zip(rows, values, strict=True)
    ]


def read_shown(shown: Iterable[Any] | None) -> Shown:
    items = []
    for number, item in enumerate(() if shown is None else shown):
        try:
            if isinstance(item, str | bytes):
                raise TypeError
            is_record = isinstance(item, Mapping)
            item_id, name = (item["item_id"], item["content_type"]) if is_record else item
        except (KeyError, TypeError, ValueError):
            wanted = "a pair (item_id, content_type), or a mapping with those keys"
            raise ValueError(f"shown[{number}] is {reprlib.repr(item)}, not {wanted}") from None
        items.append((canonical_name(label(name)), label(item_id)))
    return items
