"""A table that the leader writes and every worker reads, and that lapses unless it is renewed."""

import time
import uuid
from typing import Any, Generic, TypeVar

import msgspec

from stream_app.store.alerts import AlertStore, Table

T = TypeVar("T")

_EXPIRY_KEY = "lease"
_RENEWALS_PER_LAPSE = 10


class _Expiry(msgspec.Struct, frozen=True):
    """The time when all the rows lapse. It is one row, so that a worker's poll is cheap."""

    # A random value that changes whenever any row does.
    stamp: str
    until: float


class PublishedTable(Generic[T]):
    """The leader changes `rows`, calls `renew` and commits `tables`. A worker calls `refresh`."""

    def __init__(self, name: str, row_type: type[T], expiry_table: str) -> None:
        self.rows, self._expiries = Table(name, row_type), Table(expiry_table, _Expiry)
        self.tables: list[Table[Any]] = [self.rows, self._expiries]
        self._stamp, self._lapses_at = "", 0.0

    def renew(self, watermark: float, lapse_seconds: float) -> None:
        """Put off the lapse. It counts from the watermark, so a lagging leader's rows lapse."""
        expiry = self._expiry()
        until = max(expiry.until, watermark + lapse_seconds)
        if self.rows.changed:
            self._expiries.put(_EXPIRY_KEY, _Expiry(uuid.uuid4().hex, until))
        elif until - expiry.until > lapse_seconds / _RENEWALS_PER_LAPSE and any(self.rows):
            self._expiries.put(_EXPIRY_KEY, _Expiry(expiry.stamp, until))

    def refresh(self, store: AlertStore) -> bool:
        """Read the expiry, and the rows too if they have changed. Return whether they have.

        Blocks, and raises redis.RedisError. After an error, the old rows still lapse on time.
        """
        asked_at = time.monotonic()
        store.load([self._expiries])
        expiry, now = self._expiry(), store.now()
        if has_changed := expiry.stamp != self._stamp:
            store.load([self.rows])
        self._stamp, self._lapses_at = expiry.stamp, asked_at + expiry.until - now
        return has_changed

    @property
    def has_lapsed(self) -> bool:
        return time.monotonic() > self._lapses_at

    def _expiry(self) -> _Expiry:
        return self._expiries.get(_EXPIRY_KEY) or _Expiry("", 0)
