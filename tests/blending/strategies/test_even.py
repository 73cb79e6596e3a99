import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from blending import Budget, LoggedSlate, blend, evaluate, expected_counts, propensities
from tests import known_truth
from tests.oracles import enumerate_even_slates, enumerated_tables, even_quotas

small_cases = given(
    pools=st.lists(st.tuples(st.integers(0, 30), st.integers(0, 6)), min_size=1, max_size=4).filter(
        lambda pools: any(weight for weight, _ in pools)
    ),
    size=st.integers(1, 6),
)


def named(pools):
    return [{f"t{i}": pool[column] for i, pool in enumerate(pools)} for column in (0, 1)]


def draw(weights, pool_sizes, size, request_id):
    types = [name for name, count in pool_sizes.items() for _ in range(count)]
    return blend([0] * len(types), types, weights, size, request_id=request_id, strategy="even")


def key_of(slate):
    return tuple(zip(slate.content_types, slate.ranks.tolist(), strict=True))


@small_cases
def test_every_probability_matches_the_enumeration_of_every_slate(pools, size):
    weights, pool_sizes = named(pools)
    slates = enumerate_even_slates(weights, pool_sizes, size)
    wanted = enumerated_tables(weights, pool_sizes, size, enumerate_even_slates)
    for name, table in propensities(weights, pool_sizes, size, strategy="even").items():
        np.testing.assert_allclose(table, wanted[name], rtol=1e-9, atol=0)
    for request_id in range(3):
        slate = draw(weights, pool_sizes, size, request_id)
        drawn = key_of(slate)
        prefixes = [
            float(sum(p for s, p in slates.items() if s[:n] == drawn[:n]))
            for n in range(len(drawn) + 1)
        ]
        assert slate.step_probabilities == pytest.approx(
            np.divide(prefixes[1:], prefixes[:-1]), 1e-9
        )
        assert slate.log_probability == pytest.approx(math.log(slates[drawn]), abs=1e-9)
        assert slate.propensities == pytest.approx(
            [wanted[name][rank, at] for at, (name, rank) in enumerate(drawn)], 1e-9
        )
        assert slate.expected_counts == pytest.approx(
            {name: wanted[name].sum() for name in weights if pool_sizes[name]}, abs=1e-9
        )


@pytest.mark.parametrize("pool_sizes", [{"a": 9, "b": 9, "c": 9}, {"a": 2, "b": 9, "c": 9}])
def test_slates_come_as_often_as_their_logged_probabilities_say(pool_sizes):
    budget, draws = Budget({"a": 57, "b": 30, "c": 13}), 12_000
    slates = [draw(budget, pool_sizes, 5, n) for n in range(draws)]
    seen = Counter(map(key_of, slates))
    logged = {key_of(slate): math.exp(slate.log_probability) for slate in slates}
    assert sum(logged.values()) == pytest.approx(1)
    assert chisquare([seen[k] for k in logged], [p * draws for p in logged.values()]).pvalue > 1e-3
    placed = Counter(entry for slate in slates for entry in enumerate(key_of(slate)))
    for slate in slates[:100]:
        for entry, p in zip(enumerate(key_of(slate)), slate.propensities, strict=True):
            assert abs(placed[entry] / draws - p) <= 4.5 * math.sqrt(p * (1 - p) / draws)


def test_a_fifth_of_seven_positions_is_one_or_two_podcasts():
    budget, pool_sizes = Budget("music=80,podcast=20"), {"music": 7, "podcast": 7}
    counts = [draw(budget, pool_sizes, 7, n).content_types.count("podcast") for n in range(5000)]
    assert set(counts) == {1, 2}
    assert np.mean(counts) / 7 == pytest.approx(0.2, abs=0.004)
    assert expected_counts(budget, pool_sizes, 7, strategy="even") == {"music": 5.6, "podcast": 1.4}


