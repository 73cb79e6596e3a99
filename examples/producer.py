"""A ranker's side: 500 made-up requests for the surface `home`.

With --watch it sends the pages that it ranks by itself, for the monitor to check. Without, it sends
its candidates, for slateblend to blend.
"""

import asyncio
import json
import os
import random
import sys
import uuid
from typing import Any

from aiokafka import AIOKafkaProducer

BROKERS = os.environ.get("SLATEBLEND_KAFKA_BROKERS", "localhost:9092").split(",")
NAMESPACE = os.environ.get("SLATEBLEND_NAMESPACE", "slateblend")


def scored_candidates() -> list[dict[str, Any]]:
    """Like many a ranker, it favours what is quickest to click."""
    return [
        {"item_id": f"{kind}-{number}", "content_type": kind, "score": random.gauss(mean, 0.1)}
        for kind, mean in (("music", 0.6), ("podcast", 0.45))
        for number in random.sample(range(1000), 20)
    ]


async def main(watch: bool) -> None:
    topic = f"{NAMESPACE}.{'impressions' if watch else 'candidates'}"
    async with AIOKafkaProducer(bootstrap_servers=BROKERS, acks="all") as producer:
        deliveries = []
        for _ in range(500):
            request: dict[str, Any] = {
                "request_id": str(uuid.uuid4()),
                "surface": "home",
                "user_id": f"user-{random.randrange(1000)}",
            }
            if watch:
                request["items"] = sorted(scored_candidates(), key=lambda c: -c["score"])[:10]
            else:
                request["candidates"] = scored_candidates()
            deliveries.append(await producer.send(topic, json.dumps(request).encode()))
        await asyncio.gather(*deliveries)
    print(f"Sent {len(deliveries)} records to {topic}.")


asyncio.run(main(watch="--watch" in sys.argv))
