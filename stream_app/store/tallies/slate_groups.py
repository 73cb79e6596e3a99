"""The slates of the evidence stream: packed by group as they are counted, and read as arrays."""

import struct
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh32_intdigest

from blending.control.rule_gaps import FIGURES
from blending.drift.votes import ANONYMOUS
from blending.portable import Floats
from stream_app.events.served import AppliedRules, ServedSlate
from stream_app.policy.attribution import Attribution

#: A slate's event time, its voter, and its market's number, which is 0 if it has none.
EVENT = np.dtype([("time", "<f8"), ("voter", "<u4"), ("market", "<u4")])
_pack_event = struct.Struct("<dII").pack


def voter_of(slate: ServedSlate) -> int:
    """Return the hash that stands for the slate's user in the drift tests."""
    if slate.user_id is None:
        return xxh32_intdigest(slate.request_id.encode()) | ANONYMOUS
    return xxh32_intdigest(slate.user_id.encode()) % ANONYMOUS


class SlateGroup(msgspec.Struct, array_like=True):
    """The slates of one batch that are checked against the same budget."""

    scope: str
    arm: str | None
    budget: dict[str, float]
    tolerance: float
    #: Under at_least, the budget is only a floor, and only for these types.
    protect: list[str] | None
    #: Whether the strategy aims at the budget and logs its expected counts.
    has_expected: bool
    #: The latest request's surface and market, to tell later if its traffic has changed scope.
    surface: str = ""
    market: str | None = None
    #: One packed row for each slate, in the layout of `_row_type`.
    rows: bytearray = msgspec.field(default_factory=bytearray)
    #: Under `hold` or `personalize`, a byte for each slate and budgeted type: its pool's size, up
    #: to the length.
    pools: bytearray = msgspec.field(default_factory=bytearray)
    personalized: bool = False
    #: An EVENT for each slate. The first release wrote none.
    events: bytearray = msgspec.field(default_factory=bytearray)
    #: The markets' numbers, from 1 up.
    markets: dict[str, int] = {}
    #: A byte for each slate, budgeted type and one of FIGURES, up to the last slate that page rules
    #: have changed. They are 0 for the other slates.
    rule_figures: bytearray = msgspec.field(default_factory=bytearray)

    @classmethod
    def like(cls, first: ServedSlate, attribution: Attribution) -> "SlateGroup":
        """Return an empty group for slates with this one's logged policy and attribution."""
        return cls(
            attribution.scope,
            attribution.arm,
            dict(attribution.budget),
            attribution.tolerance,
            None if attribution.protect is None else list(attribution.protect),
            attribution.aims_at_budget and first.expected_counts is not None,
            personalized=first.policy.personalized,
        )

    def add(
        self, index: int, slate: ServedSlate, served: Mapping[str, int], time: float, voter: int
    ) -> None:
        """Append a slate's row. `index` is its place in the batch, `served` its counts by type."""
        length = len(slate.content_types)
        row: list[float] = [index, length, *[served.get(name, 0) for name in self.budget]]
        if self.has_expected and slate.expected_counts is not None:
            row += [slate.expected_counts.get(name, 0.0) for name in self.budget]
            if (sizes := slate.pool_sizes) is not None:
                self.pools.extend([min(sizes.get(name, 0), length) for name in self.budget])
            if slate.page_rules is not None:
                self._add_rule_figures(slate.page_rules, slate.content_types)
        self.rows += struct.pack(f"<{len(row)}f", *row)
        self.surface, self.market = slate.surface, slate.market
        markets = self.markets
        market = 0 if slate.market is None else markets.setdefault(slate.market, len(markets) + 1)
        self.events += _pack_event(time, voter, market)

    def _add_rule_figures(self, rules: AppliedRules, content_types: list[str]) -> None:
        length, slates = len(content_types), len(self.events) // EVENT.itemsize
        slots = [content_types[at] for at in rules.filled_slots or () if at < length][:length]
        counts = rules.pool_sizes, rules.removed_as_shown or {}, rules.removed_by_group or {}
        figures = self.rule_figures
        figures += bytes(slates * len(self.budget) * len(FIGURES) - len(figures))
        for name in self.budget:
            figures.extend([min(each.get(name) or 0, length) for each in counts])
            figures.extend((slots.count(name), len(slots)))

    def columns(self, counted_at: float) -> dict[str, NDArray[Any]]:
        """Return the columns of `rows`, `pool_sizes`, `events` and `rule_figures`, by slate.

        An event's time that is missing, or is after `counted_at`, becomes that.
        """
        rows = np.frombuffer(self.rows, self._row_type())
        pool_sizes = np.frombuffer(self.pools, np.uint8)
        width = len(FIGURES) if self.rule_figures else 0
        padded = self.rule_figures.ljust(len(rows) * len(self.budget) * width, b"\0")
        figures = np.frombuffer(padded, np.uint8)
        if self.events:
            events = np.frombuffer(self.events, EVENT).copy()
            np.clip(events["time"], 0, counted_at, out=events["time"])
        else:
            events = unknown_events(len(rows), counted_at)
        return {name: rows[name] for name in rows.dtype.names or ()} | {
            "pool_sizes": pool_sizes.reshape(len(rows), len(pool_sizes) // len(rows)),
            "events": events,
            "rule_figures": figures.reshape(len(rows), len(self.budget), width),
        }

    def counts(self, is_new: NDArray[np.bool], counted_at: float) -> "SlateCounts":
        """Return those of its slates that are new, as the rules take them."""
        columns = {name: column[is_new] for name, column in self.columns(counted_at).items()}
        return joined([Part(self, columns, counted_at)])

    def _row_type(self) -> np.dtype[np.void]:
        types = len(self.budget)
        return np.dtype(
            [
                ("index", "<f4"),
                ("length", "<f4"),
                ("served", "<f4", (types,)),
                ("expected", "<f4", (types if self.has_expected else 0,)),
            ]
        )


class SlateCounts(NamedTuple):
    """Newly counted slates of one group. Each array has one entry for each slate."""

    group: SlateGroup
    lengths: Floats
    served: Mapping[str, Floats]
    expected: Mapping[str, Floats] | None
    pool_sizes: Mapping[str, Floats] | None
    events: NDArray[np.void]
    #: The names of the markets that `events` number from 1.
    markets: list[str]
    #: When the last of them was counted, by Redis's clock.
    counted_at: float
    #: By [slate, type, figure], or None if no page rule has changed any of the slates.
    rule_figures: NDArray[np.uint8] | None = None


class Part(NamedTuple):
    """The new slates of one batch's group, as its `columns`."""

    group: SlateGroup
    columns: dict[str, NDArray[Any]]
    counted_at: float


def joined(parts: list[Part]) -> SlateCounts:
    """Return the slates of groups that have one scope, arm and budget."""
    group, _, counted_at = parts[-1]

    def column(name: str) -> Floats:
        return np.concatenate([part.columns[name] for part in parts], dtype=float)

    def by_type(name: str) -> dict[str, Floats]:
        return dict(zip(group.budget, column(name).T, strict=False))

    markets: dict[str, int] = {}
    for part in parts:
        renumber_markets(part.columns["events"], part.group.markets, markets)
    return SlateCounts(
        group,
        column("length"),
        by_type("served"),
        by_type("expected") or None,
        by_type("pool_sizes") or None,
        np.concatenate([part.columns["events"] for part in parts]),
        list(markets),
        counted_at,
        _rule_figures(parts),
    )


def _rule_figures(parts: list[Part]) -> NDArray[np.uint8] | None:
    if not any(part.group.rule_figures for part in parts):
        return None
    columns = [part.columns["rule_figures"] for part in parts]
    return np.concatenate(
        [
            each if each.size else np.zeros((*each.shape[:2], len(FIGURES)), np.uint8)
            for each in columns
        ]
    )


def renumber_markets(events: NDArray[np.void], own: Iterable[str], shared: dict[str, int]) -> None:
    """Change the events' markets from their numbers in `own` to those of `shared`, adding any."""
    if numbers := [shared.setdefault(market, len(shared) + 1) for market in own]:
        events["market"] = np.array([0, *numbers])[events["market"]]


def unknown_events(count: int, counted_at: float) -> NDArray[np.void]:
    """Return events for slates that the first release counted: each a request without a user."""
    events = np.zeros(count, EVENT)
    events["time"] = counted_at
    events["voter"] = np.random.default_rng().integers(ANONYMOUS, 2 * ANONYMOUS, count)
    return events
