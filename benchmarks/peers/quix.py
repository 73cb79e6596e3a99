"""Quix Streams, at least once, on raw bytes, with librdkafka told to batch and to fetch ahead."""

from quixstreams import Application

from benchmarks.peers import job

app = Application(
    job.BROKERS,
    consumer_group=job.GROUP,
    auto_offset_reset="earliest",
    auto_create_topics=False,
    commit_interval=1,
    use_changelog_topics=False,
    loglevel="WARNING",
    consumer_extra_config={"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100},
    producer_extra_config={"linger.ms": 20, "acks": "all", "partitioner": "murmur2"},
)
source = app.topic(job.SOURCE, value_deserializer="bytes")
target = app.topic(job.TARGET, value_serializer="bytes")
frame = app.dataframe(source)


def produce(value: bytes, _key: bytes, timestamp: int, headers: list) -> None:
    """One step, which costs less than `apply` and then `to_topic` with a key function."""
    key, impression = job.blend(value, timestamp)
    app._producer.produce(target.name, impression, key, headers)


frame.update(produce, metadata=True)
job.tune_collector()
app.run()
