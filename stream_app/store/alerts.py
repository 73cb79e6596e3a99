"""Alerts in Redis, format 1. Every key starts with `NS:v1:{alerts}:`.

table:NAME    a hash of MessagePack values: the open alerts, what each rule remembers, and the
              corrections of `hold`
checkpoint    how far each shard's evidence has been evaluated, and a token that each commit renews
resolved      the latest resolved alerts
outbox:NAME   the notifications still to be sent to a receiver, oldest first
hold:NAME     exists while deliveries to a receiver are paused after a failure
leader        the worker that evaluates the alert rules and sends the notifications
"""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec

from stream_app.events.alerts import Alert
from stream_app.store.client.connection import Keyspace
from stream_app.store.client.transaction import ChangeWatch

T = TypeVar("T")

RESOLVED_KEPT = 1000
OUTBOX_LIMIT = 10_000

_decode_alert = msgspec.json.Decoder(Alert).decode


class Table(Generic[T]):
    """A Redis hash that is loaded whole, changed in memory, and saved by `AlertStore.commit`."""

    def __init__(self, name: str, row_type: type[T]) -> None:
        self.name = name
        self._decode = msgspec.msgpack.Decoder(row_type).decode
        self._rows: dict[str, T] = {}
        self.changed: set[str] = set()

    def load(self, stored: Mapping[bytes, bytes]) -> None:
        self._rows = {key.decode(): self._decode(row) for key, row in stored.items()}
        self.changed = set()

    def get(self, key: str) -> T | None:
        return self._rows.get(key)

    def put(self, key: str, row: T) -> None:
        self._rows[key] = row
        self.changed.add(key)

    def remove(self, key: str) -> None:
        del self._rows[key]
        self.changed.add(key)

    def __iter__(self) -> Iterator[tuple[str, T]]:
        return iter(list(self._rows.items()))


class Checkpoint(NamedTuple):
    """The token of the latest commit, and how far it had read the evidence stream."""

    token: bytes | None
    cursor: bytes


class AlertStore:
    """Stores the rules' state, the receivers' outboxes and the leader's lease.

    Every method blocks, and raises redis.RedisError.
    """

    def __init__(self, keyspace: Keyspace) -> None:
        self._prefix = f"{keyspace.namespace}:v1:{{alerts}}:"
        self._client = keyspace.client_for(self._prefix)
        self._checkpoint = self._prefix + "checkpoint"

    def now(self) -> float:
        """Return Redis's time in seconds since 1970, so that all workers use the same clock."""
        seconds, microseconds = self._client.time()
        return float(seconds + microseconds / 1e6)

    def checkpoint(self) -> Checkpoint:
        token, cursor = self._client.hmget(self._checkpoint, ["token", "cursor"])
        return Checkpoint(token, cursor or b"0-0")

    def load(self, tables: Iterable[Table[Any]]) -> None:
        for table in tables:
            table.load(self._client.hgetall(f"{self._prefix}table:{table.name}"))

    def commit(
        self,
        before: Checkpoint,
        cursor: bytes,
        tables: Sequence[Table[Any]],
        notifications: Sequence[Alert],
        receivers: Iterable[str],
    ) -> Checkpoint | None:
        """Save the changed tables and queue the notifications, in one transaction.

        Return the new checkpoint, or None if another worker has committed since `before`. This
        check, not the leader's lease, is why an alert fires once and resolves once.
        """
        after = Checkpoint(uuid.uuid4().hex.encode(), cursor)
        with ChangeWatch(self._client.pipeline(), self._checkpoint) as watch:
            if watch.pipeline.hget(self._checkpoint, "token") != before.token:
                return None
            writes = watch.begin()
            writes.hset(self._checkpoint, mapping=after._asdict())
            for table in tables:
                self._save(writes, table)
            if notifications:
                self._queue(writes, notifications, receivers)
            return None if watch.commit_failed() else after

    def resolved(self) -> list[Alert]:
        """Return the latest resolved alerts, newest first."""
        return [
            _decode_alert(text) for text in self._client.lrange(self._prefix + "resolved", 0, -1)
        ]

    def lead(self, worker: str, seconds: float) -> bool:
        """Take or renew the leader's lease, and return False if another worker holds it.

        With `seconds` of 0, release the lease instead.
        """
        key = self._prefix + "leader"
        with ChangeWatch(self._client.pipeline(), key) as watch:
            if watch.pipeline.get(key) not in (None, worker.encode()):
                return False
            writes = watch.begin()
            if seconds:
                writes.set(key, worker, px=int(seconds * 1000))
            else:
                writes.delete(key)
            return not watch.commit_failed()

    def next_notification(self, receiver: str) -> tuple[Alert | None, bytes]:
        """Return the receiver's oldest notification, and its handle for `remove_notification`.

        The notification stays in the outbox. If the outbox is empty, return (None, b"").
        """
        text = self._client.lindex(f"{self._prefix}outbox:{receiver}", 0)
        return (_decode_alert(text), text) if text else (None, b"")

    def remove_notification(self, receiver: str, handle: bytes) -> None:
        self._client.lrem(f"{self._prefix}outbox:{receiver}", 1, handle)

    def pending_notifications(self, receiver: str) -> int:
        return int(self._client.llen(f"{self._prefix}outbox:{receiver}"))

    def pause(self, receiver: str, seconds: float) -> None:
        self._client.set(f"{self._prefix}hold:{receiver}", 1, px=max(1, int(seconds * 1000)))

    def is_paused(self, receiver: str) -> bool:
        return bool(self._client.exists(f"{self._prefix}hold:{receiver}"))

    def _save(self, writes: Any, table: Table[Any]) -> None:
        key = f"{self._prefix}table:{table.name}"
        for name in table.changed:
            if (row := table.get(name)) is None:
                writes.hdel(key, name)
            else:
                writes.hset(key, name, msgspec.msgpack.encode(row))

    def _queue(self, writes: Any, notifications: Sequence[Alert], receivers: Iterable[str]) -> None:
        for receiver in receivers:
            outbox = f"{self._prefix}outbox:{receiver}"
            writes.rpush(outbox, *map(msgspec.json.encode, notifications))
            writes.ltrim(outbox, -OUTBOX_LIMIT, -1)
        if resolved := [msgspec.json.encode(n) for n in notifications if n.status == "resolved"]:
            writes.lpush(self._prefix + "resolved", *resolved)
            writes.ltrim(self._prefix + "resolved", 0, RESOLVED_KEPT - 1)
