import subprocess

import numpy as np
import pytest
from prometheus_client import generate_latest

from blending.control.price_learner import Spread
from stream_app import metrics
from stream_app.policy.document import policy_from
from stream_app.policy.scopes import PolicySet
from stream_app.serving.personalizer import PricesInForce, Segment
from stream_app.store.prices import PriceState
from stream_app.store.tallies.slate_groups import SlateCounts, SlateGroup
from tests.http import Answer
from tests.samples import BUDGET, request, served
from tests.waiting import wait_until


def test_two_workers_metrics_add_up_to_what_happened_and_suit_promtool(system, inbox, promtool):
    def total(name, **labels):
        return sum(worker.http("/metrics").total(name, **labels) for worker in workers)

    system.hset("home", {"budget": BUDGET})
    system.hset("idle", {"budget": BUDGET, "personalize": 0.5})
    settings = {"webhook_url": inbox.url("hook"), "alert_for_seconds": 0}
    workers = [system.start_worker("all", **settings) for _ in range(2)]
    workers[0].wait_for_log("Partitions assigned", times=4)
    records = [request(f"r{n}", {"music": 10}, surface="home") for n in range(300)]
    system.produce([*records, *records[:50], b"{"])
    system.produce(
        (served(f"f{n}", ["x"], surface=f'invented"{n}') for n in range(5)), "impressions"
    )
    system.wait_for_no_lag()
    system.wait_for_no_lag("impressions", "monitor")
    # Podcasts under their budget, and five surfaces with no policy.
    wait_until(lambda: total("deliveries_total", receiver="webhook") == 6, "the alerts")
    wait_until(lambda: total("slates_total") == 305, "the slates to be evaluated")
    wait_until(lambda: total("pending_deliveries") == 0, "the outboxes to empty")

    assert total("impressions_total") == total("latency_seconds_count") == 350
    assert 0 < total("latency_seconds_sum") / 350 < 45
    assert total("dead_letters_total", reason="invalid_json") == 1
    assert (total("leader"), total("alerts_firing"), total("consumer_lag_records")) == (1, 6, 0)
    for kind, music in (("served", 3000), ("expected", 3000), ("budgeted", 2400)):
        assert total(f"{kind}_items_total", scope="home", content_type="music") == pytest.approx(
            music
        )
    assert total("served_items_total", scope="(other)") == 5
    assert (total("personalize_strength"), total("personalize_requests_total")) == (0.5, 0)
    for worker in workers:
        text = worker.http("/metrics").body
        assert b"invented" not in text
        subprocess.run([promtool, "check", "metrics"], input=text, check=True)


def test_exposure_has_a_bounded_number_of_series_and_loses_no_count():
    subject, policy, one = metrics.Metrics(), policy_from({"budget": BUDGET}), np.ones(1)
    policies = PolicySet({f"s{n}": policy for n in range(1000)})
    for scope in policies.policies:
        group = SlateGroup(scope, None, BUDGET, 0.1, None, False, scope, None, b"")
        subject.count_exposure(
            SlateCounts(group, 2 * one, dict.fromkeys(BUDGET, one), None, None, None, [], 0),
            policies,
        )
    text = generate_latest(subject.registry)
    assert text.count(b"\nslateblend_served_items_total") <= metrics.MAX_EXPOSURE_SERIES + 1
    assert Answer(200, None, text).total("served_items_total") == 2000


def scraped(subject):
    return Answer(200, None, generate_latest(subject.registry))


def test_the_spread_is_the_current_rankers_and_goes_with_a_lapse_or_the_lead(promtool):
    policy = policy_from({"budget": BUDGET, "arms": {"b": {"traffic": 1, "personalize": 0.5}}})
    version = policy.arm_policies["b"].version
    in_force = PricesInForce(version, "v", prices=None, score_limit=4)
    states = [
        PriceState(Segment("home", "b", ranker, 10), version, in_force, requests, spread, at)
        for ranker, requests, spread, at in [
            ("retired", 4000, {"podcast": Spread(0, 0.1, 0.3)}, 0),
            ("current", 2000, {"podcast": Spread(0, 0.1, 0.6)}, 3600),
            ("canary", 400, {"podcast": Spread(0, 0.1, 0.9)}, 3610),
        ]
    ]
    subject, policies = metrics.Metrics(), PolicySet({"home": policy})
    subject.personalization.update(policies, states, {s.segment: in_force for s in states})
    answer = scraped(subject)
    assert answer.total("personalize_share", arm="b", percentile="90") == 0.6
    assert answer.total("personalize_active", scope="home", arm="b") == 1
    assert b"canary" not in answer.body
    subprocess.run([promtool, "check", "metrics"], input=answer.body, check=True)

    subject.personalization.update(policies, states, {})
    names = [f"personalize_{name}" for name in ("strength", "active", "share")]
    assert [*map(scraped(subject).total, names)] == [0.5, 0, 0]
    subject.personalization.clear()
    assert b"\nslateblend_personalize" not in scraped(subject).body


def test_personalisation_has_a_bounded_number_of_series():
    subject, policy = metrics.Metrics(), policy_from({"budget": BUDGET, "personalize": 1})
    subject.personalization.update(PolicySet({f"s{n}": policy for n in range(3000)}), [], {})
    assert scraped(subject).total("personalize_strength") == 1000
