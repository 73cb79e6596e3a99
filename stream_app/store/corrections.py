"""The corrections of `hold` in Redis, format 1: two of the alert store's tables.

They are saved in `RuleEvaluator`'s transaction, so one set is in force however many workers run.
"""

import time

import msgspec

from blending.budget import Budget
from stream_app.policy.scopes import Corrections
from stream_app.store.alerts import AlertStore, Table

EXPIRY_KEY = "lease"


class HoldState(msgspec.Struct, frozen=True):
    """The correction and attainable shares that the monitor computed for one scope and arm."""

    scope: str
    arm: str | None
    # The correction applies only under this version of the arm's policy.
    policy_version: str
    probabilities: dict[str, float] | None
    attainable: dict[str, float]
    margins: dict[str, float]
    requests: int
    since: float


class CorrectionExpiry(msgspec.Struct, frozen=True):
    """The time when all corrections lapse. It is one row, so that a worker's poll is cheap."""

    # A random value that changes whenever any correction does.
    stamp: str
    until: float


def hold_states_table() -> Table[HoldState]:
    return Table("holdings", HoldState)


def expiry_table() -> Table[CorrectionExpiry]:
    return Table("hold", CorrectionExpiry)


class CorrectionReader:
    """Keeps a local copy of the corrections, which lapses unless the leader renews them."""

    def __init__(self, store: AlertStore) -> None:
        self._store = store
        self.hold_states, self._expiries = hold_states_table(), expiry_table()
        self._corrections: Corrections = {}
        self._stamp, self._lapses_at = "", 0.0

    def refresh(self) -> None:
        """Read the expiry time from Redis, and the corrections too if they have changed.

        Blocks, and raises redis.RedisError. After an error, the old corrections still lapse on
        time.
        """
        asked_at = time.monotonic()
        self._store.load([self._expiries])
        expiry = self._expiries.get(EXPIRY_KEY) or CorrectionExpiry("", 0)
        if expiry.stamp != self._stamp:
            self._store.load([self.hold_states])
            self._stamp = expiry.stamp
            self._corrections = {
                (hold_state.scope, hold_state.arm, hold_state.policy_version): Budget(
                    hold_state.probabilities
                )
                for _, hold_state in self.hold_states
                if hold_state.probabilities
            }
        self._lapses_at = asked_at + expiry.until - self._store.now()

    @property
    def has_lapsed(self) -> bool:
        return time.monotonic() > self._lapses_at

    @property
    def in_force(self) -> Corrections:
        return {} if self.has_lapsed else self._corrections
