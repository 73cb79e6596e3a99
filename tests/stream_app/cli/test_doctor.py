import json
import os
from types import SimpleNamespace

import pytest

from stream_app.config.settings import TOPIC_KINDS, Settings
from stream_app.demo.servers import free_port, local_redis
from stream_app.doctor.serving import check_serving
from stream_app.doctor.store import check_policies
from stream_app.kafka.records import Outgoing
from stream_app.spool.folder import Spool
from tests.samples import BUDGET
from tests.system import System, slateblend


def troubles(result):
    return {
        subject: [(each["level"], each["text"]) for each in found]
        for subject, findings in json.loads(result.stdout).items()
        if (found := [each for each in findings if each["level"] != "ok"])
    }


def test_a_sound_set_up_has_no_trouble_and_each_fault_comes_with_its_remedy(tmp_path, kafka, inbox):
    port, durable = free_port(), ("--appendonly", "yes", "--appendfsync", "always")
    with local_redis(tmp_path, port, durable), System(tmp_path, kafka, port) as system:
        system.settings |= {"webhook_url": inbox.url("t0ken"), "webhook_secret": "c2VjcmV0" * 4}
        fresh = troubles(system.run("doctor", "--json"))
        assert (list(fresh), len(fresh["topics"])) == (["topics", "policies"], 5)
        assert not system.partitions("candidates")

        for kind in TOPIC_KINDS[1:]:
            system.create_topic(kind, max_message_bytes=5 * 2**20)
        system.hset("*", {"budget": BUDGET})
        system.hset("home", b"oops")
        system.redis.config_set(
            "maxmemory", 2**30, "maxmemory-policy", "allkeys-lru", "appendonly", "no"
        )
        wrong = {"topic_replicas": 3, "kafka_broker": "x", "api_token": "short"}
        wrong["slack_webhook_url"] = f"http://127.0.0.1:{free_port()}/t0ken"
        result = system.run("doctor", "--json", status=1, **wrong)
        remedies = {
            subject: [(level, text.rpartition(": ")[2]) for level, text in each]
            for subject, each in troubles(result).items()
        }
        assert remedies == {
            "settings": [
                ("warning", "did you mean SLATEBLEND_KAFKA_BROKERS?"),
                ("warning", "generate one with `openssl rand -hex 32`"),
            ],
            "topics": [("fault", "lower SLATEBLEND_TOPIC_REPLICAS to 1")],
            "redis": [
                ("fault", "set maxmemory-policy noeviction"),
                ("warning", "set appendonly yes"),
            ],
            "policies": [("fault", "fix it with `slateblend budget set`, `rollback` or `delete`")],
            "receivers": [("fault", "check the URL and the firewall")],
        }
        assert "t0ken" not in result.stdout

        system.create_topic("candidates")
        system.run("budget", "delete", "home")
        system.redis.config_set("maxmemory-policy", "noeviction", "appendonly", "yes")
        ((level, text),) = troubles(system.run("doctor", "--json")).pop("topics")
        assert (level, "max.message.bytes" in text) == ("warning", True)
        assert system.run("doctor").stdout.endswith("0 faults, 1 warning.\n")
        assert not inbox.received


def test_personalize_without_a_suitable_strategy_or_a_monitor_gets_a_warning(monitor):
    def warnings():
        results = check_policies(Settings(**monitor.system.settings))
        return [each.text for each in results if each.level != "ok"]

    monitor.system.hset("*", {"budget": BUDGET, "personalize": 1, "strategy": "score"})
    monitor.system.hset("home", {"budget": BUDGET, "arms": {"a": {"traffic": 1, "personalize": 1}}})
    ignored, unlearnt = warnings()
    assert ignored.startswith("personalize is ignored on '*', under the strategy score: use")
    assert unlearnt.startswith("personalize is set on 'home', but no monitor has run")
    monitor.evaluate()
    assert warnings() == [ignored]


