"""What a receiver is, and the HTTP that most of them share."""

import time
from collections.abc import Mapping, Sequence
from email.utils import parsedate_to_datetime
from typing import Protocol, runtime_checkable

import aiohttp
import msgspec
from pydantic import SecretStr

from stream_app.events.alerts import Alert

_TIMEOUT_SECONDS = 15
_LONGEST_RETRY_AFTER_SECONDS = 3600
# The receiver objects to this message itself, or wants no more: sending it again cannot help.
_FINAL_STATUSES = {400, 410, 413, 422}


class NotDelivered(Exception):
    """The message leaves out the receiver's address and its answer's body: both may be secret."""

    def __init__(self, why: str, *, final: bool = False, retry_after: float = 0) -> None:
        super().__init__(why)
        self.final, self.retry_after = final, retry_after


class Receiver(Protocol):
    name: str

    async def send(self, alert: Alert) -> None:
        """Raises NotDelivered."""


@runtime_checkable
class ExpiringReceiver(Protocol):
    """A receiver that takes an alert as ended unless it keeps hearing of it."""

    resend_seconds: float

    async def resend(self, firing: Sequence[Alert]) -> None:
        """Raises NotDelivered."""


def shortened(text: str, characters: int) -> str:
    return text if len(text) <= characters else text[: characters - 1] + "…"


async def post_json(url: SecretStr, body: object, headers: Mapping[str, str] | None = None) -> None:
    """`body` is sent as it is if it is bytes. Raises NotDelivered."""
    data = body if isinstance(body, bytes) else msgspec.json.encode(body)
    timeout = aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS)
    all_headers = {
        "Content-Type": "application/json",
        "User-Agent": "slateblend",
        **(headers or {}),
    }
    try:
        async with (
            aiohttp.ClientSession(timeout=timeout, headers=all_headers) as session,
            session.post(url.get_secret_value(), data=data, allow_redirects=False) as response,
        ):
            status, retry_after = response.status, response.headers.get("Retry-After", "")
    except TimeoutError:
        raise NotDelivered(f"no answer within {_TIMEOUT_SECONDS} s") from None
    except aiohttp.ClientSSLError:
        raise NotDelivered("its TLS certificate or handshake was not accepted") from None
    except aiohttp.ClientConnectorError:
        raise NotDelivered("cannot connect") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise NotDelivered(f"the request failed ({type(error).__name__})") from None
    if not 200 <= status < 300:
        why = f"HTTP {status}" + ", a redirect, which is not followed" * (300 <= status < 400)
        raise NotDelivered(why, final=status in _FINAL_STATUSES, retry_after=_seconds(retry_after))


def _seconds(retry_after: str) -> float:
    """The header holds either seconds or a date."""
    try:
        seconds = float(retry_after)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(retry_after).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0
    return min(seconds, _LONGEST_RETRY_AFTER_SECONDS) if seconds > 0 else 0
