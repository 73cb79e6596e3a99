"""The corrections of `hold` in Redis, format 1: two of the alert store's tables.

They are saved in the judge's own transaction, so one set is in force however many workers run.
"""

import time

import msgspec

from blending.budget import Budget
from stream_app.policy.scopes import Corrections
from stream_app.store.alerts import AlertStore, Table

LEASE_KEY = "lease"


class Holding(msgspec.Struct, frozen=True):
    """What the monitor has worked out for one scope and arm."""

    scope: str
    arm: str | None
    # It is void under any other version of that arm's policy.
    policy_version: str
    probabilities: dict[str, float] | None
    attainable: dict[str, float]
    margins: dict[str, float]
    requests: int
    since: float


class Lease(msgspec.Struct, frozen=True):
    """One for all corrections, so that a worker's poll reads a single row."""

    # It changes whenever a correction does.
    stamp: str
    until: float


def holdings_table() -> Table[Holding]:
    return Table("holdings", Holding)


def lease_table() -> Table[Lease]:
    return Table("hold", Lease)


class CorrectionReader:
    def __init__(self, store: AlertStore) -> None:
        self._store = store
        self.holdings, self._leases = holdings_table(), lease_table()
        self._corrections: Corrections = {}
        self._stamp, self._lapses_at = "", 0.0

    def refresh(self) -> None:
        """Blocks. Raises redis.RedisError, and then what was read before still lapses on time."""
        asked_at = time.monotonic()
        self._store.load([self._leases])
        lease = self._leases.get(LEASE_KEY) or Lease("", 0)
        if lease.stamp != self._stamp:
            self._store.load([self.holdings])
            self._stamp = lease.stamp
            self._corrections = {
                (holding.scope, holding.arm, holding.policy_version): Budget(holding.probabilities)
                for _, holding in self.holdings
                if holding.probabilities
            }
        self._lapses_at = asked_at + lease.until - self._store.now()

    @property
    def has_lapsed(self) -> bool:
        return time.monotonic() > self._lapses_at

    @property
    def in_force(self) -> Corrections:
        return {} if self.has_lapsed else self._corrections
