"""Personalised slates from the worker's own function, with the leader's learner and no servers."""

import json
import math
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import chisquare

from blending import CannotEvaluate, LoggedSlate, evaluate
from stream_app.policy.document import policy_from
from stream_app.policy.scopes import PolicySet
from stream_app.serving.blender import blend_record
from stream_app.serving.learning import MAX_SEGMENTS_PER_ARM
from stream_app.serving.offline import OfflineBlender
from tests.oracles import enumerate_even_slates, enumerate_slates
from tests.samples import encoded, engagement, json_lines
from tests.system import parsed_lines, slateblend
from tests.tastes import (
    APPEAL,
    BUDGET,
    mean_score,
    served_offline,
    shares_of,
    taste_request,
    worst_window,
)

PODCAST_FAN = {"music": 0.01, "podcast": 1, "video": 0.01}


def traffic(count=2500, start=0, **options):
    """An option that is a function of one argument gets the request's number."""
    varying = {k: v for k, v in options.items() if k != "score" and callable(v)}
    return [
        taste_request(n, **options | {name: value(n) for name, value in varying.items()})
        for n in range(start, start + count)
    ]


def personalized(impressions):
    return np.mean(["priced_by" in each["policy"] for each in impressions])


def blender(**policy):
    return OfflineBlender(PolicySet({"*": policy_from({"budget": BUDGET, **policy})}), "0")


@pytest.mark.parametrize("strategy", ["multinomial", "even"])
def test_it_earns_more_and_keeps_the_budget_at_every_position(strategy):
    records = traffic(4000)
    served, plain = (served_offline(records, strategy=strategy, personalize=p) for p in (1, 0))
    assert personalized(served[:300]) == 0
    assert mean_score(served[300:]) > 1.1 * mean_score(plain[300:])
    assert shares_of(served) == pytest.approx(BUDGET, abs=0.01)
    for position in range(10):
        at_position = shares_of(served, position=slice(position, position + 1))
        assert at_position == pytest.approx(BUDGET, abs=0.025)


@pytest.mark.parametrize(
    ("strategy", "slates_of"), [("multinomial", enumerate_slates), ("even", enumerate_even_slates)]
)
@pytest.mark.parametrize("strength", [0.5, 1])
def test_propensities_equal_enumeration_and_the_sampler_draws_with_them(
    strategy, slates_of, strength
):
    def pools(number):
        return {"music": 5, "podcast": number % 3 + 1, "video": number % 5}

    records = traffic(2300, pools=pools, slate_size=4)
    served = served_offline(records, strategy=strategy, personalize=strength)[300:]
    assert personalized(served) > 0.95
    drawn, expected, oracles = Counter(), Counter(), {}
    for each in served:
        shares, sizes = each["policy"]["probabilities"], each["pool_sizes"]
        key = str((shares, sorted(sizes.items())))
        if key not in oracles:
            exact = {name: Fraction(str(share)) for name, share in shares.items()}
            oracles[key] = {s: float(p) for s, p in slates_of(exact, sizes, 4).items()}
        slate = tuple((item["content_type"], item["rank"]) for item in each["items"])
        assert math.exp(each["log_probability"]) == pytest.approx(oracles[key][slate], abs=1e-9)
        for at, item in enumerate(each["items"]):
            chance = sum(p for other, p in oracles[key].items() if other[at] == slate[at])
            assert item["propensity"] == pytest.approx(chance, abs=1e-9)
        drawn[slate[:2]] += 1
        for other, chance in oracles[key].items():
            expected[other[:2]] += chance
    assert chisquare([drawn[pair] for pair in expected], list(expected.values())).pvalue > 0.001


def test_a_type_keeps_its_floor_and_a_hidden_one_stays_hidden():
    budget = {"music": 0.75, "podcast": 0.25, "video": 0}
    served = served_offline(traffic(800), budget=budget, personalize=0.6)
    for name, share in budget.items():
        assert min(each["expected_counts"][name] for each in served) >= 4 * share - 1e-9
    assert shares_of(served)["video"] == 0
    assert len({each["expected_counts"]["podcast"] for each in served}) > 5


