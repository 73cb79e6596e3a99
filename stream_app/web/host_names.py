"""Blocks DNS rebinding, by checking the Host header of requests that have no token.

A web page can point its own host name at 127.0.0.1, and its visitor's browser then lets it read
what is served there. Only the Host header reveals such a request.
"""

from ipaddress import ip_address
from urllib.parse import urlsplit

from stream_app.config.settings import Settings


def is_expected(host_header: str, settings: Settings) -> bool:
    """Return whether the API may be read under this Host header without the token.

    IP addresses, localhost and the names in SLATEBLEND_HTTP_NAMES are allowed. If that setting is
    unset and the worker does not listen on loopback, every name is allowed.
    """
    if settings.http_names is None and not _is_loopback(settings.http_host):
        return True
    try:
        name = (urlsplit(f"//{host_header}").hostname or "").removesuffix(".")
    except ValueError:
        return False
    listed = settings.http_names.split(",") if settings.http_names else []
    return name in listed or name.rpartition(".")[2] == "localhost" or _is_address(name)


def _is_loopback(host: str) -> bool:
    return ip_address(host).is_loopback if _is_address(host) else host.lower() == "localhost"


def _is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True
