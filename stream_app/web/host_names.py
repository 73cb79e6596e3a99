"""The names under which the API may be read without the token.

A web page can point its own name at 127.0.0.1, and its visitor's browser then lets it read what is
served there. The Host header is all that gives such a request away.
"""

from ipaddress import ip_address
from urllib.parse import urlsplit

from stream_app.config.settings import Settings


def is_expected(host_header: str, settings: Settings) -> bool:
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
