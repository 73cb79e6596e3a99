import signal
import time
from itertools import count, takewhile

import pytest
from confluent_kafka.admin import NewTopic

from tests.faults.harness import Load
from tests.samples import request
from tests.servers.kafka import KafkaBroker
from tests.waiting import wait_until

pytestmark = pytest.mark.faults


@pytest.fixture(scope="module")
def kafka(java_and_maven, tmp_path_factory):
    """A broker that these tests may break."""
    with KafkaBroker(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_the_worker_outlives_a_restart_of_the_broker(system, load, kafka, ending):
    worker = system.start_worker("all")
    load.wait_for_slates()
    getattr(kafka, ending)()
    try:
        worker.wait_for_log("Waiting for Kafka to answer")
    finally:
        kafka.start()
    load.wait_for_slates()
    load.audit()
    assert worker.process.poll() is None


def test_a_broker_that_hangs_past_every_timeout_ends_busy_and_idle_workers(system, load, kafka):
    busy = system.start_worker("all", kafka_timeout_seconds=8)
    idle = system.start_worker("blend", kafka_timeout_seconds=8,
                               namespace=f"{system.namespace}-idle", wait=False)  # fmt: skip
    idle.wait_for_log("Partitions assigned")
    load.wait_for_slates()
    kafka.process.send_signal(signal.SIGSTOP)
    try:
        assert [worker.process.wait(40) for worker in (busy, idle)] == [1, 1]
    finally:
        kafka.process.send_signal(signal.SIGCONT)
    assert "Kafka has not" in busy.events("The worker has stopped")[0]["event"]
    system.start_worker("all")
    load.audit()


def test_a_worker_whose_topic_is_gone_does_not_sit_idle(system, kafka):
    worker = system.start_worker("blend", kafka_timeout_seconds=12)
    kafka.admin.delete_topics([system.topic("candidates")])[system.topic("candidates")].result()
    assert worker.process.wait(40) == 1


def test_sigterm_keeps_its_deadline_while_the_broker_hangs(system, load, kafka):
    worker = system.start_worker("all", shutdown_seconds=2)
    load.wait_for_slates()
    kafka.process.send_signal(signal.SIGSTOP)
    try:
        worker.wait_for_log("Waiting for Kafka to answer")
        signalled = time.monotonic()
        assert worker.end(signal.SIGTERM) == 1
        # The deadline, and the five seconds that the docs allow for closing connections.
        assert time.monotonic() - signalled < 2 + 5
    finally:
        kafka.process.send_signal(signal.SIGCONT)
    system.start_worker("all")
    load.audit()


def test_a_worker_whose_only_partition_is_offline_waits_while_the_other_serves(
    system, kafka, tmp_path
):
    system.create_topic("impressions")
    system.create_topic("dead-letters")
    system.committed("impressions")
    with KafkaBroker(tmp_path, joining=kafka) as second:
        topic = NewTopic(system.topic("candidates"), 2, replica_assignment=[[1], [2]])
        kafka.admin.create_topics([topic])[topic.topic].result()
        workers = [system.start_worker(kafka_timeout_seconds=12) for _ in range(2)]
        workers[0].wait_for_log('"partitions": 1')
        second.stop()
        producer, ends = system.producer(), time.monotonic() + 16
        for number in takewhile(lambda _: time.monotonic() < ends, count(1)):
            system.produce([request(f"r{number}")], producer=producer, partition=0)
            system.wait_for("impressions", number)
        assert [worker.http("/readyz").status for worker in workers] == [200, 200]


def test_a_partition_goes_offline_and_comes_back(system, kafka, tmp_path):
    def offline(kind):
        topic = kafka.admin.list_topics(system.topic(kind), timeout=20).topics[system.topic(kind)]
        return topic.partitions[1].leader == -1

    # The groups' own topic must lie on the broker that stays.
    system.create_topic("candidates-elsewhere")
    system.committed("candidates-elsewhere")
    with KafkaBroker(tmp_path, joining=kafka) as second:
        for kind in ("candidates", "impressions", "engagements", "dead-letters", "alerts"):
            topic = NewTopic(system.topic(kind), 2, replica_assignment=[[1], [2]])
            kafka.admin.create_topics([topic])[topic.topic].result()
            wait_until(lambda k=kind: system.partitions(k), "the topic")
        with Load(system) as load:
            worker = system.start_worker("all")
            load.wait_for_slates()
            second.kill()
            wait_until(lambda: offline("candidates"), "the partition to go offline")
            second.start()
            wait_until(lambda: not offline("impressions"), "the partition to come back")
            load.wait_for_slates()
            load.audit()
            assert worker.process.poll() is None
