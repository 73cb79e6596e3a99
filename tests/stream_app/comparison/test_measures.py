import math

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from stream_app.comparison.exposure import exposure_of
from stream_app.comparison.measures import Measures, Scorer
from stream_app.comparison.outcomes import Outcomes, Place, read_outcomes
from stream_app.comparison.replay import Replay
from stream_app.comparison.traffic import read_traffic
from stream_app.files.records import read_records
from stream_app.files.text import TextSource
from stream_app.policy.document import policy_from
from tests.stream_app.comparison.samples import compared, scored, traffic_of


def test_one_request_worked_by_hand():
    result = compared(
        [scored(a=[5, 3], b=[2, 1])], [{"request_id": "r", "chosen": ["a1"]}], budget="a=3,b=1"
    )
    by_score, plain, even = (result.row(n).measures for n in ("score", "multinomial", "even"))
    assert (by_score.score_kept, by_score.hits, by_score.shares.gap) == approx((1, 1, 0.25))
    # From the lowest, the scores are 4, 2, 1 and 0. The slates aa, ab or ba, and bb have the
    # probabilities 9/16, 6/16 and 1/16, and the totals 6, 5 and 1.
    assert plain.score_kept == approx((9 * 6 + 6 * 5 + 1) / 16 / 6)
    assert plain.hits == approx(9 / 16)
    assert plain.first_position.by_type == approx({"a": 0.75, "b": 0.25})
    # Even blending shows aa half the time, and otherwise one of each.
    assert (even.score_kept, even.hits, even.shares.gap) == approx((5.5 / 6, 0.5, 0))
    assert result.row("even").gain.estimate == approx(0.5 / (9 / 16) - 1)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ([-95, -97], [-98, -99]),
        ([5e-300, 3e-300], [2e-300, 1e-300]),
        ([1.6e308, 0], [-0.8e308, -1.6e308]),
        ([5, 3], [2, 1, None, "-Infinity"]),
    ],
)
def test_the_score_kept_ignores_scale_sign_and_unscored_candidates(a, b):
    assert compared([scored(a=a, b=b)]).row("even").measures.score_kept == approx(5 / 6)


def test_an_infinite_score_counts_as_the_highest_finite_one():
    result = compared([scored(a=["Infinity", 3], b=[2, 1])])
    assert result.row("even").measures.score_kept == approx((2 + 1) / (2 + 2))
    assert "1 candidate had a missing or infinite score" in " ".join(result.notes)


def test_equal_scores_leave_no_score_to_keep():
    flat = scored("flat", a=[None, None], b=[7, 7])
    assert {row.measures.score_kept for row in compared([flat]).rows} == {None}
    beside = compared([flat, scored(a=[5, 3], b=[2, 1])])
    assert beside.row("even").measures.score_kept == approx(5 / 6)


def test_unbudgeted_types_count_together_and_fill_what_is_left():
    result = compared([scored(a=[1], x=[9], y=[8], z=[7])], budget="a=1", slate_size=3)
    assert result.row("score").measures.shares.unbudgeted == 1
    even = result.row("even").measures
    assert (even.shares.unbudgeted, even.shares.gap, even.first_position.gap) == approx(
        (2 / 3, 2 / 3, 0)
    )


def test_the_interval_counts_users_and_not_requests():
    def gain(repeats, users=100):
        records = [
            scored(f"{user}-{n}", a=[1], fields={"user_id": user})
            for user in range(users)
            for n in range(repeats)
        ]
        ours = np.repeat([0.0, 2.0] * (users // 2), repeats)
        hits = [Measures(None, None, None, each) for each in (ours, np.ones(len(ours)))]
        return Scorer(traffic_of(records), Outcomes({"0-0": {Place("a", 0)}})).gain(*hits)

    margin = 1.96 / math.sqrt(99)
    assert gain(1).interval == approx((-margin, margin))
    assert gain(5).interval == approx((-margin, margin))
    assert gain(5, users=10).interval is None


def test_the_groceries_have_their_published_hits(shared_data):
    budget = {"budget": "grocery=45,produce=20,meat=15,deli=10,household=10"}
    with TextSource(str(shared_data / "groceries" / "candidates.jsonl.gz")) as source:
        traffic = read_traffic(read_records(source), policy_from(budget))
    with TextSource(str(shared_data / "groceries" / "outcomes.jsonl.gz")) as source:
        scorer = Scorer(traffic, read_outcomes(read_records(source), traffic), start=8019 // 3)
    for strategy, hits in {"score": 1.211, "multinomial": 0.973, "even": 1.034}.items():
        replay = Replay(traffic, policy_from(budget | {"strategy": strategy}), "0")
        assert scorer.measure(exposure_of(replay, scorer.index)).hits == approx(hits, abs=5e-4)
