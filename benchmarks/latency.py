"""From a request being produced until the broker has its impression."""

import json
import time
from datetime import datetime

import numpy as np

from benchmarks import report
from benchmarks.rig import PARTITIONS, PROGRAMS, Rig, fill, impressions_written, start
from benchmarks.workload import requests
from tests.waiting import wait_until

WARM_UP = 3000
SECONDS = 6
LONE_REQUESTS_PER_SECOND = 20


def _milliseconds(rig: Rig, program: str, per_second: float) -> list[float]:
    """A request is stamped with the time at which it was due, so a stall delays no measurement."""
    with rig.system("candidates", "impressions") as system:
        start(system, PROGRAMS[program])
        fill(system, requests(WARM_UP))
        wait_until(lambda: impressions_written(system) >= WARM_UP, "the warm-up")
        count, producer = (
            int(per_second * SECONDS),
            system.producer(**{"linger.ms": 5 if per_second > 200 else 0}),
        )
        producer.list_topics(system.topic("candidates"))
        payloads, begins = list(requests(count)), time.time() + 0.5
        for number, payload in enumerate(payloads):
            due = begins + number / per_second
            if (early := due - time.time()) > 0:
                time.sleep(early)
            # One partition at a time, as a sticky producer does, or the broker drowns in requests.
            place = {"partition": int(due * 200) % PARTITIONS, "timestamp": int(due * 1000)}
            producer.produce(system.topic("candidates"), payload, **place)
        producer.flush()
        wait_until(lambda: impressions_written(system) >= WARM_UP + count, "the last impression")
        times = [
            (
                datetime.fromisoformat(json.loads(m.value())["timestamp"]).timestamp(),
                m.timestamp()[1],
            )
            for m in system.all_messages("impressions")
        ]
    return [appended - due * 1000 for due, appended in times if due >= begins + 1]


def run(rig: Rig, rounds: int, full_load: float) -> None:
    p99: dict[str, list[float]] = {"slateblend": [], "bare_loop": []}
    for _ in range(rounds):
        for program, values in p99.items():
            values.append(float(np.percentile(_milliseconds(rig, program, full_load / 2), 99)))
    report.heading("Latency")
    report.row(f"p99 at half load ({full_load / 2:,.0f} a second)", p99["slateblend"], " ms")
    report.ratio("Against the bare loop", p99["slateblend"], p99["bare_loop"], "≤ 2, aim 1.2")
    for program, label in (("slateblend", "A lone request"), ("bare_loop", "The same, bare loop")):
        report.row(label, _milliseconds(rig, program, LONE_REQUESTS_PER_SECOND), " ms")
