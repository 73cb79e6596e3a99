"""Opens the server's listening sockets."""

import resource
import socket
import sys
from contextlib import suppress
from ipaddress import ip_address

from stream_app.config.settings import Settings
from stream_app.errors import UserError

BACKLOG = 2048


def open_listeners(settings: Settings, count: int) -> list[socket.socket]:
    """Return a listening socket for each process, all on one port. Raises UserError.

    Linux spreads connections evenly over sockets with SO_REUSEPORT. With one shared socket, a
    single process would take most of a client's keep-alive connections.
    """
    host, port = settings.http_host, settings.http_port
    try:
        # IPv4 first, since that is what `localhost` means to most clients.
        family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        is_guarded = settings.serve_token or settings.serve_open
        if not is_guarded and not ip_address(address[0]).is_loopback:
            raise UserError(
                f"anyone who reaches {host} could log slates: set SLATEBLEND_SERVE_TOKEN, "
                "or SLATEBLEND_SERVE_OPEN=true on a private network"
            )
        # This one lacks SO_REUSEPORT, so it fails if another server has the port.
        first = socket.create_server(address, family=family, backlog=BACKLOG)
        if count == 1 or sys.platform != "linux":
            return [first, *(first.dup() for _ in range(count - 1))]
        with first:
            address = first.getsockname()
        return [
            socket.create_server(address, family=family, backlog=BACKLOG, reuse_port=True)
            for _ in range(count)
        ]
    except OSError as error:
        why = str(error.strerror).partition(" (")[0]
        raise UserError(
            f"cannot listen on {host} port {port} ({why}): "
            "check SLATEBLEND_HTTP_HOST and SLATEBLEND_HTTP_PORT"
        ) from None


def raise_open_file_limit(settings: Settings) -> None:
    """Allow enough descriptors that connections, refused ones too, cannot starve the spool."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = settings.serve_max_connections + 8 * BACKLOG
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
