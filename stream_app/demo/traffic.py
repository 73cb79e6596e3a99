"""Generates the demo's traffic: low podcast scores, a podcast outage, and users who click."""

import asyncio
import random
import time
from collections.abc import AsyncIterator
from itertools import count
from typing import NamedTuple

import msgspec

from stream_app.events.impressions import Impression
from stream_app.files.records import FileRecord

_REQUESTS_PER_SECOND = 100
# For each type: candidates per request, their mean score, and the chance that a viewed one is
# played.
_CATALOGUE = {"music": (40, 0.60, 0.10), "podcast": (15, 0.38, 0.04), "video": (15, 0.52, 0.07)}


class _Phase(NamedTuple):
    first_request: int
    # The fraction of requests that have podcast candidates.
    podcast_supply: float
    caption: str


_SCENARIO_REQUESTS = 600 * _REQUESTS_PER_SECOND
_SCENARIO = (
    _Phase(0, 1.0, "Every request brings podcasts, and the budget holds."),
    _Phase(1200, 0.4, "Podcast retrieval is failing: 60% of requests bring none."),
    _Phase(2700, 1.0, "Podcast retrieval works again."),
)


def _generate_request(request_id: str, podcast_supply: float, rng: random.Random) -> bytes:
    candidates = [
        {
            "item_id": f"{kind}-{item}",
            "content_type": kind,
            "score": round(rng.gauss(mean, 0.12), 4),
        }
        for kind, (size, mean, _) in _CATALOGUE.items()
        if kind != "podcast" or rng.random() < podcast_supply
        for item in rng.sample(range(1000), size)
    ]
    who = {"surface": "home", "user_id": f"user-{rng.randrange(5000)}"}
    return msgspec.json.encode({"request_id": request_id, **who, "candidates": candidates})


class DemoTraffic:
    """Generates requests and engagements. `caption` describes the scenario's current phase."""

    def __init__(self, prefix: str = "demo") -> None:
        self._prefix, self.caption = prefix, ""
        self._users = random.Random(1)

    async def requests(self) -> AsyncIterator[list[FileRecord]]:
        """Yield a batch of requests four times a second, repeating the scenario for ever."""
        rng, tick = random.Random(0), _REQUESTS_PER_SECOND // 4
        for first in count(0, tick):
            started = time.monotonic()
            phase = next(
                c for c in reversed(_SCENARIO) if c.first_request <= first % _SCENARIO_REQUESTS
            )
            self.caption = phase.caption
            yield [
                FileRecord(
                    number,
                    _generate_request(f"{self._prefix}-{number}", phase.podcast_supply, rng),
                )
                for number in range(first, first + tick)
            ]
            await asyncio.sleep(started + 0.25 - time.monotonic())

    def engagements(self, impression: Impression) -> list[bytes]:
        """Return the engagement records of a user who views the top items and may play some."""
        events: list[dict[str, object]] = []
        for item in impression.items[: self._users.randint(2, 6)]:
            event = {"request_id": impression.request_id, "item_id": item.item_id}
            events.append({**event, "action": "view"})
            if self._users.random() < _CATALOGUE[item.content_type][2]:
                events.append({**event, "action": "play", "value": self._users.randint(20, 300)})
        return [msgspec.json.encode(event) for event in events]
