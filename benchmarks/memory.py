"""The memory of a worker in both roles, through a backlog of a million requests."""

import time

from benchmarks import report
from benchmarks.rig import Rig, fill, start
from benchmarks.workload import requests
from tests.system import COMMAND, System

EVENTS = 1_000_000
MAX_SECONDS = 1200
# The drift tests take a backlog's slates only after the monitor has counted them all.
_JUDGING_SECONDS = 30


def _counted(system: System) -> int:
    return sum(system.committed("impressions", "monitor").values())


def run(rig: Rig) -> None:
    with rig.system("candidates", "impressions") as system:
        fill(system, requests(EVENTS), **{"compression.type": "lz4"})
        worker, deadline = start(system, COMMAND, "all"), time.monotonic() + MAX_SECONDS
        samples, done = [], 0
        while time.monotonic() < deadline:
            if done < EVENTS and (done := _counted(system)) >= EVENTS:
                deadline = time.monotonic() + _JUDGING_SECONDS
            samples.append((done / EVENTS, worker.memory_info().rss / 1e6))
            time.sleep(0.1)
        assert done >= EVENTS, "the worker did not finish"
    report.heading("Resident memory, `--role all`")
    for label, low, high in (
        ("From 10% to 30% of a million requests", 0.1, 0.3),
        ("From 80% until the last is counted", 0.8, 0.999),
        ("While the drift tests catch up", 0.999, 2),
    ):
        values = [megabytes for part, megabytes in samples if low <= part <= high]
        report.row(label, values, " MB", "< 300, flat")
