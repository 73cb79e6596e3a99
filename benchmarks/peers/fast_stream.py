"""FastStream with a batch subscriber, no validation, no decoding and no access log."""

import asyncio
from collections import defaultdict

import uvloop
from faststream import AckPolicy, FastStream
from faststream.kafka import KafkaBroker, KafkaPublishMessage

from benchmarks.peers import job
from stream_app.kafka.publisher import partition_of

broker = KafkaBroker(
    job.BROKERS, acks="all", max_batch_size=8 * job.BATCH_BYTES, logger=None, apply_types=False
)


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
    ack_policy=AckPolicy.ACK,
    decoder=raw_records,
    no_reply=True,
)
async def blend(records: list) -> None:
    batches = defaultdict(list)
    for record in records:
        key, value = job.blend(record.value, record.timestamp)
        batches[partition_of(key, job.settings.topic_partitions)].append(
            KafkaPublishMessage(value, key=key)
        )
    await asyncio.gather(
        *(
            broker.publish_batch(*batch, topic=job.TARGET, partition=p)
            for p, batch in batches.items()
        )
    )


job.tune_collector()
uvloop.run(FastStream(broker, logger=None).run())
