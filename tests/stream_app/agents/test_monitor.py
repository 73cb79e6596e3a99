import contextlib
import json
import signal

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app.events.dead_letters import InvalidRecord
from stream_app.reports.schemas import json_schema
from tests.json_values import json_values
from tests.samples import BUDGET, engagement, request, served
from tests.system import parsed_lines
from tests.waiting import wait_until


def replay(system, shared_data, ranker, kinds):
    system.run("budget", "set", "men", "a=12", "b=11", "c=10", "d=1")
    for kind in kinds:
        system.run("send", shared_data / "obd" / f"men-{ranker}-{kind}.jsonl.gz", "--topic", kind)
        system.wait_for_no_lag(kind, "monitor")
    status = json.loads(system.run("status", "--json").stdout)
    jsonschema.validate(status, json_schema("status"))
    (scope,) = status["scopes"]
    types = [scope["types"][name] for name in "abcd"]
    clicks = [each["engagements"].get("click", {"count": 0})["count"] for each in types]
    return scope["slates"], [each["served"] for each in types], clicks


def evaluated_to_the_end(system):
    prefix = f"{system.namespace}:v1:"
    ((last, _),) = system.redis.xrevrange(prefix + "{0}:evidence", count=1)
    is_read = system.redis.hget(prefix + "{alerts}:checkpoint", "cursor") == last
    return is_read and not system.redis.exists(prefix + "{alerts}:table:unjudged")


def backtest(system, shared_data, ranker):
    log = shared_data / "obd" / f"men-{ranker}-impressions.jsonl.gz"
    return parsed_lines(system.run("backtest", log, "--budget=a=12,b=11,c=10,d=1", "--json").stdout)


@pytest.mark.faults
def test_the_random_rankers_log_sent_twice_with_its_clicks_first(system, shared_data):
    for _ in range(2):
        system.start_worker("monitor")
    counts = replay(system, shared_data, "random", ["engagements", "impressions"] * 2)
    assert counts == (10_000, [3466, 3147, 3042, 345], [11, 15, 17, 3])
    wait_until(lambda: evaluated_to_the_end(system), "the evidence to be evaluated")
    status = system.status()
    assert (status["alerts"], status["resolved_alerts"], status["waiting_engagements"]) == (
        [],
        [],
        0,
    )
    assert backtest(system, shared_data, "random") == []


@pytest.mark.faults
def test_the_bandits_log_raises_the_alerts_of_its_backtest(system, shared_data):
    def course(alerts):
        fields = "started_at", "ended_at", "content_type", "cause", "observed", "slates"
        return sorted([alert[name] for name in fields] for alert in alerts)

    system.start_worker("monitor", resolve_seconds=1)
    counts = replay(system, shared_data, "bts", ["impressions", "engagements"])
    assert counts == (10_000, [5360, 2171, 2378, 91], [31, 24, 14, 0])
    wait_until(lambda: evaluated_to_the_end(system), "the evidence to be evaluated")
    expected = backtest(system, shared_data, "bts")
    assert {(a["content_type"], a["cause"]) for a in expected} == {(t, "ranker") for t in "abcd"}

    def stored():
        status = system.status()
        alerts = status["alerts"] + status["resolved_alerts"]
        return (
            sum(bool(a["ended_at"]) for a in alerts) >= sum(bool(a["ended_at"]) for a in expected)
            and alerts
        )

    assert course(wait_until(stored, "the last alert to resolve")) == course(expected)


def test_from_candidates_to_a_supply_alert_and_its_end_across_a_restart(system):
    system.hset("*", {"budget": BUDGET})
    worker = system.start_worker("all", resolve_seconds=1, alert_for_seconds=0)
    full = {"music": 10, "podcast": 10}
    system.produce(request(f"a{n}", full if n % 3 else {"music": 10}) for n in range(900))
    (firing,) = system.wait_for("alerts", 1)
    assert (firing["scope"], firing["content_type"], firing["cause"]) == ("*", "podcast", "supply")
    assert worker.end(signal.SIGTERM) == 0
    system.start_worker("all", resolve_seconds=1, alert_for_seconds=0)
    system.produce(request(f"b{n}", full) for n in range(1500))
    assert [(a["id"], a["status"]) for a in system.wait_for("alerts", 2)] == [
        (firing["id"], "firing"), (firing["id"], "resolved"),
    ]  # fmt: skip
    system.wait_for_no_lag()
    system.wait_for_no_lag("impressions", "monitor")
    assert system.status()["scopes"][0]["types"]["podcast"]["expected"] == 2 * (600 + 1500)
    table = system.run("status", "--since", "1h").stdout
    assert "*: 2,400 slates" in table
    assert "RESOLVED" in table


def test_refused_records_and_then_silence_each_raise_their_alert(system):
    system.hset("home", {"budget": {"music": 1, "podcast": 1}})
    system.start_worker("all", no_traffic_seconds=2)
    for kind in ("candidates", "impressions", "engagements"):
        system.produce([b"{}"] * 6, kind)
    system.produce([b"not a dead letter"], "dead-letters")
    assert system.wait_for("alerts", 1)[0]["kind"] == "dead_letters"
    system.produce((served(str(n)) for n in range(100)), "impressions")
    assert [alert["kind"] for alert in system.wait_for("alerts", 2)] == [
        "dead_letters",
        "no_traffic",
    ]
    assert system.status()["dead_letters"] == {"invalid_field": 18, "unknown": 1}


def test_any_record_is_counted_or_refused_and_no_rule_trips(monitor, capsys):
    numbers = st.integers(-1, 3) | json_values
    policies = st.fixed_dictionaries(
        {"budget": st.dictionaries(st.text(max_size=2), numbers, max_size=3) | st.just(BUDGET)},
        optional={
            "scope": json_values,
            "arm": json_values,
            "tolerance": st.floats(0, 1),
            "strategy": st.just("multinomial"),
        },
    )
    extras = {
        "surface": json_values,
        "timestamp": numbers,
        "policy": policies,
        "expected_counts": st.dictionaries(st.text(max_size=2), numbers, max_size=2),
    }
    types = st.lists(st.sampled_from(["music", "podcast", "\0", "(other)"]), max_size=4)
    ids = st.integers(0, 10**6)

    @given(
        ids,
        types,
        st.fixed_dictionaries({}, optional=extras),
        st.just("view") | json_values,
        numbers,
    )
    def check(request_id, types, more, action, value):
        for record in (
            served(request_id, types, **more),
            engagement(request_id, "i0", action, value=value),
        ):
            with contextlib.suppress(InvalidRecord):
                monitor.count([record])
        monitor.evaluate()

    check()
    assert sum(scope["slates"] for scope in monitor.system.status()["scopes"]) > 20
    assert "A defect" not in capsys.readouterr().out