@given(
    pools=st.lists(
        st.tuples(st.sampled_from([1, 2, 3, 7, 10, 70, 10**5]), st.integers(1, 60)),
        min_size=1,
        max_size=32,
    ),
    size=st.integers(1, 200),
)
def test_at_any_size_a_count_is_its_quota_rounded_and_a_whole_quota_is_certain(pools, size):
    weights, pool_sizes = named(pools)
    slate, quotas = draw(weights, pool_sizes, size, 0), even_quotas(weights, pool_sizes, size)
    matrix = slate.propensity_matrix()
    assert np.count_nonzero(matrix.any(axis=1)) == sum(map(math.ceil, quotas.values()))
    np.testing.assert_allclose(matrix.sum(axis=0)[: len(slate)], 1, atol=1e-9)
    assert slate.log_probability == pytest.approx(np.log(slate.step_probabilities).sum(), abs=1e-9)
    for name, quota in quotas.items():
        assert slate.content_types.count(name) in {math.floor(quota), math.ceil(quota)}
        assert slate.expected_counts[name] == pytest.approx(float(quota), abs=1e-9)


def test_unnamed_types_fill_what_is_left_and_hidden_ones_never_show():
    types = ["music", "clip", "ad", "clip"]
    slate = blend([0.1, 0.5, 0.9, 0.7], types, "music=1,ad=0", 5, strategy="even")
    assert (slate.indices.tolist(), slate.propensities.tolist()) == ([0, 3, 1], [1, 1, 1])


def log_under(weights, strategy, count=6000):
    rng, budget, log = np.random.default_rng(0), Budget(weights), []
    for number in range(count):
        pools = known_truth.POOLS[number % len(known_truth.POOLS)]
        types = [name for name, size in pools.items() for _ in range(size)]
        slate = blend([0] * len(types), types, budget, 4, request_id=number, strategy=strategy)
        chances = [known_truth.chance(*item, at) for at, item in enumerate(key_of(slate))]
        columns = slate.ranks, slate.propensities, slate.step_probabilities
        rewards = rng.random(len(slate)) < chances
        lists = [column.tolist() for column in (*columns, rewards)]
        log.append(
            LoggedSlate(slate.content_types, *lists, pools, 4, strategy, budget, str(number))
        )
    return log


@pytest.mark.parametrize(
    ("strategy", "logging", "target"),
    [
        ("multinomial", known_truth.LOGGING, {"music": 4, "podcast": 4, "video": 2}),
        (
            "even",
            {"music": 70, "podcast": 20, "video": 10},
            {"music": 66, "podcast": 22, "video": 12},
        ),
    ],
)
def test_every_estimator_covers_what_even_would_earn(strategy, logging, target):
    result = evaluate(log_under(logging, strategy), target, strategy="even")
    truth = known_truth.truth(target, slates_of=enumerate_even_slates)
    assert (result.unsupported, result.notes) == (0, [])
    for name, each in result.estimators.items():
        assert each.reliable, name
        assert each.interval[0] < truth < each.interval[1], name


def test_a_target_beyond_evens_reach_gets_a_warning_with_the_share_that_is_missing():
    result = evaluate(log_under(known_truth.LOGGING, "even", 2000), known_truth.TARGET)
    missing = []
    for pools in known_truth.POOLS:
        shown = enumerated_tables(known_truth.LOGGING, pools, 4, enumerate_even_slates)
        wanted = enumerated_tables(known_truth.TARGET, pools, 4)
        total = sum(table.sum() for table in wanted.values())
        missing.append(sum(wanted[name][shown[name] == 0].sum() for name in wanted) / total)
    assert result.unsupported == pytest.approx(np.mean(missing), abs=1e-9)
    assert f"no support for {np.mean(missing):.2%}" in result.notes[0]
    assert not any(each.reliable for each in result.estimators.values())


def test_counts_that_the_log_never_shows_together_rule_out_the_estimators_of_whole_slates():
    types, log = [name for name in "abcd" for _ in range(10)], []
    for number in range(3000):
        slate = blend([0] * 40, types, "a=1,b=1,c=1,d=1", request_id=number, strategy="even")
        columns = [c.tolist() for c in (slate.ranks, slate.propensities, slate.step_probabilities)]
        rest = dict.fromkeys("abcd", 10), 10, "even", dict.fromkeys("abcd", 0.25), str(number)
        log.append(LoggedSlate(slate.content_types, *columns, [0.3] * 10, *rest))
    result = evaluate(log, "a=24,b=25,c=25,d=26", strategy="even")
    assert (result.unsupported, result.estimate) == (0, pytest.approx(3, abs=0.02))
    assert [name for name, each in result.estimators.items() if each.reliable] == [
        "item_position",
        "item_position_normalised",
    ]
    assert "whole slates" in result.notes[0]
