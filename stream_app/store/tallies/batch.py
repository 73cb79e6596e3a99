"""Gathers a batch of events, and packs it for count.lua."""

import struct
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import msgspec
import numpy as np
from xxhash import xxh3_64_digest, xxh3_128_digest

from blending.evaluation.intervals import user_group
from stream_app.events.dead_letters import DeadLetter, RecentLetter
from stream_app.events.engagements import VIEW, Engagement
from stream_app.events.served import ServedSlate
from stream_app.events.timestamps import from_milliseconds
from stream_app.policy.attribution import Attribution, attribute
from stream_app.policy.scopes import PolicySet
from stream_app.store.tallies import layout
from stream_app.store.tallies.caps import Caps
from stream_app.store.tallies.evidence import BatchEvidence, SlateGroup
from stream_app.store.tallies.layout import (
    ITEM_BYTES,
    OTHER,
    name_id,
    request_key,
    shard_number,
    type_id,
)

_pack_origin = struct.Struct(">Hdd").pack
_pack_impression = struct.Struct(">12sIH").pack
_pack_count = struct.Struct(">4sBd").pack
_pack_engagement = struct.Struct(">12s8s6s4s8sdIB").pack
_pack_refusal = struct.Struct(">12sI8sB").pack
_IS_VIEW, _HAS_EVENT_ID = 1, 2


class Origin(NamedTuple):
    """Where a record lies in Kafka."""

    topic: str
    partition: int
    offset: int
    timestamp_ms: int | None


class PackedBatch(NamedTuple):
    # Each partition's name and end offset.
    sources: list[tuple[str, int]]
    evidence: bytes
    names: dict[bytes, bytes]
    impressions: list[bytes]
    engagements: list[bytes]
    refusals: list[bytes]


@dataclass
class _Group:
    terms: Attribution
    has_expected: bool
    latest: ServedSlate
    types_named: set[str] = field(default_factory=set)
    series: bytes = b""
    experiment: bytes | None = None
    type_ids: dict[str, bytes] = field(default_factory=dict)
    rows: list[float] = field(default_factory=list)
    pools: bytearray = field(default_factory=bytearray)


class TallyBatch:
    """Add each partition's records in the order of their offsets."""

    def __init__(
        self,
        policies: PolicySet,
        end_offset: Callable[[str, int], int],
        reading_since: float,
        shards: int,
    ) -> None:
        self.reading_since, self._shards = reading_since, shards
        self.by_shard: defaultdict[int, ShardBatch] = defaultdict(
            lambda: ShardBatch(policies, end_offset)
        )
        self.slates = self.engagements = 0

    def add_slate(self, origin: Origin, slate: ServedSlate) -> None:
        self.by_shard[shard_number(slate.request_id, self._shards)].add_slate(origin, slate)
        self.slates += 1

    def add_engagement(self, origin: Origin, engagement: Engagement) -> None:
        shard = self.by_shard[shard_number(engagement.request_id, self._shards)]
        shard.engagements.append((origin, engagement))
        self.engagements += 1

    def add_dead_letter(
        self, origin: Origin, letter: DeadLetter | None, of_engagement: bool
    ) -> None:
        """None stands for a record on the dead-letter topic that slateblend did not write."""
        self.by_shard[0].add_dead_letter(origin, letter, of_engagement)


