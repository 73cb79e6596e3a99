"""Logs go to standard error: readable on a terminal, JSON elsewhere."""

import logging
import sys
import time

import structlog

from stream_app.config.settings import Settings

# These repeat each failed attempt several times a second. The worker reports the outcome itself.
_NOISY_LOGGERS = ("aiokafka", "faust", "mode", "stream_app.kafka.transport")


class Outage:
    """Logs a fault when it begins and when it ends, not at every attempt in between."""

    def __init__(self, beginning: str, end: str) -> None:
        self._beginning, self._end = beginning, end
        self._began_at: float | None = None

    @property
    def seconds(self) -> float:
        return 0.0 if self._began_at is None else time.monotonic() - self._began_at

    def continues(self, error: Exception) -> None:
        if self._began_at is None:
            structlog.get_logger().warning(
                self._beginning, error=f"{type(error).__name__}: {error}"
            )
            self._began_at = time.monotonic()

    def ends(self) -> None:
        if self._began_at is not None:
            structlog.get_logger().info(self._end)
        self._began_at = None


class _WithoutTheRequest(logging.Filter):
    """aiohttp quotes the header that it cannot parse, and that may be the one with the token."""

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
