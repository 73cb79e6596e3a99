"""The compact form in which slates wait to be judged, and its conversion for the drift tests."""

from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from blending.control.forecast import counts_by_request
from blending.drift.position_bias import PositionBias, ViewFigures
from blending.drift.served import Served, band
from blending.drift.viewed import Viewed
from blending.portable import Floats
from stream_app.policy.document import Policy
from stream_app.store.tallies.evidence import Views
from stream_app.store.tallies.slate_groups import EVENT, SlateCounts, renumber_markets

# The tests hold some 700 bytes for each slate and type. These bound how many they take at once.
_CELLS_AT_ONCE = 20_000
_MOST_CELLS_IN_A_SLOT = 40_000


class Block(msgspec.Struct, array_like=True):
    """Slates of one scope and arm that were counted together, under one budget."""

    counted_at: float
    earliest: float
    latest: float
    names: list[str]
    markets: list[str]
    #: By [field, type]: what all of its slates have in common.
    constants: list[list[float]]
    is_personalized: bool
    #: How many figures a row has for each type.
    fields: int
    packed: bytes

    @property
    def rows(self) -> NDArray[np.void]:
        return np.frombuffer(self.packed, _row_type(self.fields, len(self.names)))

    def with_rows(self, rows: NDArray[np.void]) -> "Block":
        times = rows["event"]["time"]
        return msgspec.structs.replace(
            self, earliest=float(times.min()), latest=float(times.max()), packed=rows.tobytes()
        )


@lru_cache(maxsize=256)
def _row_type(fields: int, types: int) -> np.dtype[np.void]:
    return np.dtype([("event", EVENT), ("length", "u1"), ("figures", "<f4", (fields, types))])


def _filled(
    empty: Block, events: NDArray[np.void], lengths: Floats, figures: Sequence[Floats]
) -> Block | None:
    rows = np.empty(len(events), _row_type(empty.fields, len(empty.names)))
    rows["event"], rows["length"] = events, lengths
    for field, values in enumerate(figures):
        rows["figures"][:, field] = values
    return empty.with_rows(rows[lengths > 0]) if lengths.any() else None


def served_block(slates: SlateCounts, policy: Policy | None) -> Block | None:
    """Return the block of the slates that are not empty, or None if all are."""
    group, tolerance = slates.group, slates.group.tolerance
    names, shares = list(group.budget), list(group.budget.values())
    counts = np.column_stack([slates.served[name] for name in names])
    meant, allowed = counts, np.outer(slates.lengths, shares)
    if slates.expected:
        meant = np.column_stack([slates.expected[name] for name in names])
    if slates.expected and not group.personalized:
        allowed = meant
    elif slates.pool_sizes:
        pools = np.column_stack([slates.pool_sizes[name] for name in names]) * np.greater(shares, 0)
        strategy = policy.strategy if policy else "even"
        allowed = counts_by_request(pools, slates.lengths, np.array(shares), strategy)
    is_floor = group.protect is not None
    bands = [
        band(0 if is_floor and name not in (group.protect or ()) else share, tolerance, is_floor)
        for name, share in group.budget.items()
    ]
    # With the room above the band, a type that a block lacks is all zeros, and has no band.
    constants = [shares, [lowest for lowest, _ in bands], [1 - highest for _, highest in bands]]
    about = names, slates.markets, constants, group.personalized
    empty = Block(slates.counted_at, 0, 0, *about, 3, b"")
    return _filled(empty, slates.events, slates.lengths, (counts, meant, allowed))


def viewed_block(
    views: Views, budget: dict[str, float], tolerance: float, bias: PositionBias
) -> Block | None:
    """Return the block of these slates' views of the types in `budget`, and update `bias`."""
    names = list(budget)
    of_type = np.dstack([views.of_type(name) for name in names])
    figures = bias.measure(views.viewed, views.served, of_type)
    constants = [list(budget.values()), [tolerance] * len(names)]
    empty = Block(views.counted_at, 0, 0, names, [], constants, False, len(figures), b"")
    return _filled(empty, views.events, views.viewed.sum(axis=1), figures)


class Batch(NamedTuple):
    """The slates of several blocks, in the order of time."""

    names: list[str]
    markets: list[str]
    events: NDArray[np.void]
    lengths: Floats
    is_personalized: NDArray[np.bool]
    #: By [slate, field, type]: a block's figures, and then its constants.
    figures: Floats

    def served(self, salt: int) -> Served:
        """Return the arrays of `served_block`s. `salt` gives a user separate votes elsewhere."""
        counts, meant, allowed, budgets, lowest, room = self.figures.swapaxes(0, 1)
        each = self.events["time"], self.events["voter"] ^ salt, self.lengths, self.is_personalized
        return Served(*each, counts, meant, allowed, budgets, lowest, 1 - room)

    def viewed(self, salt: int) -> Viewed:
        """Return the arrays of `viewed_block`s. `salt` gives a user separate votes elsewhere."""
        *figures, budgets, tolerances = self.figures.swapaxes(0, 1)
        each = self.events["time"], self.events["voter"] ^ salt, self.lengths
        return Viewed(*each, ViewFigures(*figures), budgets, tolerances)

    def rows_by_market(self) -> Iterator[tuple[str, NDArray[np.intp]]]:
        numbers = self.events["market"]
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            if number := numbers[rows[0]]:
                yield self.markets[number - 1], rows


def batches(blocks: Sequence[Block], slot_seconds: float, also: Collection[str]) -> Iterator[Batch]:
    """Yield the blocks' slates in the order of time, a bounded number of whole slots at once.

    The batches have a column for each type of the blocks, and for those in `also`.
    """
    names = sorted({*also, *(name for block in blocks for name in block.names)})
    first, markets = blocks[0], dict[str, int]()
    parts = [block.rows for block in blocks]
    owners = np.repeat(np.arange(len(blocks)), [len(part) for part in parts])
    events = np.concatenate([part["event"] for part in parts])
    lengths = np.concatenate([part["length"] for part in parts])
    figures = np.zeros((len(events), first.fields, len(names)), np.float32)
    constants, start = np.zeros((len(blocks), len(first.constants), len(names))), 0
    for block, part, own_constants in zip(blocks, parts, constants, strict=True):
        rows, columns = slice(start, start + len(part)), [names.index(n) for n in block.names]
        figures[rows, :, columns], own_constants[:, columns] = part["figures"], block.constants
        renumber_markets(events[rows], block.markets, markets)
        start = rows.stop
    is_personalized = np.array([block.is_personalized for block in blocks])
    order = np.argsort(events["time"], kind="stable")
    for places in _whole_slots(events["time"][order], slot_seconds, len(names)):
        chosen = order[places]
        yield Batch(
            names,
            list(markets),
            events[chosen],
            lengths[chosen].astype(float),
            is_personalized[owners[chosen]],
            np.concatenate([figures[chosen], constants[owners[chosen]]], axis=1),
        )


def _whole_slots(times: Floats, slot_seconds: float, types: int) -> Iterator[slice]:
    """Divide ascending times at the ends of slots. A slot of very many slates is sampled."""
    slots = times // slot_seconds if slot_seconds else np.arange(len(times))
    start = 0
    while start < len(times):
        last = slots[min(start + _CELLS_AT_ONCE // types, len(times) - 1)]
        stop = int(slots.searchsorted(last, "left" if last > slots[start] else "right"))
        if len(times) - start <= _CELLS_AT_ONCE // types:
            stop = len(times)
        yield slice(start, stop, 1 + (stop - start) * types // _MOST_CELLS_IN_A_SLOT)
        start = stop
