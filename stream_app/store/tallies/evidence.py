"""The evidence stream: what the scripts have newly counted, on its way to the alert rules.

An entry of the stream has either of two sets of fields:

    batch     a `BatchEvidence` as MessagePack
    counted   for each impression of that batch, NEW, REPEAT or SHARED_ID
    intake    accepted requests, accepted engagements, rejected requests, rejected engagements

    views     slates whose views have had time to arrive, each a SLATE with its states and items
    viewers   a VIEWER for each of those slates, with a time of 0 where its request had none
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_app.store.client.connection import Keyspace
from stream_app.store.tallies.layout import (
    ITEM,
    NEW,
    SHARED_ID,
    SLATE,
    STATE_VIEWED,
    shards_of,
    type_id,
)
from stream_app.store.tallies.slate_groups import (
    EVENT,
    Part,
    SlateCounts,
    SlateGroup,
    joined,
    unknown_events,
)

_Entry = tuple[float, Mapping[bytes, bytes]]

_ENTRIES_PER_READ = 200
_ITEM = np.dtype([(name, f"S{size}") for name, size in ITEM.sizes.items()])
_VIEWER = np.dtype([("voter", ">u4"), ("second", ">u4"), ("position", "u1")])


class BatchEvidence(msgspec.Struct, array_like=True):
    """The part of a batch that the alert rules need, as stored in the evidence stream."""

    groups: list[SlateGroup]
    #: Describes the batch's last dead letter in an alert summary, as in "on TOPIC because ...".
    latest_dead_letter: str | None


class Views(NamedTuple):
    """Which positions of some slates were viewed. The first two arrays are [slate, position]."""

    viewed: NDArray[np.bool]
    type_ids: NDArray[np.bytes_]
    events: NDArray[np.void]
    counted_at: float

    @property
    def served(self) -> NDArray[np.bool]:
        """A [slate, position] mask of the positions that each slate has."""
        has_item: NDArray[np.bool] = self.type_ids != b""
        return has_item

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
    #: By scope, the requests that had the id of a different one.
    shared_ids: Counter[str] = field(default_factory=Counter)
    #: Impressions that were written more than once, and counted once.
    repeats: int = 0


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
    # An entry's id starts with its time in milliseconds.
    timed = [(int(entry_id.partition(b"-")[0]) / 1000, fields) for entry_id, fields in entries]
    timed.sort(key=itemgetter(0))
    evidence = Evidence(b" ".join(places), partial)
    _add_batches(evidence, [(time, fields) for time, fields in timed if b"batch" in fields])
    evidence.views = _views_by_series([each for each in timed if each[1].get(b"views")])
    return evidence


def _add_batches(evidence: Evidence, entries: list[_Entry]) -> None:
    """Add the batches' newly counted slates and record counts to the evidence.

    Groups with the same scope, arm and budget are merged, because the rules cost far less per slate
    on long arrays.
    """
    alike: defaultdict[object, list[Part]] = defaultdict(list)
    for counted_at, entry in entries:
        batch = _decode_batch(entry[b"batch"])
        requests, engagements, bad_requests, bad_engagements = map(int, entry[b"intake"].split())
        evidence.requests += Intake(requests, bad_requests)
        evidence.engagements += Intake(engagements, bad_engagements)
        evidence.latest_dead_letter = batch.latest_dead_letter or evidence.latest_dead_letter
        outcomes = np.frombuffer(entry[b"counted"], "S1")
        counted, shared = outcomes == NEW, outcomes == SHARED_ID
        evidence.repeats += requests - int((counted | shared).sum())
        for group in batch.groups:
            columns = group.columns(counted_at)
            indexes = columns["index"].astype(int)
            if count := int(shared[indexes].sum()):
                evidence.shared_ids[group.scope] += count
            if (is_new := counted[indexes]).any():
                key = (group.scope, group.arm, *group.budget.items(), group.tolerance)
                key += (
                    str(group.protect),
                    group.has_expected,
                    bool(group.pools),
                    group.personalized,
                )
                new = {name: column[is_new] for name, column in columns.items()}
                alike[key].append(Part(group, new, counted_at))
    evidence.slates = [joined(parts) for parts in alike.values()]


def _views_by_series(entries: list[_Entry]) -> dict[bytes, Views]:
    slates: defaultdict[bytes, list[tuple[bytes, bytes, int]]] = defaultdict(list)
    events, number = [], 0
    for counted_at, entry in entries:
        packed, at, first = entry[b"views"], 0, number
        while at < len(packed):
            slate = SLATE.unpack(packed, at)
            states_at = at + SLATE.size
            items_at = states_at + slate["length"]
            at = items_at + slate["length"] * ITEM.size
            own = packed[states_at:items_at], packed[items_at:at], number
            slates[slate["series"]].append(own)
            number += 1
        events.append(_view_events(entry.get(b"viewers"), number - first, counted_at))
    all_events = np.concatenate(events or [np.zeros(0, EVENT)])
    return {series: _views(own, all_events, entries[-1][0]) for series, own in slates.items()}


def _view_events(packed: bytes | None, count: int, counted_at: float) -> NDArray[np.void]:
    events = unknown_events(count, counted_at)
    if packed:
        viewers = np.frombuffer(packed, _VIEWER)
        is_known = viewers["second"] > 0
        events["time"][is_known] = np.minimum(viewers["second"][is_known], counted_at)
        events["voter"][is_known] = viewers["voter"][is_known]
    return events


def _views(
    slates: list[tuple[bytes, bytes, int]], events: NDArray[np.void], counted_at: float
) -> Views:
    """Return the slates' views as arrays, padded to the length of the longest slate."""
    states, items, numbers = zip(*slates, strict=True)
    width = max(map(len, states))
    all_states = b"".join(each.ljust(width, b"\0") for each in states)
    all_items = b"".join(each.ljust(width * ITEM.size, b"\0") for each in items)
    return Views(
        (np.frombuffer(all_states, np.uint8) & STATE_VIEWED).astype(bool).reshape(-1, width),
        np.frombuffer(all_items, _ITEM)["content_type"].reshape(-1, width),
        events[list(numbers)],
        counted_at,
    )