class ShardBatch:
    def __init__(self, policies: PolicySet, end_offset: Callable[[str, int], int]) -> None:
        self._policies, self._end_offset = policies, end_offset
        self._sources: dict[tuple[str, int], int] = {}
        self._by_request: dict[object, _Group] = {}
        self._groups: dict[object, _Group] = {}
        self._names: dict[bytes, bytes] = {}
        self._latest_dead_letter: str | None = None
        self.slates: list[tuple[Origin, ServedSlate, _Group]] = []
        self.engagements: list[tuple[Origin, Engagement]] = []
        self._refusals: list[bytes] = []

    def add_slate(self, origin: Origin, slate: ServedSlate) -> None:
        logged, has_expected = slate.policy, slate.expected_counts is not None
        outdated = logged.budget is None and self._policies.changed_since(
            slate.surface, slate.market, origin.timestamp_ms
        )
        key = (logged, slate.surface, slate.market, has_expected, outdated)
        group = self._by_request.get(key)
        if group is None:
            terms = attribute(logged, slate.surface, slate.market, self._policies, outdated)
            fresh = _Group(terms, terms.aims_at_budget and has_expected, slate)
            group = self._groups.setdefault((logged, terms.scope, has_expected, outdated), fresh)
            self._by_request[key] = group
        group.latest = slate
        group.types_named.update(slate.content_types, slate.expected_counts or ())
        self.slates.append((origin, slate, group))

    def add_dead_letter(
        self, origin: Origin, letter: DeadLetter | None, of_engagement: bool
    ) -> None:
        reason = letter.reason.value if letter else "unknown"
        self._latest_dead_letter = (
            f"on {letter.topic} because {letter.detail[:200]}" if letter else "for no known reason"
        )
        # A worker that crashes may write the same letter twice.
        identity = (
            (letter.topic, letter.partition, letter.offset, letter.payload_base64)
            if letter
            else origin
        )
        packed = _pack_refusal(
            xxh3_128_digest(msgspec.msgpack.encode(identity)),
            _minute(None, origin),
            self._named(name_id(reason), reason),
            of_engagement,
        )
        at, recent = from_milliseconds(origin.timestamp_ms), b""
        if letter:
            place = letter.topic and letter.topic[:250], letter.partition, letter.offset
            recent = msgspec.json.encode(RecentLetter(at, reason, letter.detail[:500], *place))
        self._refusals.append(self._origin(origin) + packed + recent)

    def pack(self, caps: Caps) -> PackedBatch:
        """Call it once. It asks Redis about names that it has not met lately."""
        self._name_groups(caps)
        impressions = [self._impression(index, *each) for index, each in enumerate(self.slates)]
        actions = {
            name_id(engagement.action): engagement.action for _, engagement in self.engagements
        }
        refused = caps.refused_actions(key for key, name in actions.items() if name != VIEW)
        action_ids = {
            name: self._named(name_id(OTHER), OTHER) if key in refused else self._named(key, name)
            for key, name in actions.items()
        }
        engagements = [self._engagement(*each, action_ids) for each in self.engagements]
        groups = [
            _evidence_of(group) for group in self._groups.values() if group.terms.scope != OTHER
        ]
        return PackedBatch(
            [(f"{t}:{p}", self._end_offset(t, p)) for t, p in self._sources],
            msgspec.msgpack.encode(BatchEvidence(groups, self._latest_dead_letter)),
            self._names,
            impressions,
            engagements,
            self._refusals,
        )

    def _name_groups(self, caps: Caps) -> None:
        for group in self._groups.values():
            group.series = layout.series_id(group.terms.scope, group.terms.arm)
        refused_series = caps.refused_series(
            group.series for group in self._groups.values() if group.terms.live_types is None
        )
        for group in self._groups.values():
            if group.series in refused_series:
                group.terms = group.terms._replace(
                    scope=OTHER, arm=None, budget={}, live_types=None
                )
                group.series = layout.series_id(OTHER, None)
            self._named(group.series, (group.terms.scope, group.terms.arm))
            if group.terms.arm is not None:
                self._name_experiment(group, caps)
            live = group.terms.live_types or {}
            invented = [type_id(name) for name in sorted(group.types_named) if name not in live]
            refused = caps.refused_types(group.series, invented) if invented else ()
            for name in group.types_named:
                counted_as = OTHER if type_id(name) in refused else name
                group.type_ids[name] = type_id(counted_as)
                self._named(group.series + type_id(counted_as), counted_as)

    def _name_experiment(self, group: _Group, caps: Caps) -> None:
        name = (group.terms.scope, group.terms.split)
        if not caps.refused_experiments([experiment := layout.experiment_id(*name)]):
            group.experiment = self._named(experiment, name)

    def _impression(self, index: int, origin: Origin, slate: ServedSlate, group: _Group) -> bytes:
        types, type_ids, expected = slate.content_types, group.type_ids, slate.expected_counts
        served = {name: types.count(name) for name in set(types)}
        if expected is None:
            counts = [_pack_count(type_ids[name], n, n) for name, n in served.items()]
        else:
            counts = [
                _pack_count(type_ids[name], served.get(name, 0), expected.get(name, 0.0))
                for name in served.keys() | expected.keys()
            ]
        group.rows += (index, len(types))
        group.rows += [served.get(name, 0) for name in group.terms.budget]
        if group.has_expected and expected is not None:
            group.rows += [expected.get(name, 0.0) for name in group.terms.budget]
        if slate.pool_sizes is not None and group.has_expected:
            sizes = slate.pool_sizes
            group.pools += bytes([min(sizes.get(n, 0), len(types)) for n in group.terms.budget])
        minute = _minute(slate.timestamp, origin)
        return b"".join(
            [
                self._origin(origin),
                _pack_impression(request_key(slate.request_id), minute, len(counts)),
                *counts,
                group.experiment + user_group(slate.user_id or slate.request_id).to_bytes()
                if group.experiment
                else layout.NO_EXPERIMENT,
                group.series,
                len(types).to_bytes() + bytes(len(types)),
                *[
                    xxh3_64_digest(item.encode())[:ITEM_BYTES] + type_ids[name]
                    for item, name in zip(slate.item_ids, types, strict=True)
                ],
            ]
        )

    def _engagement(self, origin: Origin, event: Engagement, action_ids: dict[str, bytes]) -> bytes:
        return self._origin(origin) + _pack_engagement(
            request_key(event.request_id),
            xxh3_64_digest(event.identity),
            xxh3_64_digest(event.item_id.encode()),
            type_id(event.content_type) if event.content_type else layout.NO_TYPE,
            action_ids[event.action],
            event.value,
            _minute(event.timestamp, origin),
            _IS_VIEW * (event.action == VIEW) + _HAS_EVENT_ID * event.has_own_id,
        )

    def _origin(self, origin: Origin) -> bytes:
        source = self._sources.setdefault(origin[:2], len(self._sources))
        return _pack_origin(source, origin.offset, origin.timestamp_ms or -1)

    def _named(self, key: bytes, name: object) -> bytes:
        if key not in self._names:
            self._names[key] = msgspec.json.encode(name)
        return key


def _evidence_of(group: _Group) -> SlateGroup:
    terms, latest = group.terms, group.latest
    return SlateGroup(
        terms.scope,
        terms.arm,
        dict(terms.budget),
        terms.tolerance,
        None if terms.protect is None else list(terms.protect),
        group.has_expected,
        latest.surface,
        latest.market,
        np.array(group.rows, "<f4").tobytes(),
        bytes(group.pools),
    )


def _minute(timestamp: datetime | None, origin: Origin) -> int:
    moment = timestamp or from_milliseconds(origin.timestamp_ms)
    seconds = moment.timestamp() if moment else time.time()
    return min(max(int(seconds // 60), 0), 2**32 - 1)
