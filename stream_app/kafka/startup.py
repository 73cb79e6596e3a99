"""Prepares a process that is going to use Kafka."""

from stream_app.config.settings import Settings
from stream_app.kafka import patches
from stream_app.logs import configure_logs


def prepare_process(settings: Settings) -> None:
    """Configure the logs, aiokafka's included, and patch aiokafka. Call it once, at the start."""
    configure_logs(settings)
    patches.install()
