import signal
from contextlib import ExitStack

import pytest

from stream_app.demo.servers import free_port, local_redis
from tests.samples import served
from tests.waiting import wait_until

pytestmark = pytest.mark.faults

WAITING = "Waiting for Redis to take the tallies"


class RestartableRedis(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.port = folder, free_port()

    def start(self, *options):
        self.process = self.enter_context(local_redis(self.folder, self.port, options))

    def kill(self):
        self.process.kill()
        self.close()


DURABLE = ("--appendonly", "yes", "--appendfsync", "always")


@pytest.fixture
def redis_server(tmp_path):
    with RestartableRedis(tmp_path) as redis_server:
        redis_server.start(*DURABLE)
        yield redis_server
        redis_server.kill()


@pytest.fixture
def redis_port(redis_server):
    return redis_server.port


@pytest.fixture
def worker(system, load):
    worker = system.start_worker("all", kafka_timeout_seconds=8)
    load.wait_for_slates()
    wait_until(lambda: system.status()["scopes"], "the first tallies")
    yield worker
    assert worker.process.poll() is None


def slates_flow_while_the_monitor_waits(worker, load):
    worker.wait_for_log(WAITING)
    load.wait_for_slates(500)


def outlast_the_kafka_timeout(worker):
    wait_until(lambda: worker.http("/metrics").total("tallies_wait_seconds") > 10, "a long outage")
    assert worker.http("/readyz").status == 200


def test_redis_is_down(redis_server, worker, load):
    redis_server.kill()
    slates_flow_while_the_monitor_waits(worker, load)
    redis_server.start(*DURABLE)
    assert load.audit() == 0


def test_redis_hangs_with_its_connections_open(redis_server, worker, load):
    redis_server.process.send_signal(signal.SIGSTOP)
    slates_flow_while_the_monitor_waits(worker, load)
    outlast_the_kafka_timeout(worker)
    redis_server.process.send_signal(signal.SIGCONT)
    assert load.audit() == 0


def test_redis_is_full(system, worker, load):
    system.redis.config_set("maxmemory", 1)
    slates_flow_while_the_monitor_waits(worker, load)
    second = system.start_worker("monitor")
    outlast_the_kafka_timeout(worker)
    wait_until(lambda: "refused the tallies" in second.http("/readyz").body.decode(), "unreadiness")
    system.redis.config_set("maxmemory", 0)
    assert load.audit() == 0


def test_redis_comes_back_empty(system, redis_server, worker, load):
    redis_server.kill()
    slates_flow_while_the_monitor_waits(worker, load)
    redis_server.start()
    worker.wait_for_log("they were written back")
    assert load.audit(tallies=False) == 0

    # What Redis lost is lost, but from here on the counts are exact again.
    before = system.status()["scopes"][0]["slates"]
    assert 0 < before < len(load.requests)
    system.produce((served(f"new-{n}") for n in range(100)), "impressions")
    system.wait_for_no_lag("impressions", "monitor")
    assert system.status()["scopes"][0]["slates"] == before + 100
    assert "music 66.67%" in system.run("budget", "show").stdout
    system.run("budget", "delete", "*")
    worker.wait_for_log("Policy deleted")
    assert "No policies yet" in system.run("budget", "show").stdout


def test_reading_the_topics_again_rebuilds_the_tallies_that_redis_lost(system, load):
    first = system.start_worker("all")
    load.wait_for_slates()
    load.audit()
    assert first.end(signal.SIGTERM) == 0
    system.redis.flushall()
    group = f"{system.namespace}.monitor"
    system.kafka.admin.delete_consumer_groups([group])[group].result()
    system.start_worker("monitor")
    load.audit()
