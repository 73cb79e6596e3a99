"""Choose the options of the strategies that do not take a budget, so that they come close to it."""

import math
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from blending.budget import Budget
from blending.randomness import RequestRandom
from blending.slate import Strategy
from blending.strategies.mmr import Mmr
from blending.strategies.score import Score
from stream_app.comparison.traffic import PooledRequest
from stream_app.comparison.weights import tune_weights

# `mmr` is tuned on evenly spaced requests: at most this many, and this many positions * types.
_MMR_REQUESTS, _MMR_WORK = 500, 30_000
_LEAST_REQUESTS = 20


def baseline_options(
    requests: Sequence[PooledRequest], budget: Budget
) -> dict[str, dict[str, Any]]:
    """Return each baseline strategy's policy fields. At least one request must have candidates."""
    requests = [request for request in requests if request.pools.ranked]
    return {
        "mmr": {"lambda": tune_lambda(requests, budget)},
        "weighted": {"weights": tune_weights(requests, budget)},
        "at_least": {"protect": under_served(requests, budget)},
        "pinned": {"pins": template(budget, max(request.size for request in requests))},
        "softmax": {"temperature": temperature(requests)},
    }


def tune_lambda(requests: Sequence[PooledRequest], budget: Budget) -> float:
    """Return the lambda at which `mmr` has the smallest largest gap from the budget.

    Its penalty is in units of score, so the search runs over multiples of the scores' range:
    first in coarse steps, and then in finer ones around the best.
    """
    work = sum(r.size * min(len(r.pools.by_type), r.size) for r in requests) / len(requests)
    count = max(min(_MMR_REQUESTS, int(_MMR_WORK / work)), _LEAST_REQUESTS)
    sample = requests[:: math.ceil(len(requests) / count)]
    ranges = [scores[0] - scores[-1] for r in sample if (scores := _finite_scores(r))]
    unit, gaps = _typical(ranges), dict[float, float]()

    def lambda_at(exponent: float) -> float:
        penalty = min(max(unit * 2**exponent, 1e-17), 1e300)
        # Near 1, it is the distance from 1 that needs its digits.
        digits = 3 - min(math.floor(math.log10(penalty)), 0)
        return (
            round(1 / (1 + penalty), digits) if penalty < 1 else float(f"{1 / (1 + penalty):.3g}")
        )

    def gap_at(exponent: float) -> float:
        if exponent not in gaps:
            shares = _shares_under(Mmr(lambda_at(exponent)), sample, budget)
            gaps[exponent] = max(abs(shares.get(n, 0) - share) for n, share in budget.items())
        return gaps[exponent]

    best: float = min(range(-8, 9, 2), key=gap_at)
    for step in (1, 0.5, 0.25):
        best = min((best, best - step, best + step), key=gap_at)
    return lambda_at(best)


def under_served(requests: Sequence[PooledRequest], budget: Budget) -> list[str]:
    """Return the types that get less than their share from the score sort, or all if none does.

    A type that no request has is left out, since protecting it would blend every slate.
    """
    shares = _shares_under(Score(), requests, budget)
    seen = {name for request in requests for name in request.pools.by_type}
    names = [name for name, _ in budget.positive if name in seen]
    return [name for name in names if shares.get(name, 0) < budget[name] - 1e-9] or names


def template(budget: Budget, size: int) -> dict[str, dict[str, str]]:
    """Return pins for every position, such that each prefix of the slate is close to the budget.

    This is the Sainte-Laguë method. At 70% music and 30% podcasts, the podcasts are at positions
    1, 5 and 8 of ten.
    """
    counts, pins = {name: 0 for name, _ in budget.positive}, {}
    for position in range(size):
        name = max(counts, key=lambda name: round(budget[name] / (2 * counts[name] + 1), 14))
        counts[name] += 1
        pins[str(position)] = {"content_type": name}
    return pins


def temperature(requests: Sequence[PooledRequest]) -> float:
    """Return a softmax temperature that suits the scores' scale.

    It is a quarter of the typical distance between a request's best and tenth best score. No
    temperature aims at a budget, so this only shows what mild randomisation does.
    """
    best = [_finite_scores(request)[:10] for request in requests]
    return float(f"{_typical([(scores[0] - scores[-1]) / 4 for scores in best if scores]):.2g}")


def _shares_under(
    strategy: Strategy, requests: Sequence[PooledRequest], budget: Budget
) -> Mapping[str, float]:
    """Return each type's share under a deterministic strategy."""
    counts, unused = Counter[str](), RequestRandom(0, "")
    for request in requests:
        counts.update(strategy.draw(request.pools, budget, request.size, unused).content_types)
    positions = counts.total()
    return {name: count / positions for name, count in counts.items()}


def _finite_scores(request: PooledRequest) -> list[float]:
    return [s for c in request.pools.ranked if (s := c.score) is not None and math.isfinite(s)]


def _typical(distances: list[float]) -> float:
    """Return the median of the distances that are positive and finite, or 1 if there are none."""
    return statistics.median_low([d for d in distances if 0 < d < math.inf] or [1.0])
