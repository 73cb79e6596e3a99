"""Accepts connections up to a limit, drops those of slow clients, and drains them at the end."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import cast

import msgspec
from aiohttp import web

from stream_app.config.settings import Settings
from stream_app.server.problems import Problem

TOO_MANY = "it has SLATEBLEND_SERVE_MAX_CONNECTIONS connections"

# Connections past the limit that are still read, so that the probes work under overload.
SPARE_CONNECTIONS = 32
# Longer than the minute after which most load balancers close an idle connection themselves.
_KEEP_ALIVE_SECONDS = 75
_READ_BUFFER_BYTES = 64 * 2**10
# Closing with unread input resets the connection, and the client may then miss the reply.
_LINGER_SECONDS = 1
# When draining, a request that is already on its way has this long to arrive.
_LAST_CALL_SECONDS = 0.2


def _raw_reply(status: str, sentence: str) -> bytes:
    body = msgspec.json.encode(Problem(sentence))
    return (
        f"HTTP/1.1 {status}\r\nContent-Type: application/json\r\nContent-Length: {len(body)}\r\n"
        "Retry-After: 1\r\nConnection: close\r\n\r\n"
    ).encode() + body


_OVERLOADED = _raw_reply("503 Service Unavailable", f"the server is overloaded: {TOO_MANY}")
_TOO_SLOW = _raw_reply("408 Request Timeout", "the request's headers did not arrive in time")


class Connection(web.RequestHandler):
    """aiohttp's protocol, with the times that reveal a slow client."""

    is_spare = False
    #: When the current request's first byte arrived. It is None between requests.
    request_began: float | None = None
    #: When the connection was opened. It is None once the client has sent anything.
    silent_since: float | None = None
    is_in_handler = False
    unread_reply_since: float | None = None

    def data_received(self, data: bytes) -> None:
        if self.request_began is None and data:
            self.request_began, self.silent_since = time.monotonic(), None
        super().data_received(data)


class _Refused(asyncio.Protocol):
    """Answers 503 without reading the request."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        stream = cast(asyncio.Transport, transport)
        stream.write(_OVERLOADED)
        stream.write_eof()
        asyncio.get_running_loop().call_later(_LINGER_SECONDS, stream.abort)


class Connections(web.Server):
    """One process's connections. Its owner calls `drop_slow_clients` regularly."""

    def __init__(
        self,
        handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]],
        settings: Settings,
    ) -> None:
        super().__init__(handler)
        self._limit, self._seconds = settings.serve_max_connections, settings.serve_read_seconds
        self.open: dict[Connection, asyncio.Transport] = {}
        #: How many connections were refused unread, and how many were dropped as too slow.
        self.refused = self.too_slow = 0

    def accept(self) -> asyncio.Protocol:
        """Return the protocol for a new connection."""
        if len(self.open) >= self._limit + SPARE_CONNECTIONS:
            self.refused += 1
            return _Refused()
        return Connection(
            self,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            keepalive_timeout=_KEEP_ALIVE_SECONDS,
            lingering_time=_LINGER_SECONDS,
            read_bufsize=_READ_BUFFER_BYTES,
        )

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        connection = cast(Connection, handler)
        connection.is_spare = len(self.open) >= self._limit
        connection.silent_since = time.monotonic()
        self.open[connection] = transport
        super().connection_made(handler, transport)

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        self.open.pop(cast(Connection, handler), None)
        super().connection_lost(handler, exc)

    def drop_slow_clients(self) -> None:
        """Close the connections that are slow to send their headers, or to read their reply."""
        now = time.monotonic()
        for connection, transport in list(self.open.items()):
            if transport.get_write_buffer_size():
                connection.unread_reply_since = connection.unread_reply_since or now
                if now - connection.unread_reply_since > self._seconds:
                    self.too_slow += 1
                    transport.abort()
                continue
            began = connection.request_began or connection.silent_since
            connection.unread_reply_since = None
            is_late = began is not None and now - began > self._seconds
            if is_late and not connection.is_in_handler and not transport.is_closing():
                self.too_slow += 1
                transport.write(_TOO_SLOW)
                transport.close()

    async def drain(self, seconds: float) -> int:
        """Let the requests under way finish, close all connections, and return how many did not."""
        deadline = time.monotonic() + seconds
        await asyncio.sleep(_LAST_CALL_SECONDS)
        while self._busy() and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        unfinished = self._busy()
        for transport in list(self.open.values()):
            transport.close()
        return unfinished

    def _busy(self) -> int:
        return sum(
            bool(each.request_began or each.is_in_handler or transport.get_write_buffer_size())
            for each, transport in self.open.items()
        )
