"""Inspects the Kafka cluster for `slateblend doctor`, without changing it."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from stream_app.config.settings import Settings
from stream_app.errors import UserError
from stream_app.kafka.cluster import admin_client
from stream_app.kafka.patches.internals import network_client
from stream_app.kafka.patches.topic_rights import missing_rights


class TopicDescription(NamedTuple):
    partitions: int
    offline: int
    replicas: int
    fewest_in_sync: int
    # The topic's configuration, or empty if the broker does not reveal it.
    config: Mapping[str, str]


class Survey(NamedTuple):
    brokers: int
    topics: Mapping[str, TopicDescription]
    forbidden_groups: list[str]
    missing_rights: Mapping[str, list[str]]


async def survey(settings: Settings, topics: Sequence[str], groups: Sequence[str]) -> Survey:
    """Describe the brokers, those of the topics that exist, and the user's permissions.

    Raises UserError if a broker cannot be reached.
    """
    async with admin_client(settings) as admin:
        brokers = list(network_client(admin).cluster.brokers())
        reached = await asyncio.gather(
            *(network_client(admin).ready(each.nodeId) for each in brokers)
        )
        for broker, is_reached in zip(brokers, reached, strict=True):
            if not is_reached:
                raise UserError(
                    f"broker {broker.nodeId} says that it is at {broker.host}:{broker.port}, which "
                    "cannot be reached from here: fix its advertised.listeners, or the network"
                )
        # Asking for a topic by name could make the broker create it.
        described = [each for each in await admin.describe_topics() if each["topic"] in topics]
        found = {
            each["topic"]: _topic(each["partitions"], await _config(admin, each["topic"]))
            for each in described
            if each["partitions"]
        }
        forbidden = [group for group in groups if await _is_forbidden(admin, group)]
        return Survey(
            len(brokers), found, forbidden, await missing_rights(network_client(admin), list(found))
        )


def _topic(partitions: list[dict[str, Any]], config: Mapping[str, str]) -> TopicDescription:
    return TopicDescription(
        len(partitions),
        sum(partition["leader"] < 0 for partition in partitions),
        min(len(partition["replicas"]) for partition in partitions),
        min(len(partition["isr"]) for partition in partitions),
        config,
    )


async def _config(admin: Any, topic: str) -> dict[str, str]:
    with suppress(errors.KafkaError, NotImplementedError):
        (answer,) = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic)])
        return {name: value for name, value, *_ in answer.resources[0][-1] if value is not None}
    return {}


async def _is_forbidden(admin: Any, group: str) -> bool:
    try:
        await admin.find_coordinator(group)
    except errors.KafkaError as error:
        return isinstance(error, errors.GroupAuthorizationFailedError)
    return False
