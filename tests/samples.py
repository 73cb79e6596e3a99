"""Records for tests to send."""

import json
import random

BUDGET = {"music": 0.8, "podcast": 0.2}


def candidate(item_id="a", content_type="music", score=1, **more):
    return {"item_id": item_id, "content_type": content_type, "score": score, **more}


def request(request_id="r", pools=None, **more):
    rng = random.Random(request_id)
    candidates = [
        candidate(f"{kind}-{number}", kind, round(rng.random(), 4))
        for kind, size in (pools or {"music": 12, "podcast": 3}).items()
        for number in range(size)
    ]
    return {"request_id": request_id, "candidates": candidates, **more}


def encoded(record):
    return record if record is None or isinstance(record, bytes) else json.dumps(record).encode()


def json_lines(records):
    return b"".join(encoded(record) + b"\n" for record in records)


def served(request_id="r", types=("music", "podcast"), **more):
    """Another ranker's impression. Its items are named by their position."""
    items = [{"item_id": f"i{n}", "content_type": kind} for n, kind in enumerate(types)]
    return {"request_id": request_id, "surface": "home", "items": items, **more}


def blended(request_id, types, expected_counts, budget=None, **more):
    policy = {"scope": "home", "strategy": "multinomial", "budget": budget or BUDGET}
    return served(request_id, types, policy=policy, expected_counts=expected_counts, **more)


def engagement(request_id="r", item_id="i0", action="click", **more):
    return {"request_id": request_id, "item_id": item_id, "action": action, **more}


def drawn_types(rng, podcast_share, length=10):
    return ["podcast" if rng.random() < podcast_share else "music" for _ in range(length)]
