"""Reads the user's permissions on topics, with Metadata version 8, which aiokafka lacks."""

from collections.abc import Sequence
from typing import Any

from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String

_METADATA = 3
_BITS = {"Read": 3, "Write": 4}
_TEXT, _NODES = String("utf-8"), Array(Int32)
_PARTITION = (
    ("error_code", Int16), ("partition", Int32), ("leader", Int32), ("leader_epoch", Int32),
    ("replicas", _NODES), ("in_sync", _NODES), ("offline", _NODES),
)  # fmt: skip
_TOPIC = (
    ("error_code", Int16), ("topic", _TEXT), ("is_internal", Boolean),
    ("partitions", Array(*_PARTITION)), ("operations", Int32),
)  # fmt: skip


class _MetadataResponse(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = _METADATA, 8
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", Array(("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        ("cluster_id", _TEXT),
        ("controller", Int32),
        ("topics", Array(*_TOPIC)),
        ("cluster_operations", Int32),
    )


class _MetadataRequest(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = _METADATA, 8, _MetadataResponse
    SCHEMA = Schema(
        ("topics", Array(_TEXT)),
        ("may_create", Boolean),
        ("with_cluster_operations", Boolean),
        ("with_topic_operations", Boolean),
    )


class _Request(Request[_MetadataRequest]):  # type: ignore[misc]
    API_KEY = _METADATA

    def __init__(self, topics: Sequence[str]) -> None:
        self._topics = list(topics)

    def build(self, request_type: type[_MetadataRequest]) -> _MetadataRequest:
        return request_type(self._topics, False, False, True)


async def missing_rights(client: Any, topics: Sequence[str]) -> dict[str, list[str]]:
    """Return, for each topic, which of the permissions Read and Write this user lacks.

    The result is empty if the broker is too old to report them. Raises KafkaError.
    """
    try:
        answer = await client.send(client.get_random_node(), _Request(topics))
    except NotImplementedError:
        return {}
    # A broker that does not report permissions sends a negative number.
    return {
        topic: [right for right, bit in _BITS.items() if not operations >> bit & 1]
        for _, topic, _, _, operations in answer.topics
        if operations >= 0
    }
