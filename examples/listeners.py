"""Writes requests.jsonl and outcomes.jsonl for `slateblend compare` into the folder that is named.

The listeners are simulated, and differ in taste: a few love podcasts, and most seldom play one.
A candidate's score is a noisy estimate of its chance of being played. The seed is fixed.
"""

import json
import random
import sys
from pathlib import Path

REQUESTS, LISTENERS, CANDIDATES_PER_TYPE = 2000, 800, 10
APPEAL = {"music": 0.25, "podcast": 0.08, "video": 0.1}
TASTE_SPREAD = {"music": 0.3, "podcast": 1.0, "video": 0.7}

if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
    sys.exit("Usage: python examples/listeners.py FOLDER")
folder, rng = Path(sys.argv[1]), random.Random(0)
folder.mkdir(parents=True, exist_ok=True)
tastes = [
    {name: appeal * rng.lognormvariate(0, TASTE_SPREAD[name]) for name, appeal in APPEAL.items()}
    for _ in range(LISTENERS)
]

with (
    (folder / "requests.jsonl").open("w") as requests,
    (folder / "outcomes.jsonl").open("w") as outcomes,
):
    for number in range(REQUESTS):
        listener, candidates, chosen = rng.randrange(LISTENERS), [], []
        for name, taste in tastes[listener].items():
            for item in rng.sample(range(1000), CANDIDATES_PER_TYPE):
                item_id, chance = f"{name}-{item}", min(taste * rng.random(), 0.9)
                score = round(chance * rng.lognormvariate(0, 0.25), 4)
                candidates.append({"item_id": item_id, "content_type": name, "score": score})
                if rng.random() < chance:
                    chosen.append(item_id)
        request = {"request_id": f"r-{number}", "user_id": f"u-{listener}"}
        print(json.dumps(request | {"candidates": candidates}), file=requests)
        print(json.dumps({"request_id": f"r-{number}", "chosen": chosen}), file=outcomes)
print(f"Wrote {REQUESTS:,} requests and their outcomes to {folder}", file=sys.stderr)
