"""The evidence stream: what the scripts have newly counted, on its way to the alert rules.

An entry of the stream has either of two sets of fields:

    batch     a `BatchEvidence` as MessagePack
    counted   for each impression of that batch, "1" if it was new and "0" if it was a repeat
    intake    accepted requests, accepted engagements, rejected requests, rejected engagements

    views     slates whose views have had time to arrive, each a SLATE with its states and items
"""

import struct
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from blending.portable import Floats
from stream_app.events.served import ServedSlate
from stream_app.store.client.connection import Keyspace
from stream_app.store.tallies.layout import ITEM, SLATE, STATE_VIEWED, shards_of, type_id

_ENTRIES_PER_READ = 200
_ITEM = np.dtype([(name, f"S{size}") for name, size in ITEM.sizes.items()])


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

    def add(self, index: int, slate: ServedSlate, served: Mapping[str, int]) -> None:
        """Append a slate's row. `index` is its place in the batch, `served` its counts by type."""
        length = len(slate.content_types)
        row: list[float] = [index, length, *[served.get(name, 0) for name in self.budget]]
        if self.has_expected and slate.expected_counts is not None:
            row += [slate.expected_counts.get(name, 0.0) for name in self.budget]
            if (sizes := slate.pool_sizes) is not None:
                self.pools.extend([min(sizes.get(name, 0), length) for name in self.budget])
        self.rows += struct.pack(f"<{len(row)}f", *row)
        self.surface, self.market = slate.surface, slate.market

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the columns of `rows`, and `pool_sizes`. Per-type ones are [slate, type]."""
        rows = np.frombuffer(self.rows, self._row_type())
        pool_sizes = np.frombuffer(self.pools, np.uint8)
        return {name: rows[name] for name in rows.dtype.names or ()} | {
            "pool_sizes": pool_sizes.reshape(len(rows), len(pool_sizes) // len(rows))
        }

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


class BatchEvidence(msgspec.Struct, array_like=True):
    """The part of a batch that the alert rules need, as stored in the evidence stream."""

    groups: list[SlateGroup]
    #: Describes the batch's last dead letter in an alert summary, as in "on TOPIC because ...".
    latest_dead_letter: str | None


class SlateCounts(NamedTuple):
    """Newly counted slates of one group. Each array has one entry for each slate."""

    group: SlateGroup
    lengths: Floats
    served: Mapping[str, Floats]
    expected: Mapping[str, Floats] | None
    pool_sizes: Mapping[str, Floats] | None


class Views(NamedTuple):
    """Which positions of some slates were viewed. Both arrays are [slate, position]."""

    viewed: NDArray[np.bool]
    type_ids: NDArray[np.bytes_]

    def of_type(self, content_type: str) -> NDArray[np.bool]:
        """Return a [slate, position] mask of the items that have this content type."""
        matches: NDArray[np.bool] = self.type_ids == np.bytes_(type_id(content_type))
        return matches


@dataclass(frozen=True)
class Intake:
    """The numbers of records that were accepted and rejected. Rules store it in Redis."""

    accepted: int = 0
    refused: int = 0

    def __add__(self, other: "Intake") -> "Intake":
        return Intake(self.accepted + other.accepted, self.refused + other.refused)

    @property
    def refused_share(self) -> float:
        return self.refused / (self.accepted + self.refused or 1)


@dataclass
class Evidence:
    """The input of the alert rules: everything that was counted since they last ran."""

    #: Where this evidence ends: a stream id for each shard, with spaces between them.
    cursor: bytes
    #: Whether the stream may have more entries than this read returned.
    partial: bool = False
    slates: list[SlateCounts] = field(default_factory=list)
    #: The views of each scope and arm, by series id.
    views: dict[bytes, Views] = field(default_factory=dict)
    #: Accepted impressions, and rejected candidates records or impressions.
    requests: Intake = field(default_factory=Intake)
    engagements: Intake = field(default_factory=Intake)
    latest_dead_letter: str | None = None


_decode_batch = msgspec.msgpack.Decoder(BatchEvidence).decode


def read_evidence(keyspace: Keyspace, cursor: bytes) -> Evidence:
    """Return the evidence after `cursor`, and delete the stream's entries before it.

    Blocks, and raises redis.RedisError.
    """
    shards, places, entries, partial = shards_of(keyspace), cursor.split(), [], False
    places += [b"0-0"] * (len(shards) - len(places))
    for number, (client, prefix) in enumerate(shards):
        stream, place = prefix + "evidence", places[number]
        if own := client.xrange(stream, b"(" + place, count=_ENTRIES_PER_READ):
            client.xtrim(stream, minid=place, approximate=False)
            places[number], partial = own[-1][0], partial or len(own) == _ENTRIES_PER_READ
            entries += own
    # An entry's id starts with its time.
    entries.sort(key=lambda entry: int(entry[0].partition(b"-")[0]))
    evidence = Evidence(b" ".join(places), partial)
    _add_batches(evidence, [fields for _, fields in entries if b"batch" in fields])
    evidence.views = _views_by_series(b"".join(fields.get(b"views", b"") for _, fields in entries))
    return evidence


def _add_batches(evidence: Evidence, entries: list[Mapping[bytes, bytes]]) -> None:
    """Add the batches' newly counted slates and record counts to the evidence.

    Groups with the same scope, arm and budget are merged, because the rules cost far less per slate
    on long arrays.
    """
    alike: defaultdict[object, list[tuple[SlateGroup, dict[str, NDArray[Any]]]]] = defaultdict(list)
    for entry in entries:
        batch = _decode_batch(entry[b"batch"])
        requests, engagements, bad_requests, bad_engagements = map(int, entry[b"intake"].split())
        evidence.requests += Intake(requests, bad_requests)
        evidence.engagements += Intake(engagements, bad_engagements)
        evidence.latest_dead_letter = batch.latest_dead_letter or evidence.latest_dead_letter
        counted = np.frombuffer(entry[b"counted"], np.uint8) == ord("1")
        for group in batch.groups:
            columns = group.columns()
            if (is_new := counted[columns["index"].astype(int)]).any():
                key = (group.scope, group.arm, *group.budget.items(), group.tolerance)
                key += (
                    str(group.protect),
                    group.has_expected,
                    bool(group.pools),
                    group.personalized,
                )
                alike[key].append((group, {n: column[is_new] for n, column in columns.items()}))
    evidence.slates = [_joined(parts) for parts in alike.values()]


def _joined(parts: list[tuple[SlateGroup, dict[str, NDArray[Any]]]]) -> SlateCounts:
    group = parts[-1][0]

    def column(name: str) -> Floats:
        return np.concatenate([columns[name] for _, columns in parts], dtype=float)

    def by_type(name: str) -> dict[str, Floats]:
        return dict(zip(group.budget, column(name).T, strict=False))

    optional = by_type("expected") or None, by_type("pool_sizes") or None
    return SlateCounts(group, column("length"), by_type("served"), *optional)


def _views_by_series(packed: bytes) -> dict[bytes, Views]:
    slates: defaultdict[bytes, list[tuple[bytes, bytes]]] = defaultdict(list)
    at = 0
    while at < len(packed):
        slate = SLATE.unpack(packed, at)
        states_at = at + SLATE.size
        items_at = states_at + slate["length"]
        at = items_at + slate["length"] * ITEM.size
        slates[slate["series"]].append((packed[states_at:items_at], packed[items_at:at]))
    return {series: _views(its_slates) for series, its_slates in slates.items()}


def _views(slates: list[tuple[bytes, bytes]]) -> Views:
    """Return the slates' views as arrays, padded to the length of the longest slate."""
    width = max(len(states) for states, _ in slates)
    all_states = b"".join(states.ljust(width, b"\0") for states, _ in slates)
    all_items = b"".join(items.ljust(width * ITEM.size, b"\0") for _, items in slates)
    return Views(
        (np.frombuffer(all_states, np.uint8) & STATE_VIEWED).astype(bool).reshape(-1, width),
        np.frombuffer(all_items, _ITEM)["content_type"].reshape(-1, width),
    )
