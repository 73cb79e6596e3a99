from collections import Counter

import pytest

from blending.budget import Budget
from blending.strategies import strategy_named
from stream_app.comparison.baselines import temperature, template, tune_lambda, under_served
from stream_app.comparison.weights import tune_weights
from tests.stream_app.comparison.samples import scored, traffic_of
from tests.tastes import BUDGET, taste_request


def requests_of(budget=BUDGET, **options):
    records = [taste_request(number, **options) for number in range(150)]
    return list(traffic_of(records, budget, 10).requests.values())


def shares_under(requests, strategy, **options):
    draw = strategy_named(strategy, **options).draw
    types = Counter(n for r in requests for n in draw(r.pools, None, r.size, None).content_types)
    return {name: count / types.total() for name, count in types.items()}


@pytest.mark.parametrize(
    "score",
    [
        lambda value, _: value,
        lambda value, _: value - 50,
        lambda value, name: value * (1e5 if name == "video" else 1),
        lambda value, _: None if value < 0.002 else value,
    ],
    ids=["plain", "negative", "scales differ", "some unscored"],
)
def test_tuned_weights_meet_the_budget(score):
    requests = requests_of(score=score)
    weights = tune_weights(requests, Budget(BUDGET))
    assert shares_under(requests, "weighted", weights=weights) == pytest.approx(BUDGET, abs=0.01)


def test_weights_divide_what_a_short_type_cannot_take_and_push_out_unbudgeted_types():
    budget = Budget({"music": 2, "podcast": 5, "absent": 3})
    requests = requests_of(dict(budget), pools={"music": 10, "podcast": 1, "video": 10})
    shares = shares_under(requests, "weighted", weights=tune_weights(requests, budget))
    assert (shares["music"], shares["podcast"]) == pytest.approx((0.9, 0.1), abs=0.002)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_lambda_meets_a_budget_that_mmr_can_reach_at_any_scale(scale):
    budget = {"music": 0.65, "podcast": 0.35}
    pools = dict.fromkeys(budget, 10)
    requests = requests_of(budget, pools=pools, score=lambda value, _: value * scale)
    shares = shares_under(requests, "mmr", lambda_=tune_lambda(requests, Budget(budget)))
    assert shares == pytest.approx(budget, abs=0.02)


def test_the_template_spreads_each_type_over_the_slate():
    pins = template(Budget("m=70,p=30"), 10)
    assert "".join(pins[str(position)]["content_type"] for position in range(10)) == "mpmmmpmmpm"


def test_at_least_protects_what_the_sort_leaves_short_and_requests_have():
    requests = list(traffic_of([scored(a=[4, 3], b=[2, 1])]).requests.values())
    assert under_served(requests, Budget("a=1,b=1,absent=1")) == ["b"]


def test_the_temperature_follows_the_scores_scale():
    requests = list(traffic_of([scored(a=[900, 300], b=[100, None])]).requests.values())
    assert temperature(requests) == 200
