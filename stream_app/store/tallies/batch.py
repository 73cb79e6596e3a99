"""Gathers a batch of events, and packs it for count.lua."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from statistics import median_high
from typing import NamedTuple

import msgspec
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
from stream_app.store.tallies.evidence import BatchEvidence
from stream_app.store.tallies.layout import (
    ENGAGEMENT,
    ITEM,
    OPEN_REQUEST,
    OTHER,
    VIEWER,
    name_id,
    request_key,
    shard_number,
    type_id,
)
from stream_app.store.tallies.scripts import (
    DEAD_LETTER,
    IMPRESSION,
    ORIGIN,
    TYPE_COUNT,
    CountArguments,
    Mark,
)
from stream_app.store.tallies.slate_groups import SlateGroup, voter_of

_TIMES_SAMPLED = 9


class Origin(NamedTuple):
    """A record's location in Kafka, and its timestamp."""

    topic: str
    partition: int
    offset: int
    timestamp_ms: int | None
    #: The leader epoch under which it was written, or -1 if that is unknown.
    epoch: int = -1


#: Gives a partition's end offset and its topic's id, which may be empty.
LogOf = Callable[[str, int], tuple[int, str]]


@dataclass
class _Group:
    """The slates of a batch that share an attribution, and the ids that they are counted under."""

    attribution: Attribution
    evidence: SlateGroup
    types_named: set[str] = field(default_factory=set)
    series: bytes = b""
    experiment: bytes = layout.NO_EXPERIMENT
    type_ids: dict[str, bytes] = field(default_factory=dict)


class TallyBatch:
    """The records to count in one call, grouped by shard.

    Add each partition's records in the order of their offsets.
    """

    def __init__(
        self,
        policies: PolicySet,
        log_of: LogOf,
        reading_since: float,
        shards: int,
    ) -> None:
        self._shards = shards
        self.by_shard: defaultdict[int, ShardBatch] = defaultdict(
            lambda: ShardBatch(policies, log_of, reading_since)
        )
        self.slates = self.engagements = 0
        #: How far this batch takes each of its partitions, with records that were rejected.
        self.marks: list[Mark] = []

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
        """Add a dead letter. `letter` is None for a record that slateblend did not write."""
        self.by_shard[0].add_dead_letter(origin, letter, of_engagement)

    def event_times(self) -> dict[tuple[str, int], float]:
        """Return the time of each partition's latest events: a median, which ignores odd clocks."""
        latest: defaultdict[tuple[str, int], list[float]] = defaultdict(list)
        for part in self.by_shard.values():
            events: list[tuple[Origin, ServedSlate | Engagement]] = [*part.engagements]
            events += ((origin, slate) for origin, slate, _ in part.slates)
            for origin, event in reversed(events):
                if len(times := latest[origin.topic, origin.partition]) < _TIMES_SAMPLED:
                    times.append(_second(event.timestamp, origin))
        return {partition: median_high(times) for partition, times in latest.items()}