def test_at_0_and_under_other_strategies_the_bytes_are_unchanged():
    for record in traffic(20, ranker_version={"not": "an id"}):
        plain = blender().blend(encoded(record)).impression
        assert blender(personalize=0).blend(encoded(record)).impression == plain
        scored = json.loads(
            blender(personalize=1, strategy="score").blend(encoded(record)).impression
        )
        assert "personalize" not in scored["policy"]
    assert json.loads(blender(personalize=1).blend(encoded(record)).impression)["ranker_version"]


@pytest.mark.parametrize(
    "score",
    [
        lambda value, _: round(value, 1),
        lambda value, name: None if name == "video" or value < 0.02 else value,
        lambda value, _: "Infinity" if value > 0.3 else value * 1e-300,
        lambda value, _: (value - 0.1) * 4e307,
    ],
    ids=["tied", "null", "tiny and infinite", "huge"],
)
@pytest.mark.faults
def test_awkward_scores_keep_the_budget(score):
    served = served_offline(traffic(score=score))
    assert personalized(served[500:]) > 0.9
    assert shares_of(served) == pytest.approx(BUDGET, abs=0.01)


def test_scores_that_say_nothing_of_taste_leave_each_slate_on_the_budget():
    served = served_offline(traffic(1200, score=lambda _, name: APPEAL[name]))
    assert personalized(served[300:]) == 1
    assert {round(10 * shares_of([each])["podcast"]) for each in served} <= {2, 3}
    assert personalized(served_offline(traffic(500, score=lambda *_: 1))) == 0


@pytest.mark.faults
def test_mixed_slate_sizes_each_keep_the_budget():
    sizes = (1, 7, 30)
    served = served_offline(
        traffic(4500, slate_size=lambda n: sizes[n % 3], pools=dict.fromkeys(BUDGET, 30))
    )
    for first in range(3):
        assert personalized(served[900 + first :: 3]) > 0.9
        assert shares_of(served[first::3]) == pytest.approx(BUDGET, abs=0.025)


@pytest.mark.parametrize(
    ("supply", "share"), [(lambda n: n % 3, 0.25), (lambda n: n % 10 == 0, 0.05)]
)
@pytest.mark.faults
def test_it_makes_up_for_missing_pools_up_to_the_cap(supply, share):
    records = traffic(pools=lambda n: {"music": 10, "podcast": 10 * bool(supply(n)), "video": 10})
    assert shares_of(served_offline(records)[500:])["podcast"] == pytest.approx(share, abs=0.012)


def test_it_makes_up_for_requests_that_have_only_one_type():
    records = traffic(pools=lambda n: {"music": 10, "podcast": 10 * bool(n % 3)})
    served = served_offline(records, budget={"music": 0.8, "podcast": 0.2})
    assert shares_of(served[500:])["podcast"] == pytest.approx(0.2, abs=0.012)


@pytest.mark.faults
def test_short_pools_are_served_no_less_than_without_it():
    records = traffic(1800, pools={"music": 10, "podcast": 3, "video": 1})
    served, plain = (served_offline(records, strategy="multinomial", personalize=p) for p in (1, 0))
    assert personalized(served[300:]) > 0.9
    assert shares_of(served[300:]) == pytest.approx(shares_of(plain[300:]), abs=0.012)
    assert shares_of(served, position=slice(1)) == pytest.approx(BUDGET, abs=0.04)


RESCALINGS = [lambda s: 1.2 * s, lambda s: 1e9 * s**3, math.log, lambda s: s + 0.05 * (s > 0.05)]


@pytest.mark.parametrize("rescale", RESCALINGS)
@pytest.mark.parametrize("is_learning", [True, False])
@pytest.mark.faults
def test_rescaled_scores_do_not_move_the_shares_even_with_the_learner_gone(rescale, is_learning):
    subject = blender(personalize=1, strategy="even")
    served = [json.loads(subject.blend(encoded(r)).impression) for r in traffic(1500)]
    for record in map(encoded, traffic(1500, 1500, score=lambda value, _: rescale(value))):
        frozen = record, subject.policies, "0", None, subject.personalizer
        served.append(
            json.loads((subject.blend(record) if is_learning else blend_record(*frozen)).impression)
        )
    assert worst_window(served) < 0.025
    assert personalized(served[1500:]) > 0.95


