"""Configures logging to standard error: readable text on a terminal, and JSON elsewhere."""

import logging
import sys
import time
from typing import Any

import structlog

from stream_app.config.settings import Settings

# These libraries log every failed attempt, several times a second. The worker logs the outcome.
_NOISY_LOGGERS = ("aiokafka", "faust", "mode", "stream_app.kafka.transport")


class _Log:
    """The logger of code that also runs inside other programs, through `stream_app.client`.

    Unconfigured, structlog prints to standard output. So until something configures it, events go
    to the standard library's logger "slateblend".
    """

    _standard = structlog.wrap_logger(
        logging.getLogger("slateblend"),
        [structlog.dev.ConsoleRenderer(colors=False)],
        structlog.stdlib.BoundLogger,
    )

    def __getattr__(self, level: str) -> Any:
        logger = structlog.get_logger() if structlog.is_configured() else self._standard
        return getattr(logger, level)


log = _Log()


class Outage:
    """Logs an outage once when it begins and once when it ends, instead of at every retry."""

    def __init__(self, beginning: str, end: str) -> None:
        self._beginning, self._end = beginning, end
        self._began_at: float | None = None

    @property
    def seconds(self) -> float:
        """How long the current outage has lasted, or 0 if there is none."""
        return 0.0 if self._began_at is None else time.monotonic() - self._began_at

    def continues(self, error: Exception) -> None:
        """Record a failed attempt, and log it if it is the first of an outage."""
        if self._began_at is None:
            log.warning(self._beginning, error=f"{type(error).__name__}: {error}")
            self._began_at = time.monotonic()

    def ends(self) -> None:
        """Record a successful attempt, and log the recovery if there was an outage."""
        if self._began_at is not None:
            log.info(self._end)
        self._began_at = None


class _WithoutTheRequest(logging.Filter):
    """Removes the request's text from aiohttp's error logs.

    aiohttp quotes a header that it cannot parse, and that header may hold the API token.
    """

    def filter(self, record: logging.LogRecord) -> bool:
        if record.exc_info and record.exc_info[0]:
            record.msg = f"An HTTP request could not be read ({record.exc_info[0].__name__})."
            record.args, record.exc_info = (), None
        return True


def configure_logs(settings: Settings) -> None:
    readable = settings.log_format == "console" or (
        settings.log_format == "auto" and sys.stderr.isatty()
    )
    stamps: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="%H:%M:%S" if readable else "iso", utc=not readable),
        structlog.processors.format_exc_info,
    ]
    renderer: structlog.typing.Processor = structlog.processors.JSONRenderer()
    if readable:
        renderer = structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty(),
            repr_native_str=True,
            exception_formatter=structlog.dev.plain_traceback,
        )
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    structlog.configure(
        processors=[*stamps, renderer],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(processor=renderer, foreign_pre_chain=stamps)
    )
    debugging = level == logging.DEBUG
    logging.basicConfig(level=logging.INFO if debugging else logging.WARNING, handlers=[handler])
    logging.getLogger("aiohttp.server").addFilter(_WithoutTheRequest())
    for name in _NOISY_LOGGERS:
        logging.getLogger(name).setLevel(logging.INFO if debugging else logging.CRITICAL + 1)
