"""Records for tests to send."""

import json
import random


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