@pytest.mark.parametrize("doubled", BUDGET)
@pytest.mark.faults
def test_the_shares_and_the_gain_return_after_one_types_scores_are_doubled(doubled):
    later = traffic(2500, 1500, score=lambda value, name: value * (1 + (name == doubled)))
    served = served_offline(traffic(1500) + later)
    assert worst_window(served) < 0.04
    assert worst_window(served[2500:]) < 0.025
    assert Counter(each["policy"].get("priced_by") for each in served[2500:])["scores"] > 1300


@pytest.mark.faults
def test_two_ranker_versions_each_keep_the_budget():
    old = traffic(2000, ranker_version=7)
    new = traffic(
        2000, 2000, ranker_version="8", score=lambda v, t: v * (100 if t == "podcast" else 9)
    )
    served = served_offline([record for pair in zip(old, new, strict=True) for record in pair])
    for first, version in enumerate("78"):
        assert {each["ranker_version"] for each in served[first::2]} == {version}
        assert personalized(served[600 + first :: 2]) > 0.95
        assert shares_of(served[first::2]) == pytest.approx(BUDGET, abs=0.015)


@pytest.mark.parametrize(
    "version",
    [lambda n: f"v{n}" if n % 4 else "real", lambda n: f"v{n // 3}" if n < 300 else "real"],
    ids=["one for each request", "many that have ended"],
)
@pytest.mark.faults
def test_invented_ranker_versions_cannot_crowd_out_a_real_one(version):
    subject = blender(personalize=1)
    records = traffic(1800, ranker_version=version)
    served = [json.loads(subject.blend(encoded(record)).impression) for record in records]
    assert personalized(served[1400::4]) > 0.95
    assert len(subject._learners.by_segment) <= MAX_SEGMENTS_PER_ARM


@pytest.mark.parametrize(
    "bot",
    [
        lambda n: "bot" if n % 2 else None,
        lambda n: "bot" if n < 1800 else None,
        lambda n: f"bot{n % 15}" if n % 3 == 0 else None,
    ],
    ids=["half the traffic", "a burst", "five bots"],
)
@pytest.mark.faults
def test_bots_move_neither_the_total_nor_anybody_else(bot):
    later = traffic(3000, 1000, user=bot, taste=lambda n: bot(n) and PODCAST_FAN)
    served = served_offline(traffic(1000) + later)
    people = [each for each in served[1000:] if "bot" not in each["user_id"]]
    assert shares_of(people) == pytest.approx(BUDGET, abs=0.02)
    assert shares_of(served) == pytest.approx(BUDGET, abs=0.015)
    assert personalized(people[500:]) > 0.95


@pytest.mark.parametrize("varies", ["id", "scores"])
@pytest.mark.faults
def test_a_bot_that_varies_its_id_or_is_anonymous_moves_nobody_else(varies):
    records = traffic(3000)
    for n in range(0, 3000, 4):
        bot = taste_request(n * (varies == "scores"), taste=PODCAST_FAN)
        records[n] = bot | {"request_id": n, "user_id": f"bot{n}" if varies == "id" else None}
    people = [each for n, each in enumerate(served_offline(records)) if n % 4]
    assert shares_of(people) == pytest.approx(BUDGET, abs=0.015)
    assert personalized(people[500:]) > 0.95


