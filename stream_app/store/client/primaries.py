"""Redis connections that look up their primary on each connect, under Sentinel or in a Cluster.

Every transaction and script here touches one slot, so a plain client of that slot's primary is
enough. redis-py's own routing is not used, for these reasons:

- Its Sentinel client leaves a primary only when that refuses a write. After a planned failover the
  old primary accepts writes for ten seconds, and they are lost. `Primary.follow` polls instead.
- Its Cluster client follows ASK redirections and retries by itself. While a slot moves, a script
  cannot see all of its keys on either node, so it must wait, and only the caller knows what is safe
  to repeat.
- WAIT confirms only the writes of its own connection, which the Cluster client does not expose.
"""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import redis
from redis.exceptions import MovedError

Address = tuple[str, int]
ClientAt = Callable[[Address], redis.Redis]


_FOLLOW_SECONDS = 0.2
# The time limit of one look-up. The next look-up starts with the servers that this one did not try.
_LOOK_UP_SECONDS = 6


class Misconfigured(redis.RedisError):
    """The server answers, but is not what the settings say. The message names the remedy."""


class PrimaryUnreachable(redis.ConnectionError):
    """A Sentinel or Cluster node has named a primary, but that primary cannot be reached."""

    def __init__(self, address: Address, cause: OSError) -> None:
        self.address = "{}:{}".format(*address)
        super().__init__(f"Error connecting to {self.address}. {cause.strerror or cause}.")


class Primary:
    """The address of one primary, as of its latest look-up."""

    def __init__(self, look_up: Callable[[], Address]) -> None:
        self._look_up = look_up
        self.address: Address | None = None
        self.on_moved: Callable[[], None] = lambda: None

    def locate(self) -> Address:
        self.address = self._look_up()
        return self.address

    def follow(self, stopping: threading.Event) -> None:
        """Keep looking up the primary's address, and block until `stopping` is set.

        After a planned failover, the old primary accepts writes for ten seconds, and they are lost.
        """
        while not stopping.wait(_FOLLOW_SECONDS):
            if self.address:
                with suppress(redis.RedisError):
                    self.locate()


class _Located(redis.Connection):
    """A connection to the current primary, which raises ConnectionError once that has moved."""

    def __init__(self, primary: Primary, **options: Any) -> None:
        super().__init__(**options)  # type: ignore[no-untyped-call]
        self._primary = primary

    def _connect(self) -> Any:
        self.host, self.port = self._primary.locate()
        try:
            return super()._connect()  # type: ignore[no-untyped-call]
        except OSError as error:
            raise PrimaryUnreachable((self.host, self.port), error) from error

    def read_response(self, *arguments: Any, **options: Any) -> Any:
        with suppress(MovedError, redis.ReadOnlyError):
            response = super().read_response(*arguments, **options)
            if (self.host, self.port) == self._primary.address:
                return response
        self.disconnect()  # type: ignore[no-untyped-call]
        self._primary.on_moved()
        raise redis.ConnectionError("Another server is the primary now")


class _LocatedTls(_Located, redis.SSLConnection):
    pass


def located_client(options: dict[str, Any], primary: Primary) -> redis.Redis:
    """Return a client whose connections follow the primary through failovers."""
    kind = _LocatedTls if options.get("connection_class") is redis.SSLConnection else _Located
    client = client_with(options | {"connection_class": kind, "primary": primary})
    primary.on_moved = partial(client.connection_pool.disconnect, inuse_connections=False)
    return client


def client_with(options: dict[str, Any]) -> redis.Redis:
    return redis.Redis.from_pool(redis.ConnectionPool(**options))


class Directory:
    """The Sentinels or Cluster nodes that know where the primaries are.

    The server that answered last is asked first.
    """

    def __init__(self, addresses: Sequence[Address], client_at: ClientAt) -> None:
        self._given, self._client_at = list(addresses), client_at
        self._addresses = list(addresses)
        self._clients: dict[Address, redis.Redis] = {}

    def close(self) -> None:
        for client in list(self._clients.values()):
            client.close()

    def sentinels_primary(self, name: str) -> Address:
        """Ask the Sentinels for the address of the primary with this name."""

        def ask(client: Any, _: Address) -> Address:
            try:
                address = client.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)
            except redis.AuthenticationError:
                raise Misconfigured(
                    "has a Sentinel that refused SLATEBLEND_REDIS_SENTINEL_PASSWORD"
                ) from None
            except redis.ResponseError:
                raise Misconfigured("is not a Sentinel: check SLATEBLEND_REDIS_SENTINELS") from None
            if not address:
                raise Misconfigured(
                    f"knows no primary named {name!r}: set SLATEBLEND_REDIS_SENTINEL_MASTER"
                )
            return address[0].decode(), int(address[1])

        return self._ask_each(ask)

    def slots_primary(self, slot: int) -> Address:
        """Ask the Cluster for the address of the primary that serves this hash slot."""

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
        """Return the first answer from any server, or raise the first connection error."""
        faults: list[redis.RedisError] = []
        deadline = time.monotonic() + _LOOK_UP_SECONDS
        for address in self._addresses:
            if address not in self._clients:
                self._clients[address] = self._client_at(address)
            try:
                answer = ask(self._clients[address], address)
            except (redis.ConnectionError, redis.TimeoutError) as error:
                faults.append(error)
                self._addresses = [*(a for a in self._addresses if a != address), address]
                if time.monotonic() > deadline:
                    break
            else:
                self._addresses = [*dict.fromkeys([address, *self._addresses])]
                return answer
        raise faults[0]
