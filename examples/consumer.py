"""A page server's side: shows each slate once, and reports what its made-up user does.

It stops when no slate has come for five seconds.
"""

import asyncio
import json
import os
import random
from collections.abc import Iterator
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

BROKERS = os.environ.get("SLATEBLEND_KAFKA_BROKERS", "localhost:9092").split(",")
NAMESPACE = os.environ.get("SLATEBLEND_NAMESPACE", "slateblend")


def show(impression: dict[str, Any]) -> Iterator[dict[str, Any]]:
    print(impression["request_id"], *(item["item_id"] for item in impression["items"]))
    for item in impression["items"][: random.randint(2, 10)]:
        event = {"request_id": impression["request_id"], "item_id": item["item_id"]}
        yield event | {"action": "view"}
        if random.random() < 0.1:
            yield event | {"action": "play", "value": random.randint(20, 300)}


async def main() -> None:
    consumer = AIOKafkaConsumer(
        f"{NAMESPACE}.impressions",
        bootstrap_servers=BROKERS,
        group_id=f"{NAMESPACE}.example",
        auto_offset_reset="earliest",
    )
    shown = set()
    async with consumer, AIOKafkaProducer(bootstrap_servers=BROKERS) as producer:
        while fetched := await consumer.getmany(timeout_ms=5000):
            for record in (record for records in fetched.values() for record in records):
                impression = json.loads(record.value)
                # Delivery is at least once. A page without a policy is the ranker's own.
                if impression["request_id"] not in shown and "policy" in impression:
                    shown.add(impression["request_id"])
                    for event in show(impression):
                        await producer.send(f"{NAMESPACE}.engagements", json.dumps(event).encode())


asyncio.run(main())
