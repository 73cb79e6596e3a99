import math
import pickle

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import spearmanr

from blending import Budget, PersonalizedBudget, blend
from tests.tastes import BUDGET, taste_of, taste_request


def pair(record, score=lambda value: value):
    candidates = record["candidates"]
    return [score(c["score"]) for c in candidates], [c["content_type"] for c in candidates]


RECORDS = [taste_request(number) for number in range(3500)]
SAMPLE, LATER = [pair(record) for record in RECORDS[:2000]], RECORDS[2000:]


@pytest.fixture(scope="module")
def personal():
    return PersonalizedBudget(SAMPLE, BUDGET, strategy="even")


def shares_by_request(personal, records=LATER, score=lambda value: value, **options):
    each = (
        personal.shares(*pair(r, score), request_id=r["request_id"], **options) for r in records
    )
    return np.array([list(shares.values()) for shares in each])


@pytest.mark.parametrize("by", ["ranks", "scores"])
def test_new_requests_average_to_the_budget_and_follow_taste(personal, by):
    shares = shares_by_request(personal, by=by)
    assert shares.mean(axis=0) == pytest.approx(list(BUDGET.values()), abs=0.02)
    tastes = [taste_of(record["user_id"]) for record in LATER]
    fondness = [taste["podcast"] / sum(taste.values()) for taste in tastes]
    assert spearmanr(shares[:, 1], fondness).statistic > 0.4


def test_prices_on_scores_reach_the_linear_programs_optimum():
    records = RECORDS[:300]
    personal = PersonalizedBudget(map(pair, records), BUDGET, strategy="even")
    scores = -np.sort(-np.array([pair(r)[0] for r in records]).reshape(300, 3, 10))
    counts = 10 * shares_by_request(personal, records, by="scores")
    earned = (scores * (np.arange(10) < counts[..., None].round())).sum()
    by_request, by_type = np.kron(np.eye(300), np.ones(30)), np.kron(np.eye(3), np.ones(10))
    rows = np.vstack([by_request, np.tile(by_type, 300)])
    best = -linprog(
        -scores.ravel(), A_eq=rows, b_eq=[*[10] * 300, *counts.sum(0)], bounds=(0, 1)
    ).fun
    assert 0.998 * best < earned <= best * (1 + 1e-9)


@pytest.mark.parametrize("rescale", [math.log, lambda s: 1e30 * s**5, lambda s: s - 1000])
def test_prices_on_ranks_ignore_any_increasing_rescaling(personal, rescale):
    before = shares_by_request(personal, LATER[:200])
    assert (shares_by_request(personal, LATER[:200], rescale) == before).all()


def test_a_type_keeps_its_floor_and_a_share_of_0_stays_0():
    budget = {"music": 0.75, "podcast": 0.25, "video": 0}
    shares = shares_by_request(
        PersonalizedBudget(SAMPLE[:500], budget, personalize=0.6), LATER[:300]
    )
    assert shares[:, 0].std() > 0.05
    assert (shares >= 0.4 * np.array([0.75, 0.25, 0]) - 1e-12).all()
    assert not shares[:, 2].any()


def test_in_doubt_the_shares_are_the_budget(personal):
    scores, types = SAMPLE[0]
    plain = Budget(BUDGET)
    assert PersonalizedBudget(SAMPLE[:50], BUDGET, personalize=0).shares(scores, types) == plain
    assert personal.shares([None] * 30, types) == personal.shares([1] * 30, types) == plain
    assert personal.shares([], []) == personal.shares(scores, types, slate_size=3) == plain
    with pytest.warns(UserWarning, match="names match"):
        misspelt = PersonalizedBudget(SAMPLE[:50], "songs=1,podcasts=1")
    assert misspelt.shares(scores, types) == Budget("songs=1,podcasts=1")


def test_a_bot_in_the_sample_moves_nobody_and_gets_the_budget():
    bot = pair(taste_request(0, taste={"music": 0.01, "podcast": 1, "video": 0.01}))
    users = [*(record["user_id"] for record in RECORDS[:2000]), *["bot"] * 2000]
    fitted = PersonalizedBudget([*SAMPLE, *[bot] * 2000], BUDGET, user_ids=users)
    assert shares_by_request(fitted).mean(axis=0) == pytest.approx(list(BUDGET.values()), abs=0.02)
    assert fitted.shares(*bot, user_id="bot") == Budget(BUDGET)


def test_a_slate_is_always_filled_even_if_a_request_wants_only_a_short_pool():
    records = [taste_request(n, pools={"music": 4, "podcast": 4, "video": 4}) for n in range(300)]
    personal = PersonalizedBudget(map(pair, records), BUDGET)
    assert shares_by_request(personal, records).std(axis=0).any()
    for scores, types in map(pair, records):
        assert len(blend(scores, types, personal.shares(scores, types))) == 10


def test_it_takes_arrays_and_can_be_pickled(personal):
    scores, types = map(np.array, SAMPLE[0])
    copy = pickle.loads(pickle.dumps(personal))
    assert copy.shares(scores, types, request_id=1) == personal.shares(*SAMPLE[0], request_id="1")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((SAMPLE[:5], BUDGET), {}, "5 requests are too few"),
        ((SAMPLE[:40], BUDGET), {"personalize": 1.5}, "from 0 to 1"),
        ((SAMPLE[:40], BUDGET), {"strategy": "mmr"}, "multinomial or even"),
        ((SAMPLE[:40], BUDGET, [10]), {}, "40 requests but 1 slate sizes"),
        (([*SAMPLE[:40], ([1], [])], BUDGET), {}, r"requests\[40\].*1 scores but 0"),
        ((RECORDS[:40], BUDGET), {}, r"requests\[0\], a pair of scores and types"),
    ],
)
def test_wrong_arguments_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        PersonalizedBudget(*arguments, **options)
