import random
import signal
import sys
from pathlib import Path

import pytest
from confluent_kafka.admin import NewPartitions

from tests.waiting import wait_until

pytestmark = pytest.mark.faults


def broken(defect):
    return [sys.executable, str(Path(__file__).with_name("broken_worker.py")), defect]


def test_the_audit_catches_a_worker_that_acknowledges_early(system, load):
    worker = system.start_worker("all", command=broken("acknowledges-early"))
    wait_until(
        lambda: sum(system.committed().values()) > load.impressions_written() + 20,
        "an early commit",
    )
    worker.end(signal.SIGKILL)
    system.start_worker("all")
    with pytest.raises(AssertionError, match="requests were lost"):
        load.audit()


def test_the_audit_catches_a_monitor_that_acknowledges_early(system, load):
    worker = system.start_worker("all", command=broken("monitor-acknowledges-early"))
    wait_until(lambda: sum(system.committed("impressions", "monitor").values()), "an early commit")
    worker.end(signal.SIGKILL)
    system.start_worker("all")
    with pytest.raises(AssertionError, match="the tallies are wrong"):
        load.audit()


def test_a_survivor_outlives_a_rebalance_that_waits_for_a_killed_peer(system, load):
    survivor = system.start_worker("all", kafka_timeout_seconds=6)
    peer = system.start_worker("all", kafka_session_seconds=14)
    load.wait_for_slates()
    peer.end(signal.SIGKILL)
    system.start_worker("all")
    load.audit()
    assert survivor.process.poll() is None


def test_kill_9_at_random_moments(system, load):
    rng = random.Random(9)
    for _ in range(4):
        worker = system.start_worker("all")
        load.wait_for_slates(rng.randint(1, 3000))
        worker.end(signal.SIGKILL)
    system.start_worker("all")
    assert load.audit() > 0, "no kill fell between a write and its commit"


@pytest.mark.parametrize("defect", ["blend-raises", "monitor-raises"])
def test_an_exception_inside_an_agent_ends_the_worker(system, load, defect):
    worker = system.start_worker("all", command=broken(defect), wait=False)
    assert worker.process.wait(60) == 1
    assert "a planted defect" in worker.log
    system.start_worker("all")
    load.audit()


def test_workers_join_and_leave_and_change_roles_with_no_repeat(system, load):
    first = system.start_worker("all")
    load.wait_for_slates()
    second = system.start_worker("all")
    load.wait_for_slates()
    assert second.end(signal.SIGTERM) == 0
    # The partitions that went to the second worker come back to the first.
    wait_until(lambda: first.events('.blend", "partitions"')[-1]["partitions"] == 3, "their return")
    load.wait_for_slates()
    assert first.end(signal.SIGTERM) == 0
    separate = [system.start_worker("blend"), system.start_worker("monitor")]
    load.wait_for_slates()
    assert [worker.end(signal.SIGTERM) for worker in separate] == [0, 0]
    system.start_worker("all")
    assert load.audit() == 0


def test_a_worker_frozen_past_its_session_goes_on(system, load):
    frozen, other = system.start_worker("all"), system.start_worker("all")
    load.wait_for_slates()
    frozen.process.send_signal(signal.SIGSTOP)
    for group, partitions in (("blend", 3), ("monitor", 9)):
        text = f'.{group}", "partitions"'
        wait_until(
            lambda t=text, n=partitions: other.events(t)[-1]["partitions"] == n, "the takeover"
        )
    load.wait_for_slates()
    frozen.process.send_signal(signal.SIGCONT)
    load.wait_for_slates()
    assert other.end(signal.SIGTERM) == 0
    load.audit()
    assert frozen.process.poll() is None


def test_partitions_are_added(system, load):
    system.start_worker("all")
    load.wait_for_slates()
    kinds = ("candidates", "impressions", "engagements")
    grown = system.kafka.admin.create_partitions([NewPartitions(system.topic(k), 5) for k in kinds])
    for answer in grown.values():
        answer.result()
    for kind in kinds:
        wait_until(
            lambda k=kind: system.end_offsets(k).get(4), f"{kind} on a new partition", seconds=90
        )
    load.audit()
