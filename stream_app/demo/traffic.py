"""Generated requests from a ranker that was trained on clicks, and so starves podcasts."""

import asyncio
import random
import time
from collections.abc import AsyncIterator
from itertools import count

import msgspec

from stream_app.files.records import FileRecord

SURFACE = "home"

_REQUESTS_PER_SECOND = 100
# Candidates per request, and their mean score.
_CATALOGUE = {"music": (40, 0.60), "podcast": (15, 0.38), "video": (15, 0.52)}


def generate_request(number: int, rng: random.Random) -> bytes:
    candidates = [
        {
            "item_id": f"{kind}-{item}",
            "content_type": kind,
            "score": round(rng.gauss(mean, 0.12), 4),
        }
        for kind, (size, mean) in _CATALOGUE.items()
        for item in rng.sample(range(1000), size)
    ]
    user = f"user-{rng.randrange(5000)}"
    return msgspec.json.encode(
        {
            "request_id": f"demo-{number}",
            "surface": SURFACE,
            "user_id": user,
            "candidates": candidates,
        }
    )


async def generated_traffic() -> AsyncIterator[list[FileRecord]]:
    rng, numbers = random.Random(0), count(1)
    while True:
        started = time.monotonic()
        tick = [next(numbers) for _ in range(_REQUESTS_PER_SECOND // 10)]
        yield [FileRecord(number, generate_request(number, rng)) for number in tick]
        await asyncio.sleep(started + 0.1 - time.monotonic())
