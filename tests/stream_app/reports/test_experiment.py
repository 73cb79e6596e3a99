import json
from collections import defaultdict

import pytest

from stream_app.policy.document import InvalidPolicy, parse_policy, policy_from
from stream_app.policy.scopes import PolicySet
from stream_app.serving.blender import blend_record
from tests.samples import BUDGET, blended, encoded, engagement, json_lines, request
from tests.system import parsed_lines

STRATEGIES = {
    "multinomial": {},
    "score": {},
    "at_least": {"protect": ["podcast"]},
    "mmr": {"lambda": 0.7},
    "pinned": {"pins": {"1": "podcast"}},
    "softmax": {"temperature": 0.2},
    "weighted": {"weights": {"podcast": 2}},
}
ARMS = {"control": {"traffic": 50, "strategy": "score"}, "mb": {"traffic": "50%"}}


def arms_of(policy, **request_fields):
    policies = PolicySet({"*": policy_from(policy)})
    records = [request(f"r{n}", **{k: v(n) for k, v in request_fields.items()}) for n in range(400)]
    return [
        json.loads(blend_record(encoded(r), policies, "0").impression)["policy"]["arm"]
        for r in records
    ]


def test_a_user_keeps_an_arm_when_budgets_are_edited_and_requests_without_a_user_are_split():
    before = arms_of({"budget": BUDGET, "arms": ARMS}, user_id=lambda n: n % 40)
    edited = {"mb": {"traffic": 1, "budget": "podcast=1"}, "control": {"traffic": 1}}
    assert (
        before
        == before[:40] * 10
        == arms_of({"budget": "music=1", "arms": edited}, user_id=lambda n: str(n % 40))
    )
    assert set(before) == set(ARMS)
    assert 160 < arms_of({"budget": BUDGET, "arms": ARMS}).count("mb") < 240


def test_every_strategy_survives_being_stored():
    arms = {name: {"traffic": 1, "strategy": name, **fields} for name, fields in STRATEGIES.items()}
    policy = policy_from({"budget": BUDGET, "arms": arms})
    assert parse_policy(policy.as_json()).version == policy.version


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"strategy": "at_least"}, "needs protect"),
        ({"strategy": "at_least", "protect": ["video"]}, "'video' has no share"),
        ({"lambda": 2}, "lambda"),
        ({"lambda_": 1}, "did you mean 'lambda'"),
        ({"weights": {"music": 0}}, "must be positive"),
        ({"weights": {"podcasts": 2}}, "did you mean 'podcast'"),
        ({"pins": {"first": "music"}}, "position 'first'"),
        ({"pins": {"0": {"id": 1}}}, "a pin is"),
        ({"temperature": 0}, "temperature"),
        ({"arms": {"a": {}}}, "needs `traffic`"),
        ({"arms": {"a": {"traffic": 0}}}, "every share is 0"),
        ({"arms": {"a": {"traffic": 1, "stratgy": "score"}}}, "arms.a.*did you mean 'strategy'"),
    ],
)
def test_a_wrong_strategy_or_arm_names_its_fault(fields, message):
    with pytest.raises(InvalidPolicy, match=message):
        policy_from({"budget": BUDGET, **fields})


def test_under_at_least_only_a_protected_types_shortfall_alerts(monitor):
    def slates(podcasts):
        types = ["podcast"] * podcasts + ["music"] * (10 - podcasts)
        expected = {"podcast": podcasts, "music": 10 - podcasts}
        records = [blended(f"{podcasts}-{n}", types, expected) for n in range(300)]
        for record in records:
            record["policy"] |= {"strategy": "at_least", "protect": ["podcast"]}
        return records

    monitor.count(slates(6))
    assert monitor.evaluate() == []
    monitor.count(slates(0))
    assert monitor.evaluate() == [("firing", "budget_drift", "podcast", "supply")]


@pytest.mark.faults
def test_every_strategy_runs_through_the_worker_and_the_lifts_are_those_of_the_log(
    system, tmp_path
):
    arms = {name: {"traffic": 1, "strategy": name, **fields} for name, fields in STRATEGIES.items()}
    (tmp_path / "p.json").write_text(json.dumps({"*": {"budget": BUDGET, "arms": arms}}))
    system.run("budget", "apply", tmp_path / "p.json")
    requests = [request(f"r{n}", user_id=n % 700, timestamp=1772366400) for n in range(1400)]
    system.start_worker("all")
    system.produce(requests)
    impressions = system.wait_for("impressions", 1400)
    offline = system.run("blend", "-", "--policy", tmp_path / "p.json", stdin=json_lines(requests))
    assert sorted(impressions, key=str) == sorted(parsed_lines(offline.stdout), key=str)

    slates, minutes, plays = defaultdict(int), defaultdict(int), []
    for each in impressions:
        slates[each["policy"]["arm"]] += 1
        for item in each["items"][:5]:
            if item["content_type"] == "podcast":
                minutes[each["policy"]["arm"]] += 20
                plays.append(engagement(each["request_id"], item["item_id"], "play", value=20))
    system.produce(plays * 2, "engagements")
    for kind in ("impressions", "engagements"):
        system.wait_for_no_lag(kind, "monitor")
    result = json.loads(system.run("experiment", "*", "--control", "score", "--json").stdout)
    assert {arm["arm"]: arm["slates"] for arm in result["arms"]} == slates
    assert (slates.keys(), result["split_mismatch"]) == (STRATEGIES.keys(), False)
    for arm in result["arms"]:
        for lift in arm["lifts"][-1:]:
            wanted = (minutes[arm["arm"]] / arm["slates"]) / (
                minutes["score"] / slates["score"]
            ) - 1
            assert (lift["action"], lift["measure"], lift["content_type"]) == (
                "play",
                "value",
                "podcast",
            )
            assert lift["interval"][0] < lift["lift"] == pytest.approx(wanted)
    status = system.run("status").stdout
    assert "play value, podcast" in status
    assert "hold however often you look" in status


def test_a_lopsided_split_is_warned_of_and_a_new_split_starts_afresh(monitor):
    def serve(policy, kept):
        monitor.system.hset("home", policy)
        policies = PolicySet({"home": policy_from(policy)})
        records = [request(f"{kept}-{n}", surface="home") for n in range(2000)]
        served = [json.loads(blend_record(encoded(r), policies, "0").impression) for r in records]
        monitor.count(
            [s for n, s in enumerate(served) if s["policy"]["arm"] != "mb" or n % 10 < kept]
        )
        return monitor.system.run("experiment", "home").stdout

    assert "WARNING" in serve({"budget": BUDGET, "arms": ARMS}, kept=6)
    assert "WARNING" not in serve(
        {"budget": BUDGET, "arms": {**ARMS, "mb": {"traffic": 10}}}, kept=10
    )
    monitor.system.run("budget", "set", "home", "--no-arms")
    assert "(ended)" in monitor.system.run("experiment", "home").stdout
