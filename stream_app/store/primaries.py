"""Connections that find their primary anew each time, under Sentinel or in a Cluster.

Every transaction and script here touches one slot, so a plain client of that slot's primary is
enough. It follows no ASK: while a slot moves, a script could not see all of its keys, so it waits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import redis
from redis.exceptions import MovedError

Address = tuple[str, int]
ClientAt = Callable[[Address], redis.Redis]


class Misconfigured(redis.RedisError):
    """The server answers, but is not what the settings say. The message names the remedy."""


class _Located(redis.Connection):
    def __init__(
        self, locate: Callable[[], Address], on_moved: Callable[[], None], **options: Any
    ) -> None:
        super().__init__(**options)  # type: ignore[no-untyped-call]
        self._locate, self._on_moved = locate, on_moved

    def _connect(self) -> Any:
        self.host, self.port = self._locate()
        return super()._connect()  # type: ignore[no-untyped-call]

    def read_response(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().read_response(*arguments, **options)
        except (MovedError, redis.ReadOnlyError):
            self.disconnect()  # type: ignore[no-untyped-call]
            self._on_moved()
            raise redis.ConnectionError("Another server is the primary now") from None


class _LocatedTls(_Located, redis.SSLConnection):
    pass


def located_client(options: dict[str, Any], locate: Callable[[], Address]) -> redis.Redis:
    def drop_idle_connections() -> None:
        client.connection_pool.disconnect(inuse_connections=False)

    kind = _LocatedTls if options.get("connection_class") is redis.SSLConnection else _Located
    own = {"connection_class": kind, "locate": locate, "on_moved": drop_idle_connections}
    client = client_with(options | own)
    return client


def client_with(options: dict[str, Any]) -> redis.Redis:
    return redis.Redis.from_pool(redis.ConnectionPool(**options))


class Directory:
    """Servers that know where the primaries are. The one that answered last is asked first."""

    def __init__(self, addresses: Sequence[Address], client_at: ClientAt) -> None:
        self._given, self._client_at = list(addresses), client_at
        self._addresses = list(addresses)

    def sentinels_primary(self, name: str) -> Address:
        def ask(client: Any, _: Address) -> Address:
            try:
                address = client.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)
            except redis.AuthenticationError:
                raise Misconfigured(
                    "has a Sentinel that refused SLATEBLEND_REDIS_SENTINEL_PASSWORD"
                ) from None
            except redis.ResponseError:
                raise Misconfigured("is no Sentinel: check SLATEBLEND_REDIS_SENTINELS") from None
            if not address:
                raise Misconfigured(
                    f"knows no primary named {name!r}: set SLATEBLEND_REDIS_SENTINEL_MASTER"
                )
            return address[0].decode(), int(address[1])

        return self._ask_each(ask)

    def slots_primary(self, slot: int) -> Address:
        def ask(client: Any, asked: Address) -> Address:
            def address_of(node: Any) -> Address:
                # A node that names no host means the one by which it was reached.
                return asked[0] if node[0] in (None, b"", b"?") else node[0].decode(), node[1]

            try:
                ranges = client.execute_command("CLUSTER", "SLOTS")
            except redis.ResponseError as error:
                if "cluster support disabled" not in str(error):
                    raise
                raise Misconfigured("is not a Cluster: unset SLATEBLEND_REDIS_CLUSTER") from None
            nodes = [address_of(node) for _, _, *copies in ranges for node in copies]
            self._addresses = [*dict.fromkeys([asked, *nodes, *self._given])]
            for first, last, primary, *_ in ranges:
                if first <= slot <= last:
                    return address_of(primary)
            raise redis.ConnectionError(f"No node of the Cluster serves slot {slot}")

        return self._ask_each(ask)

    def _ask_each(self, ask: Callable[[Any, Address], Address]) -> Address:
        faults: list[redis.RedisError] = []
        for address in self._addresses:
            try:
                with self._client_at(address) as client:
                    answer = ask(client, address)
            except (redis.ConnectionError, redis.TimeoutError) as error:
                faults.append(error)
            else:
                self._addresses = [*dict.fromkeys([address, *self._addresses])]
                return answer
        raise faults[0]