class ShardBatch:
    """The records of a batch that belong to one shard."""

    def __init__(self, policies: PolicySet, log_of: LogOf, reading_since: float) -> None:
        self._policies, self._log_of = policies, log_of
        self._arguments = CountArguments(reading_since)
        self._sources: dict[tuple[str, int], int] = {}
        self._by_request: dict[object, _Group] = {}
        self._groups: dict[object, _Group] = {}
        self._latest_dead_letter: str | None = None
        self.slates: list[tuple[Origin, ServedSlate, _Group]] = []
        self.engagements: list[tuple[Origin, Engagement]] = []

    def add_slate(self, origin: Origin, slate: ServedSlate) -> None:
        logged, has_expected = slate.policy, slate.expected_counts is not None
        outdated = logged.budget is None and self._policies.changed_since(
            slate.surface, slate.market, origin.timestamp_ms
        )
        key = (logged, slate.surface, slate.market, has_expected, outdated)
        group = self._by_request.get(key)
        if group is None:
            attribution = attribute(logged, slate.surface, slate.market, self._policies, outdated)
            group = self._by_request[key] = self._groups.setdefault(
                (logged, attribution.scope, has_expected, outdated),
                _Group(attribution, SlateGroup.like(slate, attribution)),
            )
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
        packed = DEAD_LETTER.pack(
            identity=xxh3_128_digest(msgspec.msgpack.encode(identity)),
            minute=_minute(None, origin),
            reason=self._named(name_id(reason), reason),
            of_engagement=of_engagement,
        )
        at, recent = from_milliseconds(origin.timestamp_ms), b""
        if letter:
            place = letter.topic and letter.topic[:250], letter.partition, letter.offset
            recent = msgspec.json.encode(RecentLetter(at, reason, letter.detail[:500], *place))
        self._arguments.dead_letters.append(self._origin(origin) + packed + recent)

    def pack(self, caps: Caps) -> CountArguments:
        """Return count.lua's arguments. Call it only once.

        It blocks while it asks Redis whether new names fit under their caps.
        """
        self._name_groups(caps)
        arguments = self._arguments
        arguments.impressions = [self._impression(n, *each) for n, each in enumerate(self.slates)]
        actions = {
            name_id(engagement.action): engagement.action for _, engagement in self.engagements
        }
        refused = caps.refused_actions(key for key, name in actions.items() if name != VIEW)
        action_ids = {
            name: self._named(name_id(OTHER), OTHER) if key in refused else self._named(key, name)
            for key, name in actions.items()
        }
        arguments.engagements = [self._engagement(*each, action_ids) for each in self.engagements]
        groups = [g.evidence for g in self._groups.values() if g.attribution.scope != OTHER]
        arguments.evidence = msgspec.msgpack.encode(BatchEvidence(groups, self._latest_dead_letter))
        arguments.sources = [(f"{t}:{p}", *self._log_of(t, p)) for t, p in self._sources]
        return arguments

    def _name_groups(self, caps: Caps) -> None:
        """Give each group its series and type ids, using "(other)" for names over a cap."""
        for group in self._groups.values():
            group.series = layout.series_id(group.attribution.scope, group.attribution.arm)
        refused_series = caps.refused_series(
            group.series for group in self._groups.values() if group.attribution.live_types is None
        )
        for group in self._groups.values():
            if group.series in refused_series:
                group.attribution = group.attribution._replace(
                    scope=OTHER, arm=None, budget={}, live_types=None
                )
                group.series = layout.series_id(OTHER, None)
            self._named(group.series, (group.attribution.scope, group.attribution.arm))
            if group.attribution.arm is not None:
                self._name_experiment(group, caps)
            live = group.attribution.live_types or {}
            invented = [type_id(name) for name in sorted(group.types_named) if name not in live]
            refused = caps.refused_types(group.series, invented) if invented else ()
            for name in group.types_named:
                counted_as = OTHER if type_id(name) in refused else name
                group.type_ids[name] = type_id(counted_as)
                self._named(group.series + type_id(counted_as), counted_as)

    def _name_experiment(self, group: _Group, caps: Caps) -> None:
        name = (group.attribution.scope, group.attribution.split)
        if not caps.refused_experiments([experiment := layout.experiment_id(*name)]):
            group.experiment = self._named(experiment, name)

    def _impression(self, index: int, origin: Origin, slate: ServedSlate, group: _Group) -> bytes:
        """Return one impression packed for count.lua, and add it to its group's evidence."""
        types, type_ids, expected = slate.content_types, group.type_ids, slate.expected_counts
        served = {name: types.count(name) for name in set(types)}
        if expected is None:
            counts = [TYPE_COUNT.pack_in_order(type_ids[name], n, n) for name, n in served.items()]
        else:
            counts = [
                TYPE_COUNT.pack_in_order(
                    type_ids[name], served.get(name, 0), expected.get(name, 0.0)
                )
                for name in served.keys() | expected.keys()
            ]
        second, voter = _second(slate.timestamp, origin), voter_of(slate)
        group.evidence.add(index, slate, served, second, voter)
        in_experiment = group.experiment != layout.NO_EXPERIMENT
        return b"".join(
            [
                self._origin(origin),
                IMPRESSION.pack_in_order(request_key(slate.request_id), len(counts)),
                *counts,
                OPEN_REQUEST.pack(
                    minute=int(second // 60),
                    experiment=group.experiment,
                    user_group=in_experiment and user_group(slate.user_id or slate.request_id),
                    series=group.series,
                    length=len(types),
                ),
                bytes(len(types)),
                *[
                    ITEM.pack_in_order(xxh3_64_digest(item.encode()), type_ids[name])
                    for item, name in zip(slate.item_ids, types, strict=True)
                ],
                VIEWER.pack_in_order(voter, int(second), layout.VIEWER_POSITION),
            ]
        )

    def _engagement(self, origin: Origin, event: Engagement, action_ids: dict[str, bytes]) -> bytes:
        engagement = ENGAGEMENT.pack(
            identity=xxh3_64_digest(event.identity),
            item=xxh3_64_digest(event.item_id.encode()),
            content_type=type_id(event.content_type) if event.content_type else layout.NO_TYPE,
            action=action_ids[event.action],
            value=event.value,
            minute=_minute(event.timestamp, origin),
            flags=layout.IS_VIEW * (event.action == VIEW) + layout.HAS_EVENT_ID * event.has_own_id,
        )
        return self._origin(origin) + request_key(event.request_id) + engagement

    def _origin(self, origin: Origin) -> bytes:
        source = self._sources.setdefault((origin.topic, origin.partition), len(self._sources))
        return ORIGIN.pack_in_order(source, origin.offset, origin.timestamp_ms or -1, origin.epoch)

    def _named(self, key: bytes, name: object) -> bytes:
        """Register the name that an id stands for, and return the id."""
        if key not in self._arguments.names:
            self._arguments.names[key] = msgspec.json.encode(name)
        return key


def _second(timestamp: datetime | None, origin: Origin) -> float:
    """Return the event's seconds since 1970, from its own time, or else Kafka's, or else now."""
    moment = timestamp or from_milliseconds(origin.timestamp_ms)
    return min(max(moment.timestamp() if moment else time.time(), 0), 2**32 - 1)


def _minute(timestamp: datetime | None, origin: Origin) -> int:
    return int(_second(timestamp, origin) // 60)
