"""Gives each request shares of its own from the prices in force, and samples it for the learner."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
from msgspec import UNSET
from msgspec.structs import replace

from blending.budget import MAX_TYPES, Budget
from blending.cache import BoundedCache
from blending.control.page_rules import most_own_counts, slot_counts, slot_types
from blending.control.price_guard import PriceGuard
from blending.control.price_sample import SampledRequest, pack_sample
from blending.control.prices import (
    Basis,
    Prices,
    SizeClass,
    counts_with_slots,
    own_counts,
    personal_shares,
    size_class_of,
    top_scores,
    usable_strength,
)
from blending.pools import C, Pools, Run
from blending.randomness import RequestRandom
from blending.strategies.rules.page import MaxRun
from stream_app.events.impressions import AppliedPolicy
from stream_app.policy.document import digest
from stream_app.policy.scopes import CORRECTION_MARK, DrawnBy, Plan

# Between two calls of `take_samples`. A segment without prices sends more, to get them sooner.
_SAMPLES_WITH_PRICES, _SAMPLES_WITHOUT, _SAMPLES_IN_ALL = 100, 500, 2000
_MAX_STREAMS, _MAX_KNOWN_MIXES = 5000, 1000
_BASES: tuple[Basis, ...] = "ranks", "scores"
_NO_POOLS = [()] * MAX_TYPES


class Segment(NamedTuple):
    """The requests that share one set of prices."""

    scope: str
    arm: str | None
    ranker_version: str | None
    #: The smallest slate size of its `SizeClass`.
    slate_size: int
    #: Requests without a user are kept apart, since a bot among them cannot always be recognised.
    anonymous: bool = False


class PricesInForce(msgspec.Struct, frozen=True):
    """A segment's prices, as the workers apply them."""

    #: The prices are void under any other version of the arm's policy.
    policy_version: str
    #: A digest of `prices`.
    version: str
    prices: Prices
    #: Each worker's limit for its `PriceGuard`.
    score_limit: float


class SampleChunk(msgspec.Struct, frozen=True):
    """Some sampled requests of one segment."""

    segment: Segment
    #: The types and the strategy that the rows were made for.
    types: tuple[str, ...]
    strategy: str
    #: The bytes of a `Sample`.
    rows: bytes


@dataclass
class _Buffer:
    plan: Plan
    requests: list[SampledRequest] = field(default_factory=list)


@dataclass(slots=True)
class _Stream:
    """What like requests have in common, worked out once between two calls of `take_samples`."""

    segment: Segment
    size_class: SizeClass
    base: Budget
    types: list[str]
    #: The personaliser's `prices` that `in_force` was taken from.
    all_prices: Mapping[Segment, PricesInForce]
    in_force: PricesInForce | None
    guard: PriceGuard
    applied: dict[Basis, AppliedPolicy]
    wants_samples: bool = True
    #: By basis, own counts and strength.
    known_mixes: dict[tuple[Basis, tuple[int, ...], float], DrawnBy] = field(default_factory=dict)


