import signal

import pytest

from stream_app.demo.servers import free_port, local_redis
from tests.samples import request, served
from tests.servers.kafka import KafkaBroker
from tests.system import System
from tests.waiting import wait_until


def verdicts(worker):
    return worker.http("/healthz").status, worker.http("/readyz").status


def test_a_worker_that_waits_for_its_servers_is_alive_but_not_ready(tmp_path):
    with System(tmp_path, redis_port=free_port()) as system:
        worker = system.start_worker(wait=False)
        worker.wait_for_log("Waiting for", times=2)
        assert verdicts(worker) == (200, 503)
        assert sorted(fault[:17] for fault in worker.http("/readyz").json["faults"]) == [
            "waiting for Kafka",
            "waiting for Redis",
        ]


@pytest.mark.faults
def test_a_stall_fails_healthz_but_a_redis_that_is_away_does_not(java_and_maven, tmp_path):
    port = free_port()
    with KafkaBroker(tmp_path) as kafka, System(tmp_path, kafka, port) as system:
        with local_redis(tmp_path, port):
            blend, monitor = (system.start_worker(r, stall_seconds=5) for r in ("blend", "monitor"))
            assert verdicts(blend) == verdicts(monitor) == (200, 200)
        for first in range(0, 600, 200):
            system.produce((served(f"r{first + n}") for n in range(200)), "impressions")
        wait_until(lambda: verdicts(monitor) == (200, 503), "the monitor to be unready")
        assert verdicts(blend) == (200, 200)
        assert blend.http("/metrics").total("policy_age_seconds") > 9
        assert monitor.http("/metrics").total("consumer_lag_records") == 600

        kafka.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: verdicts(blend) == (503, 503), "the stall to show")
        assert "Kafka has not" in blend.http("/healthz").json["faults"][0]
        kafka.process.send_signal(signal.SIGCONT)
        system.produce([request()])
        wait_until(lambda: verdicts(blend) == (200, 200), "the worker to recover")
