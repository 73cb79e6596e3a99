"""Checks the Kafka brokers, the topics, and this user's permissions."""

from collections.abc import Iterator

from stream_app.config.settings import TOPIC_KINDS, Settings
from stream_app.doctor.result import CheckResult, fault, ok, warning
from stream_app.errors import UserError
from stream_app.kafka.cluster import MAX_MESSAGE_BYTES
from stream_app.kafka.survey import TopicDescription, survey
from stream_app.kafka.transactions import REMEDY
from stream_app.limits import MAX_RECORD_BYTES
from stream_app.plurals import counted

_SAFE_REPLICAS = 3
_NOT_TOLD = "the broker does not say"
_ONLY_FOR_COMMANDS = {
    ("candidates", "Write"): "send",
    ("engagements", "Write"): "serve",
    ("alerts", "Read"): "tail alerts",
}


async def check_kafka(settings: Settings) -> dict[str, list[CheckResult]]:
    groups = [f"{settings.namespace}.{role}" for role in ("blend", "monitor")]
    try:
        found = await survey(settings, [settings.topic(kind) for kind in TOPIC_KINDS], groups)
    except UserError as error:
        return {"kafka": [fault(error)]}
    brokers = counted(found.brokers, "broker")
    kafka = [ok(f"{brokers} behind {settings.kafka_brokers}, over {settings.kafka_protocol}")]
    for group, may_join in found.may_join.items():
        if may_join is False:
            kafka.append(
                fault(f"this user may not join the group {group}", "give it Read on that group")
            )
    if None in found.may_join.values():
        kafka.append(warning("the right to join the groups was not checked", _NOT_TOLD))
    if not all(topic.has_id for topic in found.topics.values()):
        remedy = "one that is created again and refilled may go unnoticed (Kafka has ids from 2.8)"
        kafka.append(warning("the broker gives topics no id", remedy))
    topics = [
        fault(f"an {what}", REMEDY[0].lower() + REMEDY[1:]) for what in found.open_transactions
    ]
    for kind in TOPIC_KINDS:
        name = settings.topic(kind)
        if topic := found.topics.get(name):
            sizes = f"{name} has {topic.partitions} partitions, replicated {topic.replicas}x"
            results = [*_check_rights(name, kind, topic)]
            results += _check_topic(name, kind, topic, found.brokers)
            if name in found.unchecked_topics and not topic.offline:
                results.append(warning(f"{name} was not checked for open transactions", _NOT_TOLD))
            topics += results or [ok(sizes)]
        elif (settings.topic_replicas or 1) > found.brokers:
            remedy = f"lower SLATEBLEND_TOPIC_REPLICAS to {found.brokers}"
            topics.append(fault(f"{name} is missing, and cannot be created on {brokers}", remedy))
        else:
            remedy = "a worker creates it if it may; else create it, and give this user its ACLs"
            topics.append(warning(f"{name} is missing, or hidden from this user", remedy))
    return {"kafka": kafka, "topics": topics}


def _check_rights(name: str, kind: str, topic: TopicDescription) -> Iterator[CheckResult]:
    if topic.missing_rights is None:
        yield warning(f"this user's rights on {name} were not checked", _NOT_TOLD)
    for right in topic.missing_rights or ():
        what = f"this user lacks {right} on {name}"
        if command := _ONLY_FOR_COMMANDS.get((kind, right)):
            yield warning(what, f"no worker needs that, but `slateblend {command}` does")
        else:
            yield fault(what, "add that to its ACLs")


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
    if topic.replicas > 1 and topic.config.get("unclean.leader.election.enable") == "true":
        what = f"{name} may elect a leader that lacks confirmed records"
        yield warning(what, "set unclean.leader.election.enable=false")
    if "compact" in topic.config.get("cleanup.policy", "") and kind == "engagements":
        yield warning(f"{name} keeps one engagement for each key", "set cleanup.policy=delete")
    largest = int(topic.config.get("max.message.bytes", MAX_MESSAGE_BYTES))
    if largest < MAX_RECORD_BYTES and kind in ("candidates", "impressions"):
        yield warning(
            f"{name} rejects records over {largest:,} bytes",
            f"if yours can be larger, set its max.message.bytes={MAX_MESSAGE_BYTES}",
        )
