"""Each strategy on cases that were worked out on paper. test_blend.py has what they all share."""

import math
from collections import Counter
from itertools import permutations

import numpy as np
import pytest
from scipy.stats import chisquare

from blending import blend, propensities


def order(scores, types, strategy, size=10, budget="m=1,p=1", **options):
    slate = blend(scores, list(types), budget, size, strategy=strategy, seed=0, **options)
    assert (slate.propensities == 1).all()
    return slate.indices.tolist()


def test_at_least_leaves_a_slate_that_is_exactly_on_the_floor():
    types = "p" * 7 + "m" * 25
    assert order(range(32, 0, -1), types, "at_least", 25, "m=72,p=28", protect=["P"]) == [
        *range(25)
    ]


def test_at_least_blends_when_any_protected_type_is_short():
    budget, types = {"m": 2, "p": 1, "v": 1}, list("pmmmmpvv")
    slate = blend(range(8, 0, -1), types, budget, 4, strategy="at_least", protect=["p", "v"])
    wanted = propensities(budget, Counter(types), 4)["v"]
    np.testing.assert_array_equal(slate.propensity_matrix()[6:], wanted)
    assert order(range(8, 0, -1), types, "at_least", 4, budget, protect="p") == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("lambda_", "wanted"),
    # At 0.5, music's second item has 0.45 - 0.5 against the podcast's 0.15, and then 0.45 - 0.25.
    # At 0.9, music has 0.81 - 0.1, 0.72 - 0.1 and then 0.09 - 0.1 against the podcast's 0.27.
    [(0.5, [0, 4, 1, 2, 5]), (0.9, [0, 1, 2, 4, 5]), (0, [0, 4, 1, 5, 2])],
)
def test_mmr(lambda_, wanted):
    assert order([1, 0.9, 0.8, 0.1, 0.3, 0.2], "mmmmpp", "mmr", 5, lambda_=lambda_) == wanted


def test_a_larger_weight_helps_whatever_the_sign_of_the_score():
    assert order([3, 2, -3, -4, None], "mpmpp", "weighted", weights={"P": 2}) == [1, 0, 3, 2, 4]


@pytest.mark.parametrize(
    ("pins", "wanted"),
    [
        ({0: "p"}, [1, 0, 2, 3]),
        ({"3": "P"}, [0, 1, 2, 4]),
        ({2: "p", 3: "p"}, [0, 2, 1, 4]),
        ({0: "p", 1: "p", 2: "p"}, [1, 4, 0, 2]),
        ({0: "e", 1: {"item_id": "d", "content_type": "m"}}, [4, 3, 0, 1]),
        ({0: "absent", 1: {"item_id": "e", "content_type": "m"}, 9: "p"}, [0, 1, 2, 3]),
    ],
)
def test_pinned(pins, wanted):
    assert order([5, 4, 3, 2, 1], "mpmmp", "pinned", 4, pins=pins, item_ids="abcde") == wanted


def plackett_luce(weights, size):
    return {
        slate: math.prod(
            weights[item] / math.fsum(w for i, w in enumerate(weights) if i not in slate[:at])
            for at, item in enumerate(slate)
        )
        for slate in permutations(range(len(weights)), size)
    }


@pytest.mark.parametrize("scores", [[0.1, 0.9, 0.5, 0.5, -2], [0, 12, -9, 3, 2.5, 15], [1]])
@pytest.mark.parametrize("size", [1, 3, 6])
def test_softmax_matches_the_enumeration_of_every_slate(scores, size):
    slate = blend(
        scores, "mpmpmp"[: len(scores)], "m=1", size, strategy="softmax", temperature=0.5, seed=size
    )
    truth = plackett_luce([math.exp(2 * score) for score in scores], len(slate))
    wanted = np.zeros((len(scores), size))
    for items, probability in truth.items():
        wanted[items, range(len(items))] += probability
    np.testing.assert_allclose(slate.propensity_matrix(), wanted, rtol=1e-10)
    assert slate.log_probability == pytest.approx(math.log(truth[tuple(slate.indices)]), abs=1e-11)


def test_softmax_draws_with_those_probabilities():
    truth, draws = plackett_luce([1, 2, 4], 2), 1500
    seen = Counter(
        tuple(blend(np.log([1, 2, 4]), "mmp", "m=1", 2, strategy="softmax", seed=n).indices)
        for n in range(draws)
    )
    assert (
        chisquare([seen[slate] for slate in truth], [p * draws for p in truth.values()]).pvalue
        > 0.001
    )


def test_softmax_is_stable_for_extreme_scores():
    scores = [-1e308, 1e308, math.inf, 5e5, 5e5, None, -math.inf]
    slate = blend(scores, "m" * 7, "m=1", 7, strategy="softmax", temperature=1e-9, seed=1)
    np.testing.assert_allclose(slate.propensity_matrix()[3:5, 2:4], 0.5)
    assert slate.indices[-1] == 5


def test_a_softmax_too_large_for_exact_propensities_logs_none_and_keeps_exact_steps():
    slate = blend(np.zeros(5000), "m" * 5000, "m=1", 3, strategy="softmax")
    assert np.isnan(slate.propensities).all()
    assert slate.step_probabilities == pytest.approx([1 / 5000, 1 / 4999, 1 / 4998], rel=1e-14)
    with pytest.raises(ValueError, match="cost too much"):
        slate.propensity_matrix()