@pytest.mark.faults
def test_supply_that_keeps_changing_is_averaged_over():
    def pools(number):
        return dict.fromkeys(BUDGET, 10) | {"podcast": 4 if number // 250 % 2 else 10}

    served = served_offline(traffic(4000, pools=pools))
    assert personalized(served[2000:]) > 0.9
    assert shares_of(served) == pytest.approx(BUDGET, abs=0.015)


@pytest.mark.faults
def test_sessions_of_very_uneven_length_keep_the_budget_and_the_gain():
    rng, users = random.Random(0), []
    for user in range(1500):
        start, length = rng.uniform(0, 3000), min(int(2.3 * rng.paretovariate(1.5)), 1000)
        users += [(start + step * (2 if length > 50 else 20), f"s{user}") for step in range(length)]
    users = [user for _, user in sorted(users)][:5000]
    records = traffic(5000, user=users.__getitem__)
    served = served_offline(records)
    assert shares_of(served) == pytest.approx(BUDGET, abs=0.01)
    assert mean_score(served) > 1.08 * mean_score(served_offline(records, personalize=0))


def test_blend_learns_from_its_file_repeats_itself_and_replays_a_slate(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps({"budget": BUDGET, "personalize": "70%"}))
    records, call = traffic(1300), ("blend", "-", "--policy", tmp_path / "p.json")
    result = slateblend(*call, stdin=json_lines([*records[:5], b"{", *records[5:]]), status=1)
    served = parsed_lines(result.stdout)
    assert [each["request_id"] for each in served] == [r["request_id"] for r in records]
    assert personalized(served) == 1
    assert json.loads(result.stderr)["line"] == 6

    logged = json.dumps(served[0]["policy"]["probabilities"])
    replayed = slateblend(*call, "--probabilities", logged, stdin=encoded(records[0])).stdout
    assert json.loads(replayed)["items"] == served[0]["items"]

    call = "blend", "-", "--budget", json.dumps(BUDGET), "--personalize", "1"
    first, second = (slateblend(*call, stdin=json_lines(records[:80])) for _ in range(2))
    assert first.stdout == second.stdout
    assert personalized(parsed_lines(first.stdout)) == 1
    assert (
        "3 of 3 requests got the plain" in slateblend(*call, stdin=json_lines(records[:3])).stderr
    )


def test_one_version_always_gives_a_record_the_same_bytes():
    subject, seen = blender(personalize=1), {}
    for number, record in enumerate(traffic(900)):
        subject.blend(encoded(record))
        for again in traffic(1, 5000 + number % 150):
            args = encoded(again), subject.policies, "0", None, subject.personalizer
            impression = blend_record(*args).impression
            key = again["request_id"], json.loads(impression)["policy"]["version"]
            assert seen.setdefault(key, impression) == impression
    assert len({version for _, version in seen}) > 3


@pytest.mark.faults
def test_evaluate_is_unbiased_on_a_personalised_log():
    records, target = traffic(3000), {"music": 0.4, "podcast": 0.4, "video": 0.2}
    served = served_offline(records, strategy="multinomial", personalize=0.6)
    log = [LoggedSlate.from_impression(e, [i["score"] for i in e["items"]]) for e in served]
    result = evaluate(log, target)
    truth = mean_score(
        served_offline(records, strategy="multinomial", personalize=0, budget=target)
    )
    assert result.interval[0] < truth < result.interval[1] < result.logged
    assert result.unsupported < 0.01
    assert result.estimators["item_position"].reliable

    hidden = served_offline(records[:400], budget=BUDGET | {"video": 0}, personalize=0.6)
    with pytest.raises(CannotEvaluate, match="video"):
        evaluate([LoggedSlate.from_impression(each, [1] * 10) for each in hidden], target)


def test_evaluate_says_where_a_personalised_log_has_no_support(tmp_path):
    served = served_offline(traffic(1500), strategy="multinomial")
    plays = [engagement(each["request_id"], each["items"][0]["item_id"]) for each in served]
    (tmp_path / "i").write_bytes(json_lines(served))
    (tmp_path / "e").write_bytes(json_lines(plays))
    call = "evaluate", "--impressions", tmp_path / "i", "--engagements", tmp_path / "e"
    result = json.loads(slateblend(*call, "--budget", json.dumps(BUDGET), "--json").stdout)
    for name, share in BUDGET.items():
        # A type with no share leaves all of its positions without support, and at least those.
        without = np.mean([each["policy"]["probabilities"][name] == 0 for each in served])
        assert result["unsupported_by_type"][name] >= share * without - 1e-9
    assert result["unsupported"] == pytest.approx(sum(result["unsupported_by_type"].values()))
    assert not result["reliable"]
    assert "video " in result["notes"][0]

    (tmp_path / "p.json").write_text(json.dumps({"budget": BUDGET, "personalize": 1}))
    refusal = slateblend(*call, "--policy", tmp_path / "p.json", status=1).stderr
    assert "the target is personalised" in refusal
