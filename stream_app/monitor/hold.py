"""Keeps the corrections of `hold` up to date. The judge runs it as a rule with no alerts."""

import time
import uuid
from typing import Any

import numpy as np
from cachetools import LRUCache

from blending.control.hold import Advice, Aim, Holder
from stream_app.alerts.rules.rule import Moment
from stream_app.alerts.tracker import Book
from stream_app.policy.document import Policy
from stream_app.store.alerts import Table
from stream_app.store.corrections import LEASE_KEY, Holding, Lease, holdings_table, lease_table
from stream_app.store.tallies.layout import series_id

Series = tuple[str, str | None]

_WINDOW_BYTES = 32 * 2**20
_SOLVING_SECONDS = 0.2
# At high traffic it takes a sample, so that a window still spans some seconds.
_MOST_AT_ONCE = 500
# Each new correction empties part of every blend worker's cache of propensities.
_LEAST_SECONDS_IN_FORCE = 0.5
_RENEWALS_PER_LAPSE = 10


class Steering:
    def __init__(self, lapse_seconds: float) -> None:
        self._lapse = lapse_seconds
        self.holdings, self._leases = holdings_table(), lease_table()
        self.tables: list[Table[Any]] = [self.holdings, self._leases]
        # Not stored: a new leader keeps the corrections, and learns the supply afresh.
        self._holders: LRUCache[Series, Holder] = LRUCache(_WINDOW_BYTES, lambda h: h.nbytes)
        # Those with requests that have not been looked at, the longest waiting first.
        self._due: dict[Series, None] = {}
        self._random = np.random.default_rng(0)

    def forget(self) -> None:
        """For when another worker has judged some of the evidence."""
        self._holders.clear()
        self._due.clear()

    def review(self, moment: Moment, book: Book) -> None:
        for key, holding in self.holdings:
            policy = moment.policies.policy_of(holding.scope, holding.arm)
            if policy is None or policy.version != holding.policy_version:
                self.holdings.remove(key)
        for series in list(self._holders):
            if not ((policy := moment.policies.policy_of(*series)) and policy.holds):
                del self._holders[series]
        for slates in moment.evidence.slates:
            series = slates.group.scope, slates.group.arm
            policy = moment.policies.policy_of(*series)
            if policy and policy.holds and slates.pool_sizes:
                rows = np.sort(self._random.permutation(len(slates.lengths))[:_MOST_AT_ONCE])
                pool_sizes = {name: sizes[rows] for name, sizes in slates.pool_sizes.items()}
                self._holder(series, policy).observe(slates.lengths[rows], pool_sizes)
                self._due[series] = None
        deadline = time.monotonic() + _SOLVING_SECONDS
        for series in list(self._due):
            if time.monotonic() < deadline:
                self._steer(*series, moment)
        self._renew(moment)

    def _holder(self, series: Series, policy: Policy) -> Holder:
        aim = Aim(policy.shares, policy.strategy, policy.hold_cap, policy.tolerance)
        holder = self._holders.get(series)
        if holder is None or holder.aim != aim:
            holder = self._holders[series] = holder.with_aim(aim) if holder else Holder(aim)
        return holder

    def _steer(self, scope: str, arm: str | None, moment: Moment) -> None:
        key = series_id(scope, arm).hex()
        policy, before = moment.policies.policy_of(scope, arm), self.holdings.get(key)
        in_force = before.probabilities if before else None
        if before and in_force and moment.now - before.since < _LEAST_SECONDS_IN_FORCE:
            return
        del self._due[scope, arm]
        if policy is None or not policy.holds:
            return
        holder = self._holder((scope, arm), policy)
        advice = holder.advise(in_force, afresh=before is None)
        if advice and (before is None or _is_news(advice, before, policy)):
            probabilities = dict(advice.probabilities) if advice.probabilities else None
            since = before.since if before and probabilities == in_force else moment.now
            figures = probabilities, dict(advice.attainable), dict(advice.margins), advice.requests
            self.holdings.put(key, Holding(scope, arm, policy.version, *figures, since))

    def _renew(self, moment: Moment) -> None:
        """From where the monitor has read to, so that one which is far behind does not steer."""
        lease = self._leases.get(LEASE_KEY) or Lease("", 0)
        until = max(lease.until, moment.counted_until + self._lapse)
        if self.holdings.changed:
            self._leases.put(LEASE_KEY, Lease(uuid.uuid4().hex, until))
        elif until - lease.until > self._lapse / _RENEWALS_PER_LAPSE and any(self.holdings):
            self._leases.put(LEASE_KEY, Lease(lease.stamp, until))


def _is_news(advice: Advice, before: Holding, policy: Policy) -> bool:
    surer = not before.requests <= advice.requests < 1.5 * before.requests
    return (
        advice.probabilities != before.probabilities
        or surer
        or any(
            abs(share - before.attainable[name]) > policy.tolerance / 10 * policy.shares[name]
            for name, share in advice.attainable.items()
        )
    )
