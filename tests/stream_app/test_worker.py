import asyncio
import base64
import json
import signal

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.partitioner import murmur2
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy

from stream_app.demo.servers import free_port, local_redis
from tests.samples import candidate, encoded, request
from tests.system import System
from tests.waiting import wait_until

POLICY = {"budget": {"music": 70, "podcast": 30}}


def test_real_traffic_gives_the_bytes_that_the_blend_command_gives(system, shared_data):
    path = shared_data / "obd" / "men-candidates.jsonl.gz"
    system.run("budget", "set", "*", "a=40", "b=30", "c=25", "d=5")
    system.run("send", path)
    system.start_worker()
    system.wait_for("impressions", 2500)
    system.wait_for_no_lag()
    offline = system.run("blend", path, "--budget", "a=40,b=30,c=25,d=5").stdout.splitlines()
    assert sorted(m.value().decode() for m in system.all_messages("impressions")) == sorted(offline)


def test_keys_headers_and_the_records_time_are_carried_on(system):
    system.start_worker()
    headers = [("traceparent", b"00-ab-cd-01"), ("empty", None)]
    ids = [f"request-{'é' * n}" for n in range(12)]
    system.produce(map(request, ids), key="other", headers=headers, timestamp=1772366400000)
    impressions = system.wait_for("impressions", len(ids))
    assert {impression["timestamp"] for impression in impressions} == {"2026-03-01T12:00:00Z"}
    for message, impression in zip(system.messages("impressions"), impressions, strict=True):
        assert message.key() == impression["request_id"].encode()
        assert message.partition() == (murmur2(message.key()) & 0x7FFFFFFF) % 3
        assert message.headers() == headers


def test_bad_records_become_dead_letters_and_the_stream_goes_on(system):
    worker = system.start_worker()
    unscored = request("good", candidates=[candidate(score=None)])
    large = request("large", context="x" * 3 * 2**20)
    system.produce([b"\xff{", None, request(context="x" * 2**22), large, unscored], partition=1)
    letters = system.wait_for("dead-letters", 3)
    assert {i["request_id"] for i in system.wait_for("impressions", 2)} == {"good", "large"}
    letters.sort(key=lambda letter: letter["offset"])
    assert [(each["partition"], each["offset"], each["truncated"]) for each in letters] == [
        (1, 0, False), (1, 1, False), (1, 2, True),
    ]  # fmt: skip
    assert letters[0]["topic"] == system.topic("candidates")
    assert base64.b64decode(letters[0]["payload_base64"]) == b"\xff{"
    system.wait_for_no_lag()
    metrics = worker.http("/metrics").body.decode()
    assert "slateblend_unscored_candidates_total 1.0" in metrics
    assert 'slateblend_dead_letters_total{reason="invalid_json"} 2.0' in metrics


def test_an_impression_that_the_broker_refuses_becomes_a_dead_letter(system):
    system.create_topic("impressions", 1, max_message_bytes=8000)
    system.create_topic("dead-letters", 1, max_message_bytes=8000, cleanup_policy="compact")
    system.create_topic("candidates", 1)
    system.produce(request(f"r{n}", context="x" * 9000 * (n == 20)) for n in range(40))
    system.start_worker()
    served = [impression["request_id"] for impression in system.wait_for("impressions", 39)]
    assert served == [f"r{n}" for n in range(40) if n != 20]
    (letter,) = system.wait_for("dead-letters", 1)
    assert (letter["reason"], letter["offset"], letter["truncated"]) == ("output_refused", 20, True)
    system.wait_for_no_lag()


def test_a_header_name_that_is_not_utf8_blocks_nothing(system):
    class Latin1(str):
        def encode(self, *_):
            return b"cl\xe9"

    async def produce():
        async with AIOKafkaProducer(bootstrap_servers=system.kafka.address) as producer:
            for names in (["a"], ["b", "odd", "c"], ["d"]):
                batch = producer.create_batch()
                batch._builder = _DefaultRecordBatchBuilderPy(2, 1, 0, -1, -1, 0, 2**16)
                for name in names:
                    headers = [(Latin1(), b"v")] * (name == "odd")
                    batch.append(
                        timestamp=None, key=None, value=encoded(request(name)), headers=headers
                    )
                await (await producer.send_batch(batch, system.topic("candidates"), partition=0))

    system.create_topic("candidates", 1)
    asyncio.run(produce())
    system.start_worker()
    system.wait_for_no_lag()
    served = sorted((m.key(), m.headers()) for m in system.all_messages("impressions"))
    assert [key for key, _ in served] == [b"a", b"b", b"c", b"d", b"odd"]
    assert served[-1][1] == [("cl\ufffd", b"v")]


def test_a_plain_hset_reaches_every_worker_and_a_bad_one_reaches_none(system):
    def versions_served():
        before = len(system.messages("impressions"))
        system.produce(request(f"r{before + n}") for n in range(60))
        return {
            i["policy"]["version"] for i in system.wait_for("impressions", before + 60)[before:]
        }

    first, second = system.start_worker(), system.start_worker()
    assert versions_served() == {None}
    system.hset("*", POLICY)
    (version,) = {worker.wait_for_log("Policy in force")["version"] for worker in (first, second)}
    assert versions_served() == {version}
    system.hset("*", b'{"budget": ')
    first.wait_for_log("policy is invalid")
    assert [worker.end(signal.SIGTERM) for worker in (first, second)] == [0, 0]
    system.start_worker()
    assert versions_served() == {version}


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_cleanly_with_no_loss_and_no_repeat(system, signal_number):
    system.hset("*", POLICY)
    system.create_topic("candidates")
    system.produce(request(f"r{n}", {"music": 3}) for n in range(40_000))
    worker = system.start_worker()
    wait_until(lambda: sum(system.end_offsets("impressions").values()), "the first impressions")
    assert worker.end(signal_number) == 0
    assert all(json.loads(line)["level"] == "info" for line in worker.log.splitlines())
    written = sum(system.end_offsets("impressions").values())
    assert sum(system.committed().values()) == written
    system.start_worker()
    system.wait_for_no_lag()
    keys = [message.key() for message in system.all_messages("impressions")]
    assert len(keys) == len(set(keys)) == 40_000


def test_it_says_what_it_waits_for_and_can_be_stopped_meanwhile(tmp_path):
    with System(tmp_path, redis_port=free_port()) as system:
        worker = system.start_worker(wait=False)
        worker.wait_for_log("Waiting for Kafka at 127.0.0.1")
        worker.wait_for_log("Waiting for Redis at 127.0.0.1")
        assert worker.end(signal.SIGTERM) == 0
        assert len(worker.events("Waiting for")) == 2
        assert "Traceback" not in worker.log


def test_it_waits_for_redis_at_the_start_and_then_outlives_it(tmp_path, kafka):
    port = free_port()
    with System(tmp_path, kafka, port) as system:
        worker = system.start_worker(wait=False)
        worker.wait_for_log("Waiting for Redis")
        with local_redis(tmp_path, port):
            system.hset("*", POLICY)
            worker.wait_for_log("Policy in force")
        worker.wait_for_log("Partitions assigned")
        worker.wait_for_log("last good ones stay in force")
        system.produce([request()])
        assert system.wait_for("impressions", 1)[0]["policy"]["strategy"] == "multinomial"
