"""Writes a simulated log of a million impressions, and measures `slateblend evaluate` on it."""

import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks import report
from benchmarks.workload import POLICIES, request
from stream_app.serving.blender import blend_record

_CHANCE = {"music": 0.06, "podcast": 0.09, "video": 0.03}
_DISTINCT_SLATES = 20_000


def write_logs(folder: Path, count: int) -> list[str]:
    """Returns the command's arguments. Pools are often short, and later ranks appeal less."""
    rng, slates = random.Random(0), []
    for seed in range(min(count, _DISTINCT_SLATES)):
        pools = {"music": 12, "podcast": rng.randint(1, 8), "video": rng.randint(0, 5)}
        line = blend_record(request(pools, seed), POLICIES, "0").impression.decode()
        slates.append((line.replace(f'"r-{seed}"', '"r-%d"'), json.loads(line)["items"]))
    impressions, engagements = folder / "impressions.jsonl", folder / "engagements.jsonl"
    with impressions.open("w") as served, engagements.open("w") as engaged:
        for number in range(count):
            line, items = slates[number % len(slates)]
            print(line % number, file=served)
            for item in items:
                if rng.random() < _CHANCE[item["content_type"]] * 0.8 ** item["rank"]:
                    event = {"request_id": f"r-{number}", "item_id": item["item_id"]}
                    print(json.dumps({**event, "action": "play"}), file=engaged)
    return ["evaluate", "--impressions", str(impressions), "--engagements", str(engagements)]


def run() -> None:
    report.heading("`slateblend evaluate`")
    for count in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            arguments = [*write_logs(Path(folder), count), "--budget", "music=6,podcast=3,video=1"]
            started = time.perf_counter()
            command = [sys.executable, "-m", "stream_app", *arguments]
            process, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.05)
            assert process.returncode == 0
            seconds = time.perf_counter() - started
        report.row(f"Time, {count:,} impressions", [seconds], " s")
        report.row(f"Peak memory, {count:,} impressions", [peak / 1e6], " MB")