class Personalizer:
    """One process's side of personalisation. It does no I/O, and threads may share it.

    Its owner keeps `prices` current, and passes what `take_samples` returns to the learner.
    """

    def __init__(self) -> None:
        self.prices: Mapping[Segment, PricesInForce] = {}
        #: How many requests were priced by "ranks" or "scores", or got the "budget".
        self.counts = {"scores": 0, "ranks": 0, "budget": 0}
        self._lock = threading.Lock()
        self._buffers: dict[Segment, _Buffer] = {}
        self._buffered = self._mix_count = 0
        self._streams: dict[tuple[Plan, int, str | None, bool], _Stream] = {}
        self._guards: BoundedCache[tuple[Segment, int], PriceGuard] = BoundedCache(
            lambda key: PriceGuard(key[1]), lambda key, _: 600 + 64 * key[1], 8 * 2**20
        )

    def shares_for(
        self,
        plan: Plan,
        pools: Pools[C],
        size: int,
        user_id: str | None,
        ranker_version: str | None,
        random: RequestRandom,
    ) -> DrawnBy:
        """Return the shares that a request is drawn by, and how its impression describes them.

        The plan must be personalised. In any doubt, the result is the plan's own shares.
        """
        stream = self._streams.get(key := (plan, size, ranker_version, user_id is None))
        if stream is None or stream.all_prices is not self.prices:
            stream = self._open_stream(*key)
        by_type: list[Any] = [*map(pools.by_type.get, stream.types, _NO_POOLS)]
        tops = top_scores(by_type, stream.size_class, plan.applied.strategy, stream.base)
        if tops is not None and plan.applied.max_run is not UNSET:
            most = _MOST_OWN_COUNTS[plan, size, pools.run_above]
            tops = [top[:count] for top, count in zip(tops, most, strict=True)]
        in_force, counts, choice = stream.in_force, None, None
        if tops is not None and in_force is not None:
            counts = own_counts(in_force.prices, tops, stream.size_class.depth, user_id, random)

        with self._lock:
            if tops is not None and stream.wants_samples:
                length = min(size, len(pools.ranked))
                self._sample(
                    stream, plan, SampledRequest(user_id, length, [*map(len, by_type)], tops)
                )
            if counts is not None and in_force is not None:
                choice = stream.guard.choose(counts, in_force.prices, in_force.score_limit)
            self.counts[choice[0] if choice else "budget"] += 1
        if choice is None:
            return plan.drawn_by

        basis, own = choice
        strength = usable_strength(plan.policy.personalize, own, by_type, size)
        if slots := plan.policy.slot_positions:
            length = min(size, len(pools.ranked))
            own = counts_with_slots(own, slot_counts(slots, by_type, length), length)
        if (drawn_by := stream.known_mixes.get(mix := (basis, own, strength))) is None:
            budget, probabilities = _SHARES[plan, own, strength]
            drawn_by = DrawnBy.of(
                budget, replace(stream.applied[basis], probabilities=probabilities)
            )
            if self._mix_count < _MAX_KNOWN_MIXES:
                stream.known_mixes[mix], self._mix_count = drawn_by, self._mix_count + 1
        return drawn_by

    def take_samples(self) -> list[SampleChunk]:
        """Return the requests that were sampled since the last call."""
        with self._lock:
            buffers, self._buffers, self._buffered = self._buffers, {}, 0
            self._streams, self._mix_count = {}, 0
        return [
            SampleChunk(
                segment,
                tuple(name for name, _ in buffer.plan.policy.shares.positive),
                buffer.plan.policy.strategy,
                pack_sample(buffer.requests, size_class_of(segment.slate_size).depth).tobytes(),
            )
            for segment, buffer in buffers.items()
        ]

    def _open_stream(
        self, plan: Plan, size: int, ranker_version: str | None, anonymous: bool
    ) -> _Stream:
        size_class, applied, base = (
            size_class_of(size),
            plan.applied,
            plan.budget or plan.policy.shares,
        )
        segment = Segment(
            applied.scope or "", applied.arm, ranker_version, size_class.size, anonymous
        )
        all_prices = self.prices
        in_force, versions = all_prices.get(segment), {}
        if in_force is None or in_force.policy_version != plan.policy.version:
            in_force = None
        else:
            for basis in _BASES:
                version = _VERSIONS[applied.version or "", in_force.version, basis]
                versions[basis] = replace(applied, version=version, priced_by=basis)
        types = [name for name, _ in base.positive]
        guard = self._guards[segment, len(types)]
        stream = _Stream(segment, size_class, base, types, all_prices, in_force, guard, versions)
        if len(self._streams) < _MAX_STREAMS:
            self._streams[plan, size, ranker_version, anonymous] = stream
        return stream

    def _sample(self, stream: _Stream, plan: Plan, request: SampledRequest) -> None:
        """Keep the request for the learner, unless its segment or this process has enough."""
        if self._buffered < _SAMPLES_IN_ALL:
            buffer = self._buffers.get(stream.segment)
            if buffer is None or buffer.plan.policy is not plan.policy:
                buffer = self._buffers[stream.segment] = _Buffer(plan)
            if len(buffer.requests) < (
                _SAMPLES_WITH_PRICES if stream.in_force else _SAMPLES_WITHOUT
            ):
                buffer.requests.append(request)
                self._buffered += 1
                return
        stream.wants_samples = False


def _shares(key: tuple[Plan, tuple[int, ...], float]) -> tuple[Budget, dict[str, float]]:
    plan, own, strength = key
    budget = personal_shares(plan.budget or plan.policy.shares, own, strength)
    return budget, dict(budget)


def _most_own_counts(key: tuple[Plan, int, Run | None]) -> list[int]:
    plan, size, run_above = key
    base, depth = plan.budget or plan.policy.shares, size_class_of(size).depth
    slots = slot_types(plan.policy.slot_positions, base, size)
    return most_own_counts(base, slots, MaxRun.read(plan.policy.max_run), run_above, depth)


def _version(key: tuple[str, str, Basis]) -> str:
    """Name all that decides a slate besides its record: policy, correction, prices and basis."""
    return key[0].partition(CORRECTION_MARK)[0] + CORRECTION_MARK + digest(key)


_SHARES = BoundedCache(_shares, lambda key, _: 900 + 250 * len(key[1]), 16 * 2**20)
_MOST_OWN_COUNTS = BoundedCache(_most_own_counts, lambda _, most: 400 + 8 * len(most), 2**20)
_VERSIONS = BoundedCache(_version, lambda key, _: 400, 2**20)
