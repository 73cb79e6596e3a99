"""Checks the Kafka brokers, the topics, and this user's permissions."""

from collections.abc import Iterator

from stream_app.config.settings import TOPIC_KINDS, Settings
from stream_app.doctor.result import CheckResult, fault, ok, warning
from stream_app.errors import UserError
from stream_app.kafka.cluster import MAX_MESSAGE_BYTES
from stream_app.kafka.survey import TopicDescription, survey
from stream_app.limits import MAX_RECORD_BYTES

_SAFE_REPLICAS = 3


async def check_kafka(settings: Settings) -> dict[str, list[CheckResult]]:
    groups = [f"{settings.namespace}.{role}" for role in ("blend", "monitor")]
    try:
        found = await survey(settings, [settings.topic(kind) for kind in TOPIC_KINDS], groups)
    except UserError as error:
        return {"kafka": [fault(error)]}
    brokers = f"{found.brokers} broker{'s' * (found.brokers != 1)}"
    kafka = [ok(f"{brokers} behind {settings.kafka_brokers}, over {settings.kafka_protocol}")]
    kafka += [
        fault(f"this user may not join the group {group}", "give it Read on that group")
        for group in found.forbidden_groups
    ]
    topics = []
    for kind in TOPIC_KINDS:
        name = settings.topic(kind)
        if rights := " and ".join(found.missing_rights.get(name, ())):
            topics.append(fault(f"this user lacks {rights} on {name}", "add that to its ACLs"))
        elif topic := found.topics.get(name):
            sizes = f"{name} has {topic.partitions} partitions, replicated {topic.replicas}x"
            topics += [*_check_topic(name, kind, topic, found.brokers)] or [ok(sizes)]
        elif (settings.topic_replicas or 1) > found.brokers:
            remedy = f"lower SLATEBLEND_TOPIC_REPLICAS to {found.brokers}"
            topics.append(fault(f"{name} is missing, and cannot be created on {brokers}", remedy))
        else:
            remedy = "a worker creates it if it may; else create it, and give this user its ACLs"
            topics.append(warning(f"{name} is missing, or hidden from this user", remedy))
    return {"kafka": kafka, "topics": topics}


def _check_topic(
    name: str, kind: str, topic: TopicDescription, brokers: int
) -> Iterator[CheckResult]:
    if topic.offline:
        yield fault(f"{name} has {topic.offline} partitions offline", "start their brokers")
    if topic.replicas < min(brokers, _SAFE_REPLICAS):
        yield warning(
            f"{name} has a replication factor of {topic.replicas}",
            f"reassign its partitions to {min(brokers, _SAFE_REPLICAS)} brokers each",
        )
    if not topic.config:
        yield warning(f"the configuration of {name} was not checked", "allow DescribeConfigs on it")
    least_in_sync = int(topic.config.get("min.insync.replicas", 0))
    if least_in_sync > topic.fewest_in_sync < topic.replicas:
        yield fault(f"{name} has too few replicas in sync to take writes", "start their brokers")
    elif least_in_sync == 1 and topic.replicas >= _SAFE_REPLICAS:
        yield warning(
            f"{name} confirms writes that only one broker has", "set min.insync.replicas=2"
        )
    if "compact" in topic.config.get("cleanup.policy", "") and kind == "engagements":
        yield warning(f"{name} keeps one engagement for each key", "set cleanup.policy=delete")
    largest = int(topic.config.get("max.message.bytes", MAX_MESSAGE_BYTES))
    if largest < MAX_RECORD_BYTES and kind in ("candidates", "impressions"):
        yield warning(
            f"{name} rejects records over {largest:,} bytes",
            f"if yours can be larger, set its max.message.bytes={MAX_MESSAGE_BYTES}",
        )
