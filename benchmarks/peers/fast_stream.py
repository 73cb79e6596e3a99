"""FastStream with a batch subscriber, no validation, no decoding, and a commit a second."""

import asyncio
import time
from collections import defaultdict

import uvloop
from faststream import AckPolicy, FastStream
from faststream.kafka import KafkaBroker, KafkaPublishMessage

from benchmarks.peers import job
from stream_app.kafka.publisher import partition_of

broker = KafkaBroker(
    job.BROKERS, acks="all", max_batch_size=8 * job.BATCH_BYTES, logger=None, apply_types=False
)
committed_at = time.monotonic()


async def raw_records(message: object) -> object:
    return message.raw_message


@broker.subscriber(
    job.SOURCE,
    group_id=job.GROUP,
    batch=True,
    max_records=1000,
    auto_offset_reset="earliest",
    isolation_level="read_committed",
    fetch_max_wait_ms=100,
    ack_policy=AckPolicy.MANUAL,
    decoder=raw_records,
    no_reply=True,
)
async def blend(records: list) -> None:
    global committed_at
    batches = defaultdict(list)
    for record in records:
        key, value = job.blend(record.value, record.timestamp)
        batches[partition_of(key, job.settings.topic_partitions)].append(
            KafkaPublishMessage(value, key=key, headers={k: v.decode() for k, v in record.headers})
        )
    await asyncio.gather(
        *(
            broker.publish_batch(*batch, topic=job.TARGET, partition=p)
            for p, batch in batches.items()
        )
    )
    if time.monotonic() - committed_at > 1:
        await broker.context.get_local("message").ack()
        committed_at = time.monotonic()


job.tune_collector()
uvloop.run(FastStream(broker, logger=None).run())
