"""Gives each request shares of its own from the prices in force, and samples it for the learner."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from blending.budget import Budget
from blending.cache import BoundedCache
from blending.control.price_guard import PriceGuard
from blending.control.price_sample import SampledRequest, pack_sample
from blending.control.prices import (
    Basis,
    Prices,
    own_counts,
    personal_shares,
    size_class_of,
    top_scores,
    usable_strength,
)
from blending.pools import C, Pools
from blending.randomness import RequestRandom
from stream_app.events.impressions import AppliedPolicy
from stream_app.policy.document import digest
from stream_app.policy.scopes import CORRECTION_MARK, Plan

# Between two calls of `take_samples`. A segment without prices sends more, to get them sooner.
_SAMPLES_WITH_PRICES, _SAMPLES_WITHOUT, _SAMPLES_IN_ALL = 100, 500, 2000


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


class Shares(NamedTuple):
    """The shares that one request is drawn by, and how its impression describes them."""

    budget: Budget | None
    applied: AppliedPolicy


@dataclass
class _Buffer:
    plan: Plan
    requests: list[SampledRequest] = field(default_factory=list)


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
        self._buffered = 0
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
    ) -> Shares:
        """Return a request's shares under a personalised plan, or in any doubt the plan's own."""
        policy, size_class = plan.policy, size_class_of(size)
        by_type = [pools.by_type.get(name, ()) for name, _ in policy.shares.positive]
        tops = top_scores(by_type, size_class, policy.strategy, plan.budget or policy.shares)
        segment = Segment(
            plan.applied.scope or "",
            plan.applied.arm,
            ranker_version,
            size_class.size,
            user_id is None,
        )
        in_force, counts = self.prices.get(segment), None
        if in_force is not None and in_force.policy_version != policy.version:
            in_force = None
        if tops is not None and in_force is not None:
            counts = own_counts(in_force.prices, tops, size_class.depth, user_id, random)

        with self._lock:
            if tops is not None and (room := self._room_for(segment, plan, in_force)) is not None:
                length = min(size, len(pools.ranked))
                room.append(SampledRequest(user_id, length, [*map(len, by_type)], tops))
            choice = None
            if counts is not None and in_force is not None:
                guard = self._guards[segment, len(by_type)]
                choice = guard.choose(counts, in_force.prices, in_force.score_limit)
            self.counts[choice[0] if choice else "budget"] += 1
        if choice is None or in_force is None:
            return Shares(plan.budget, plan.applied)

        basis, own = choice
        budget, probabilities = _SHARES[
            plan, own, usable_strength(policy.personalize, own, by_type, size)
        ]
        applied = msgspec.structs.replace(
            plan.applied,
            version=_VERSIONS[plan.applied.version or "", in_force.version, basis],
            probabilities=probabilities,
            priced_by=basis,
        )
        return Shares(budget, applied)

    def take_samples(self) -> list[SampleChunk]:
        """Return the requests that were sampled since the last call."""
        with self._lock:
            buffers, self._buffers, self._buffered = self._buffers, {}, 0
        return [
            SampleChunk(
                segment,
                tuple(name for name, _ in buffer.plan.policy.shares.positive),
                buffer.plan.policy.strategy,
                pack_sample(buffer.requests, size_class_of(segment.slate_size).depth).tobytes(),
            )
            for segment, buffer in buffers.items()
        ]

    def _room_for(
        self, segment: Segment, plan: Plan, in_force: PricesInForce | None
    ) -> list[SampledRequest] | None:
        """Return the list to add the segment's next sample to, or None if it has enough."""
        if self._buffered >= _SAMPLES_IN_ALL:
            return None
        buffer = self._buffers.get(segment)
        if buffer is None or buffer.plan.policy is not plan.policy:
            buffer = self._buffers[segment] = _Buffer(plan)
        if len(buffer.requests) >= (_SAMPLES_WITHOUT if in_force is None else _SAMPLES_WITH_PRICES):
            return None
        self._buffered += 1
        return buffer.requests


def _shares(key: tuple[Plan, tuple[int, ...], float]) -> tuple[Budget, dict[str, float]]:
    plan, own, strength = key
    budget = personal_shares(plan.budget or plan.policy.shares, own, strength)
    return budget, dict(budget)


def _version(key: tuple[str, str, Basis]) -> str:
    """Name all that decides a slate besides its record: policy, correction, prices and basis."""
    return key[0].partition(CORRECTION_MARK)[0] + CORRECTION_MARK + digest(key)


_SHARES = BoundedCache(_shares, lambda key, _: 900 + 250 * len(key[1]), 16 * 2**20)
_VERSIONS = BoundedCache(_version, lambda key, _: 400, 2**20)