def test_with_no_servers_it_still_checks_the_rest():
    found = troubles(slateblend("doctor", "--json", status=1))
    assert list(found) == ["kafka", "redis", "receivers"]
    assert "start it, or set SLATEBLEND_KAFKA_BROKERS" in found["kafka"][0][1]
    assert "SLATEBLEND_HTTP_PORT" in slateblend("doctor", status=1, http_port="x").stdout


def serving_troubles(**settings):
    results = check_serving(Settings(**{"spool_max_bytes": 10_000} | settings))
    return "\n".join(f"{each.level} {each.text}" for each in results if each.level != "ok")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, ""),
        ({"serve_open": True}, ""),
        ({"serve_token": "x" * 32, "http_host": "0.0.0.0", "serve_open": True}, ""),
        ({"serve_token": "short"}, "warning SLATEBLEND_SERVE_TOKEN is short"),
        ({"serve_open": True, "http_host": "0.0.0.0"}, "warning whoever reaches 0.0.0.0"),
        ({"http_host": "0.0.0.0"}, "warning `slateblend serve` does not start"),
        ({"spool_dir": None}, "warning SLATEBLEND_SPOOL_DIR is not set, so the spool was not"),
    ],
)
def test_the_settings_for_serving_are_checked(tmp_path, settings, expected):
    found = serving_troubles(**{"spool_dir": tmp_path} | settings)
    assert found.startswith(expected)
    assert bool(found) == bool(expected)
    assert not list(tmp_path.iterdir())


def test_serving_is_not_checked_unless_it_is_set_up():
    assert check_serving(Settings()) == []


def test_a_serve_token_that_is_the_api_token_is_a_fault(system):
    result = system.run("doctor", "--json", status=1, serve_token="x" * 32, api_token="x" * 32)
    ((level, text),) = troubles(result)["settings"]
    assert (level, "must differ" in text) == ("fault", True)


def test_a_spool_folder_that_is_missing_unwritable_or_on_a_full_disk(tmp_path, monkeypatch):
    assert "is missing" in serving_troubles(spool_dir=tmp_path / "volume")
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    assert "fault the spool cannot be written" in serving_troubles(spool_dir=tmp_path / "file")
    if os.getuid():
        (tmp_path / "slateblend.spool").mkdir(0o500)
        assert "fault the spool cannot be written" in serving_troubles(spool_dir=tmp_path)
        (tmp_path / "slateblend.spool").chmod(0o300)
        assert "fault cannot check" in serving_troubles(spool_dir=tmp_path)
        (tmp_path / "slateblend.spool").rmdir()
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=0))
    assert "fault the disk" in serving_troubles(spool_dir=tmp_path)


def test_a_spool_that_fills_up_and_loses_its_owner(tmp_path):
    spool = Spool(tmp_path / "slateblend.spool", 10_000)
    spool.append("impressions", [Outgoing(b"x" * 1000)])
    assert not serving_troubles(spool_dir=tmp_path)
    spool.append("impressions", [Outgoing(b"x" * 7500)])
    assert serving_troubles(spool_dir=tmp_path).startswith("warning the spool is 8")
    assert "fault the spool is" in serving_troubles(spool_dir=tmp_path, spool_max_bytes=8000)
    spool.close()
    (segment,) = spool.folder.iterdir()
    before = segment.read_bytes()
    assert "no running process" in serving_troubles(spool_dir=tmp_path)
    assert segment.read_bytes() == before
    segment.rename(segment.with_suffix(".v999"))
    assert "this release cannot send" in serving_troubles(spool_dir=tmp_path)


@pytest.mark.parametrize("command", ["CONFIG", "INFO"])
def test_what_could_not_be_checked_is_not_called_sound(tmp_path, command):
    port, options = free_port(), ("--appendonly", "yes", "--appendfsync", "no")
    with local_redis(tmp_path, port, (*options, "--rename-command", command, "")):
        result = slateblend("doctor", "--json", status=1, redis_url=f"redis://127.0.0.1:{port}")
    ((level, text),) = troubles(result)["redis"]
    assert (level, "could not check" in text) == ("warning", True)
