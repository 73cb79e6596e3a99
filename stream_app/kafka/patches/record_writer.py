"""Builds a producer's batches without the Python calls that aiokafka makes for each record."""

import time
from collections.abc import Sequence
from typing import Any

from aiokafka import AIOKafkaProducer

from blending import native
from stream_app.kafka.records import Outgoing

pack = getattr(native.load("stream_app.kafka._record_batches"), "pack", None)


def batch_of(producer: AIOKafkaProducer, records: Sequence[Outgoing], keeps_times: bool) -> Any:
    """Return a closed batch with as many of the first records as fit, and at least one.

    The producer must be neither idempotent nor transactional, and must not compress.
    """
    batch, now_ms = producer.create_batch(), int(time.time() * 1000)
    most_bytes = producer._message_accumulator._batch_size
    if packed := pack and pack(records, most_bytes, now_ms, keeps_times):
        batch._buffer, count = packed
    else:
        append, count = batch._builder.append, 0
        for record in records:
            time_ms = record.time_ms if keeps_times and record.time_ms is not None else now_ms
            if append(count, time_ms, record.key, record.value, [*record.headers]) is None:
                break
            count += 1
    batch._relative_offset = count
    batch.close()
    return batch
