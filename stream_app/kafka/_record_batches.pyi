"""Built from native/record_batches.c. `crc32c` and `pack` need a processor with SSE 4.2."""

from collections.abc import Iterable

from stream_app.kafka.records import Outgoing

def murmur2(key: bytes, /) -> int:
    """Return the hash by which Kafka's Java client chooses a key's partition."""

def crc32c(data: bytes | memoryview, /) -> int:
    """Return a record batch's checksum."""

def pack(
    records: Iterable[Outgoing], most_bytes: int, now_ms: int, keeps_times: bool, /
) -> tuple[bytes, int] | None:
    """Return the batch that aiokafka builds of the first records, and how many of them fit.

    Return None, to leave it to aiokafka, if there is no record or one has an unusual field.
    """
