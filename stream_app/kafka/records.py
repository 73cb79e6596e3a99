"""Records as they are read from Kafka, and as they are written to it."""

from collections.abc import Sequence

import msgspec

Headers = Sequence[tuple[str, bytes | None]]
NO_EPOCH = -1


class Record(msgspec.Struct, gc=False):
    topic: str
    partition: int
    offset: int
    #: In milliseconds since 1970.
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: Headers = ()
    #: The leader epoch under which it was written, which tells apart histories that share offsets.
    epoch: int = NO_EPOCH


class Outgoing(msgspec.Struct, array_like=True, gc=False):
    """A record to write. The spool stores these fields, in this order."""

    value: bytes
    key: bytes | None = None
    headers: Headers = ()
    #: The record's time in milliseconds since 1970. By default, the time at which it is sent.
    time_ms: int | None = None
