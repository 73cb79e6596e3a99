"""From a request being produced until the broker has its impression."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from functools import partial

import msgspec
import numpy as np
import psutil
from confluent_kafka import Consumer, TopicPartition

from benchmarks import report
from benchmarks.programs import JVM_WARM_UP, kafka_streams
from benchmarks.rig import PARTITIONS, Rig, fill, impressions_written, measure, start
from benchmarks.workload import BUDGET, requests
from tests.system import COMMAND, System
from tests.waiting import wait_until

SECONDS = 6
FULL_LOAD_RECORDS = 60_000
USUAL, _USUAL_TITLE = 100, "100 candidates"
# By the number of candidates: the backlog from which a program's full load is found.
_OTHER_BACKLOGS = {20: 60_000, 1000: 8000}
LONE_REQUESTS_PER_SECOND = 20


class _Stamped(msgspec.Struct):
    timestamp: datetime


@contextmanager
def warmed_up(rig: Rig, command: list[str], warm_up: int) -> Iterator[tuple[System, float]]:
    """Run a program through a backlog, and yield its system and its events a second."""
    with rig.system("candidates", "impressions") as system:
        records = warm_up + FULL_LOAD_RECORDS
        fill(system, requests(records))
        done = partial(impressions_written, system)
        full_load = measure([start(system, command)], done, records, warm_up).per_second
        wait_until(lambda: done() >= records, "the warm-up", seconds=300)
        yield system, full_load


def milliseconds(system: System, per_second: float, candidates: int = USUAL) -> list[float]:
    """A request is stamped with the time at which it was due, so a stall delays no measurement."""
    before, count = system.end_offsets("impressions"), int(per_second * SECONDS)
    unbounded = {"queue.buffering.max.messages": 0, "queue.buffering.max.kbytes": 2**22}
    producer = system.producer(**{"linger.ms": 5 if per_second > 200 else 0}, **unbounded)
    producer.list_topics(system.topic("candidates"))
    payloads, begins = list(requests(count, candidates)), time.time() + 0.5
    for number, payload in enumerate(payloads):
        due = begins + number / per_second
        if (early := due - time.time()) > 0:
            time.sleep(max(early, 0.001))
        # One partition at a time, as a sticky producer does, or the broker drowns in requests.
        place = {"partition": int(due * 200) % PARTITIONS, "timestamp": int(due * 1000)}
        producer.produce(system.topic("candidates"), payload, **place)
    producer.flush()
    wait_until(lambda: impressions_written(system) >= sum(before.values()) + count, "the last one")

    options = {"bootstrap.servers": system.kafka.address, "group.id": "unused"}
    with closing(Consumer(options)) as consumer:
        consumer.assign([TopicPartition(system.topic("impressions"), *at) for at in before.items()])
        messages = consumer.consume(count, timeout=60)
    times = [
        (msgspec.json.decode(m.value(), type=_Stamped).timestamp.timestamp(), m.timestamp()[1])
        for m in messages
    ]
    return [appended - due * 1000 for due, appended in times if due >= begins + 1]


def _full_load(system: System, candidates: int) -> float:
    """Return the events a second of a warm program, which is stopped while its backlog grows."""
    records, before = _OTHER_BACKLOGS.get(candidates, 30_000), impressions_written(system)
    payloads = [*requests(records, candidates)]
    process = psutil.Process(system.workers[0].process.pid)
    process.suspend()
    fill(system, payloads)
    process.resume()

    def done() -> int:
        return impressions_written(system) - before

    full_load = measure([process], done, records, records // 10).per_second
    wait_until(lambda: done() >= records, "the backlog's end")
    return full_load


def _compare(
    title: str, systems: Sequence[System], loads: Iterable[float], rounds: int, candidates: int
) -> None:
    load = min(loads) / 2
    p99 = [
        [float(np.percentile(milliseconds(system, load, candidates), 99)) for system in systems]
        for _ in range(1 + rounds)
    ]
    ours, theirs = zip(*p99[1:], strict=True)
    report.row(f"{title}: p99 at {load:,.0f} a second", ours, " ms")
    report.ratio("Against Kafka Streams", ours, theirs, "≤ 1.5, aim 1" * (title == _USUAL_TITLE))


def run(rig: Rig, rounds: int) -> None:
    with ExitStack() as stack:
        (ours, our_load), (theirs, their_load) = (
            stack.enter_context(warmed_up(rig, command, JVM_WARM_UP))
            for command in (COMMAND, kafka_streams(linger_ms=0))
        )
        both = ours, theirs
        report.heading("Latency")
        _compare(_USUAL_TITLE, both, (our_load, their_load), rounds, USUAL)
        for system, label in ((ours, "A lone request"), (theirs, "The same, Kafka Streams")):
            report.row(label, milliseconds(system, LONE_REQUESTS_PER_SECOND), " ms")
        for size in _OTHER_BACKLOGS:
            loads = [_full_load(system, size) for system in both]
            _compare(f"{size:,} candidates", both, loads, rounds, size)

        # The prices outlast the monitor that has learnt them, which would compete for the cores.
        ours.hset("*", {"budget": BUDGET, "strategy": "even", "personalize": 1})
        ours.settings["hold_lapse_seconds"] = 3600
        monitor = ours.start_worker("monitor")
        wait_until(lambda: _is_priced(ours), "the first prices", seconds=300)
        monitor.process.kill()
        loads = [_full_load(ours, USUAL), their_load]
        _compare("`even` with `personalize`", both, loads, rounds, USUAL)
        assert _is_priced(ours), "the prices have lapsed"


def _is_priced(system: System) -> bool:
    """Send some requests, and return whether most of them were personalised."""

    def priced() -> float:
        metrics = system.workers[0].http("/metrics")
        return metrics.total("personalize_requests_total", priced_by="scores")

    before, written = priced(), impressions_written(system)
    fill(system, requests(500))
    wait_until(lambda: impressions_written(system) >= written + 500, "the impressions")
    return priced() - before > 400
