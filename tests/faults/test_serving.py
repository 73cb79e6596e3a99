import gzip
import http.client
import json
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import count, islice
from pathlib import Path

import psutil
import pytest

from stream_app.demo.servers import child_process, free_port, local_redis
from tests.http import ask
from tests.samples import BUDGET, encoded, engagement, request
from tests.servers.kafka import KafkaBroker
from tests.system import System, environment, parsed_lines
from tests.waiting import wait_until

pytestmark = pytest.mark.faults

BLEND, ENGAGEMENTS = "/api/v1/blend", "/api/v1/engagements"
ROOT = Path(__file__).parents[2]


def test_real_requests_get_the_slates_of_blend_and_are_counted_once(system, shared_data):
    file = shared_data / "obd" / "men-candidates.jsonl.gz"
    records = gzip.decompress(file.read_bytes()).splitlines()
    expected = parsed_lines(system.run("blend", file, "--budget", "a=50,b=30,c=20").stdout)
    system.hset("*", {"budget": {"a": 50, "b": 30, "c": 20}})
    system.start_worker("monitor")
    server = system.start_server("--processes", 2)
    replies = [server.http(BLEND, "POST", record).json for record in records + records[:50]]
    assert [r["items"] for r in replies[: len(records)]] == [e["items"] for e in expected]

    fresh = server.http(BLEND, "POST", request("fresh", {"a": 10}, surface="men")).json
    for _ in range(3):
        server.http(ENGAGEMENTS, "POST", engagement("fresh", fresh["items"][0]["item_id"]))
    assert server.end(signal.SIGTERM) == 0
    for kind in ("impressions", "engagements"):
        system.wait_for_no_lag(kind, "monitor")
    (scope,) = json.loads(system.run("status", "--json").stdout)["scopes"]
    assert scope["slates"] == len(records) + 1
    assert scope["types"]["a"]["engagements"]["click"]["count"] == 1


def test_hold_and_personalisation_learn_from_the_servers_slates_and_reach_it(system):
    system.hset("held", {"budget": BUDGET, "hold": True})
    system.hset("personal", {"budget": BUDGET, "personalize": 1})
    system.start_worker("monitor")
    server, numbers = system.start_server("--processes", 2), count()

    def policies_of_more(surface, podcasts):
        records = [
            request(n, {"music": 10, "podcast": podcasts(n)}, surface=surface, user_id=n)
            for n in islice(numbers, 150)
        ]
        return [server.http(BLEND, "POST", record).json["policy"] for record in records]

    def is_corrected():
        policy = policies_of_more("held", lambda n: 10 * bool(n % 3))[-1]
        return policy["probabilities"]["podcast"] > 0.25

    def is_personalised():
        policies = policies_of_more("personal", lambda _: 10)
        return len({policy["probabilities"]["podcast"] for policy in policies}) > 2

    wait_until(is_corrected, "hold to make up for the requests without podcasts")
    wait_until(is_personalised, "requests to get shares of their own")


class Posting(ExitStack):
    """Four clients that post without a pause, and keep every reply, until the server is killed."""

    def __init__(self, port, name):
        super().__init__()
        self.replies, self.is_killed = [], threading.Event()
        threads = self.enter_context(ThreadPoolExecutor(4))
        for each in range(4):
            self.callback(threads.submit(self._post, port, f"{name}-{each}").result)
        self.callback(self.is_killed.set)

    def _post(self, port, name):
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
            for number in count():
                try:
                    connection.request("POST", BLEND, encoded(request(f"{name}-{number}")))
                    reply = connection.getresponse()
                    body = reply.read()
                except (OSError, http.client.HTTPException):
                    assert self.is_killed.is_set()
                    return
                assert (reply.status, json.loads(body)["policy"]["budget"]) == (200, BUDGET)
                self.replies.append(body)

    def wait_for_more(self, more):
        wanted = len(self.replies) + more
        wait_until(lambda: len(self.replies) >= wanted, f"{more} more replies")

    def kill(self, server):
        self.is_killed.set()
        for process in (server.process, *psutil.Process(server.process.pid).children()):
            process.kill()


