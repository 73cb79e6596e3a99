"""Connecting to Redis, and saying why that failed."""

from collections.abc import Iterator
from contextlib import contextmanager

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from stream_app.errors import PlainError
from stream_app.settings import Settings

_TIMEOUT_SECONDS = 5.0


def connect(settings: Settings) -> redis.Redis:
    """Connects on first use. Callers decide what is safe to repeat, so the client never retries."""
    try:
        client: redis.Redis = redis.Redis.from_url(
            settings.redis_url.get_secret_value(),
            protocol=2,
            socket_timeout=_TIMEOUT_SECONDS,
            socket_connect_timeout=_TIMEOUT_SECONDS,
            retry=Retry(NoBackoff(), 0),
        )
        client.connection_pool.connection_class(**client.connection_pool.connection_kwargs)
    except (ValueError, TypeError, redis.RedisError) as error:
        raise PlainError(f"SLATEBLEND_REDIS_URL has an option that is wrong: {error}") from None
    return client


def is_passing(error: redis.RedisError) -> bool:
    """Whether waiting may help, as it does not for a wrong password."""
    unreachable = isinstance(error, redis.ConnectionError | redis.TimeoutError)
    return unreachable and not isinstance(error, redis.AuthenticationError)


def explain(error: redis.RedisError, settings: Settings) -> str:
    where = f"Redis at {settings.redis_address}"
    if isinstance(error, redis.AuthenticationError):
        return f"{where} refused the user or password in SLATEBLEND_REDIS_URL"
    if is_passing(error):
        cause = str(error).rstrip(".").rpartition(". ")[2].lower()
        return f"cannot reach {where} ({cause}): start it, or set SLATEBLEND_REDIS_URL"
    return f"{where} answered: {error}"


@contextmanager
def redis_session(settings: Settings) -> Iterator[redis.Redis]:
    """For a command: any fault of Redis becomes a PlainError."""
    try:
        with connect(settings) as client:
            yield client
    except redis.RedisError as error:
        raise PlainError(explain(error, settings)) from None
