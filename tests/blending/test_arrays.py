import ast
import math
from collections import Counter
from enum import Enum
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

import blending
from blending import blend
from blending.strategies import STRATEGIES
from tests.oracles import enumerate_slates

TYPES = ["music", "podcast", "video", "book"]
candidates = st.lists(
    st.tuples(
        st.integers(0, 12), st.sampled_from(TYPES), st.none() | st.floats() | st.integers(0, 3)
    ),
    max_size=40,
)
budgets = st.dictionaries(st.sampled_from(TYPES), st.integers(0, 9)).filter(
    lambda b: any(b.values())
)


def goodness(score):
    return (0, 0) if score is None or math.isnan(score) else (1, score)


@pytest.mark.parametrize("strategy", STRATEGIES)
@given(rows=candidates, budget=budgets, size=st.integers(1, 15), seed=st.integers(0, 99))
def test_every_slate_is_sound(strategy, rows, budget, size, seed):
    ids, types, scores = ([row[column] for row in rows] for column in range(3))
    options = {
        "at_least": {"protect": [max(budget, key=budget.get)]},
        "pinned": {"pins": {seed % 5: "podcast", 6: "video", 7: "podcast"}},
        "weighted": {"weights": {"music": 0.5, "video": 3}},
    }.get(strategy, {})
    slate = blend(
        scores, types, budget, size, item_ids=ids, seed=seed, strategy=strategy, **options
    )

    showable = {(kind, item) for item, kind, _ in rows if budget.get(kind) != 0}
    shown = list(zip(slate.content_types, slate.item_ids, strict=True))
    assert len(set(shown)) == len(shown) == min(size, len(showable))
    assert set(shown) <= showable
    best_first = sorted(rows, key=lambda row: goodness(row[2]), reverse=True)
    for kind in TYPES:
        pool = list(dict.fromkeys(item for item, its_kind, _ in best_first if its_kind == kind))
        of_kind = [item for its_kind, item in shown if its_kind == kind]
        ranks = [r for r, t in zip(slate.ranks, slate.content_types, strict=True) if t == kind]
        assert of_kind == [pool[rank] for rank in ranks]
        # Softmax is the one strategy that shuffles within a type.
        assert strategy == "softmax" or of_kind == pool[: len(of_kind)]

    matrix = slate.propensity_matrix()
    filled = [1] * len(slate) + [0] * (size - len(slate))
    np.testing.assert_allclose(matrix.sum(axis=0), filled, atol=1e-10)
    assert (matrix.sum(axis=1) <= 1 + 1e-10).all()
    assert (matrix[slate.indices, np.arange(len(slate))] == slate.propensities).all()
    assert (slate.propensities > 0).all()
    assert slate.log_probability == pytest.approx(np.log(slate.step_probabilities).sum(), abs=1e-10)
    for kind, count in slate.expected_counts.items():
        assert count == pytest.approx(matrix[[t == kind for t in types]].sum(), abs=1e-9)


def test_slates_are_drawn_with_the_probabilities_that_they_log():
    weights, pool_sizes, draws = {"a": 5, "b": 3, "c": 2}, {"a": 9, "b": 2, "c": 1}, 20_000
    types = [name for name, size in pool_sizes.items() for _ in range(size)]
    truth = enumerate_slates(weights, pool_sizes, 4)
    budget = blending.Budget(weights)
    seen = Counter()
    for number in range(draws):
        slate = blend([0] * len(types), types, budget, 4, request_id=f"r-{number}")
        drawn = tuple(zip(slate.content_types, slate.ranks.tolist(), strict=True))
        assert math.isclose(math.exp(slate.log_probability), truth[drawn], rel_tol=1e-12)
        seen[drawn] += 1
    wanted = [float(probability) * draws for probability in truth.values()]
    assert chisquare([seen[slate] for slate in truth], wanted).pvalue > 0.001


def draw(**options):
    return tuple(blend(range(80), ["a", "b"] * 40, {"a": 1, "b": 1}, 40, **options).indices)


def test_the_request_id_and_the_seed_decide_the_slate():
    assert draw(request_id=7) == draw(request_id="7", seed=0) == draw(request_id="7", seed="0")
    assert len({draw(request_id=7), draw(request_id=8), draw(request_id=7, seed=1)}) == 3
    assert draw(seed=3) == draw(seed=3)


def test_without_either_each_call_draws_anew():
    assert draw() != draw()


def test_unnamed_types_fill_by_score_once_the_budgeted_pools_are_empty():
    slate = blend([5, 0, 9, 7], ["book", "music", "game", "book"], "music=1", 3)
    assert slate.indices.tolist() == [1, 2, 3]
    assert slate.propensities.tolist() == [1, 1, 1]
    assert slate.expected_counts == {"book": 1, "game": 1, "music": 1}


def test_the_score_strategy_keeps_the_rankers_order_but_hides_a_zero_share():
    types = ["music", "video", "book", "Music "]
    slate = blend([1, 9, 5, 7], types, "music=1,video=0", strategy="score")
    assert slate.indices.tolist() == [3, 2, 0]
    assert slate.ranks.tolist() == [0, 0, 1]


@pytest.mark.parametrize("types", [np.array([0.0, 1.0]), list(Enum("Kind", {"A": "0", "B": "1"}))])
def test_float_codes_and_enums_name_their_types(types):
    assert blend([1, 1], types, {0: 3, 1: 1}, 1).expected_counts == {"0": 0.75, "1": 0.25}


def test_numpy_arrays_with_category_codes_work():
    scores = np.array([0.2, np.nan, 0.9], np.float32)
    slate = blend(
        scores, np.array([0, 0, 1]), {np.int64(0): np.float64(0.75), 1: 0.25}, np.int64(2)
    )
    assert slate.propensity_matrix().tolist() == [[0.75, 0.25], [0, 0.5625], [0.25, 0.1875]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], ["a"], "a=1"), "2 scores but 1 content_types"),
        ((["high"], ["a"], "a=1"), r"scores\[0\] is 'high'"),
        (([1], [math.nan], "a=1"), r"content_types\[0\] is missing"),
        (([1], ["a"], "a=1", 201), "from 1 to 200"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        blend(*arguments)


def test_the_library_imports_nothing_that_touches_the_world():
    forbidden = {
        "stream_app",
        "faust",
        "aiokafka",
        "redis",
        "os",
        "io",
        "time",
        "socket",
        "pathlib",
    }
    for path in Path(blending.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [n.name for n in node.names]
                )
                assert not forbidden & {name.split(".")[0] for name in names}, path
