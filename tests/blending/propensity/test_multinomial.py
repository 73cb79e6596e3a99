import json
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from blending import expected_counts, portable, propensities
from tests.oracles import enumerated_tables, markov_tables


def test_the_reference_vectors_match(shared_data):
    cases = (shared_data / "propensity-vectors.jsonl").read_text().splitlines()
    assert cases
    for case in map(json.loads, cases):
        arguments = case["budget"], case["pool_sizes"], case["slate_size"]
        tables = propensities(*arguments)
        for name, rows in case["propensities"].items():
            wanted = np.zeros_like(tables[name])
            wanted[: len(rows)] = np.reshape(rows, (-1, case["slate_size"]))
            np.testing.assert_allclose(
                tables[name], wanted, rtol=1e-9, atol=0, err_msg=case["name"]
            )
        assert expected_counts(*arguments) == pytest.approx(case["expected_counts"], abs=1e-9)


@given(
    pools=st.lists(st.tuples(st.integers(0, 50), st.integers(0, 7)), min_size=1, max_size=4).filter(
        lambda pools: any(weight for weight, _ in pools)
    ),
    size=st.integers(1, 6),
)
def test_small_cases_match_the_enumeration_of_every_slate(pools, size):
    weights = {f"t{i}": weight for i, (weight, _) in enumerate(pools)}
    pool_sizes = {f"t{i}": n for i, (_, n) in enumerate(pools)}
    tables = propensities(weights, pool_sizes, size)
    for name, wanted in enumerated_tables(weights, pool_sizes, size).items():
        np.testing.assert_allclose(tables[name], wanted, rtol=1e-11, atol=0)


@pytest.mark.parametrize(("size", "types"), [(25, 4), (60, 3), (130, 3), (200, 2)])
@pytest.mark.parametrize("decades", [1, 11])
def test_long_slates_and_lopsided_shares_keep_their_relative_accuracy(size, types, decades):
    rng = random.Random(size + decades)
    weights = {f"t{i}": 10 ** -rng.uniform(0, decades) for i in range(types)}
    pool_sizes = {name: rng.randint(size // 4, size - 1) for name in weights}
    tables = propensities(weights, pool_sizes, size)
    for name, wanted in markov_tables(weights, pool_sizes, size).items():
        np.testing.assert_allclose(tables[name], wanted, rtol=1e-11, atol=1e-80)


def test_deep_pools_beside_short_ones_are_exact():
    weights, pool_sizes = {"a": 5, "b": 3, "c": 1, "d": 2}, {"a": 99, "b": 2, "c": 20, "d": 1}
    tables = propensities(weights, pool_sizes, 20)
    for name, wanted in markov_tables(weights, pool_sizes, 20).items():
        np.testing.assert_allclose(tables[name], wanted, rtol=1e-11, atol=0)


@pytest.mark.parametrize("size", [1, 10, 200])
def test_full_pools_follow_the_papers_formula(size):
    budget = {"music": 0.7, "podcast": 0.25, "video": 0.05}
    tables = propensities(budget, dict.fromkeys(budget, size), size)
    rank, position = np.indices((size, size))
    for name, share in budget.items():
        wanted = binom(position, share).pmf(rank) * share
        np.testing.assert_allclose(tables[name], wanted, rtol=1e-10, atol=1e-200)


def test_at_the_limits_each_position_still_sums_to_one():
    budget = {f"t{i}": i + 1 for i in range(32)}
    tables = propensities(budget, {name: 3 * weight for name, weight in budget.items()}, 200)
    np.testing.assert_allclose(sum(t.sum(axis=0) for t in tables.values()), 1, atol=1e-10)


def test_the_portable_exponential_agrees_with_numpys():
    values = np.linspace(-700, 50, 20_001)
    np.testing.assert_allclose(portable.exp(values), np.exp(values), rtol=1e-15)
