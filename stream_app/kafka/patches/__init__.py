"""Every use of aiokafka's private parts, which is why its minor version is pinned.

`install` works around defects of aiokafka for the whole process. internals.py reads what its
public interface does not show, requests.py sends the requests that it lacks, and record_writer.py
builds its batches.
"""

from stream_app.kafka.patches import (
    closed_sockets,
    error_codes,
    fewer_copies,
    no_auto_creation,
    record_reader,
    refused_tokens,
)

_installed = False


def install() -> None:
    """Patch aiokafka. A process must call this before it creates its first Kafka client."""
    global _installed
    closed_sockets.install()
    error_codes.install()
    fewer_copies.install()
    no_auto_creation.install()
    record_reader.install()
    refused_tokens.install()
    _installed = True


def check_installed() -> None:
    """Raise RuntimeError if `install` was not called.

    Without this check, a missing patch would show only when a broker or a record misbehaves.
    """
    if not _installed:
        raise RuntimeError("call stream_app.kafka.patches.install() before creating a client")