def test_every_reply_survives_an_outage_of_both_servers_and_kill_9(java_and_maven, tmp_path):
    port = free_port()
    with KafkaBroker(tmp_path) as kafka, System(tmp_path, kafka, port) as system:
        with ExitStack() as redis_is_up:
            redis_is_up.enter_context(local_redis(tmp_path, port))
            system.hset("*", {"budget": BUDGET})
            server = system.start_server("--processes", 2)
            with Posting(server.port, "first") as first:
                wait_until(
                    lambda: server.http("/metrics").total("serve_confirmed_total") > 500, "Kafka"
                )
                kafka.kill()
                redis_is_up.close()
                first.wait_for_more(3000)
                assert server.http("/readyz").status == 200
                first.kill(server)

        # Two servers on the one folder, started while Kafka and Redis are still down.
        killed, survivor = system.start_server(), system.start_server()
        with Posting(killed.port, "second") as second:
            second.wait_for_more(500)
            second.kill(killed)
        last = survivor.http(BLEND, "POST", request("last")).body
        wait_until(lambda: survivor.http("/metrics").total("serve_kafka_wait_seconds"), "the wait")

        kafka.start()
        with local_redis(tmp_path, port):
            wait_until(
                lambda: not survivor.http("/metrics").total("serve_spool_bytes"), "it all", 90
            )
            logged = {message.value() for message in system.all_messages("impressions")}
            assert {*first.replies, *second.replies, last} <= logged
            survivor.wait_for_log("they were written back")
            assert survivor.http("/metrics").total("serve_lost_total", cause="full") == 0


def test_what_a_full_spool_could_not_log_alerts_after_kill_9_once_kafka_is_back(system):
    system.hset("*", {"budget": BUDGET})
    cut_off = system.start_server(kafka_brokers=f"127.0.0.1:{free_port()}", spool_max_bytes="20KiB")
    assert {cut_off.http(BLEND, "POST", request(n)).status for n in range(50)} == {200}
    lost = int(cut_off.http("/metrics").total("serve_lost_total", cause="full"))
    cut_off.wait_for_log("Records are lost")

    def stored():
        data = b"".join(path.read_bytes() for path in system.spool_dir.glob("*/*.losses.v1"))
        return sum(int(part.split(b",")[0]) for part in data.split(b'"count":')[1:])

    wait_until(lambda: stored() == lost, "the losses to be stored")
    cut_off.end(signal.SIGKILL)
    system.start_worker("monitor")
    system.start_server()
    (alert,) = system.wait_for("alerts", 1)
    assert alert["kind"] == "dead_letters"
    assert "could not be logged: the spool had reached" in alert["summary"]
    assert len(system.wait_for("dead-letters", lost)) == lost
    assert len(system.wait_for("impressions", 50 - lost)) == 50 - lost > 0


def test_equal_bad_requests_each_count_towards_the_alert(system):
    system.start_worker("monitor")
    server = system.start_server()
    for _ in range(10):
        assert server.http(ENGAGEMENTS, "POST", b"{}").status == 400
    (alert,) = system.wait_for("alerts", 1)
    assert alert["summary"].startswith("10 engagements (100.0%) were rejected")


def test_schemathesis_finds_no_server_error(system, tmp_path):
    system.hset("*", {"budget": BUDGET})
    server = system.start_server(serve_token="s3cret")
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    result = subprocess.run(
        [
            *(Path(sys.executable).with_name("schemathesis"), "run"),
            f"http://127.0.0.1:{server.port}/api/v1/openapi.json",
            *("--checks", checks, "--max-examples", "100", "--seed", "1"),
            *("--header", "Authorization: Bearer s3cret", "--suppress-health-check", "all"),
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout
    metrics = server.http("/metrics")
    assert all(metrics.total("serve_requests_total", status=s) for s in ("200", "202", "400"))


def test_the_fastapi_example_logs_every_page_from_gunicorns_forked_workers(system):
    system.hset("home", {"budget": {"podcast": 1}})
    port, log_file = free_port(), system.folder / "gunicorn.log"
    command = [sys.executable, "-m", "gunicorn", "examples.page_server:app", "--preload"]
    command += ["--worker-class", "uvicorn.workers.UvicornWorker", "--workers", "2"]
    command += ["--bind", f"127.0.0.1:{port}", "--pythonpath", str(ROOT)]
    variables = environment(**system.settings, spool_dir=system.spool_dir)
    with child_process(command, log_file, variables | {"HOME": str(system.folder)}) as gunicorn:
        wait_until(lambda: log_file.read_text().count("startup complete") == 2, "both workers")
        with ThreadPoolExecutor(8) as threads:
            pages = list(threads.map(lambda n: ask(port, f"/home/u-{n}").json, range(200)))
        assert ask(port, f"/clicks/{pages[0]['request_id']}/podcast-0", "POST").status == 202
        gunicorn.terminate()
        assert gunicorn.wait(30) == 0
    assert "Traceback" not in log_file.read_text()
    assert {tuple(page["items"]) for page in pages} == {tuple(f"podcast-{n}" for n in range(10))}
    keys = [message.key().decode() for message in system.all_messages("impressions")]
    assert sorted(keys) == sorted(page["request_id"] for page in pages)
    assert system.wait_for("engagements", 1)[0]["request_id"] == pages[0]["request_id"]
