"""Run one policy on every request, as `slateblend blend` would, and say what it would show."""

from collections.abc import Iterator

import numpy as np

from blending.budget import Budget
from blending.names import canonical_name
from blending.randomness import RequestRandom
from blending.strategies import TABLES_BY_STRATEGY
from blending.strategies.rules.ruled import Ruled
from blending.strategies.softmax import Softmax
from blending.supply import supply_in
from stream_app.comparison.exposure import Placement
from stream_app.comparison.traffic import PooledRequest, Traffic
from stream_app.policy.document import Policy, digest
from stream_app.policy.scopes import EVERYWHERE, PolicySet
from stream_app.serving.offline import OfflineBlender

# Softmax's propensities cost about candidates * positions² for each request. They are computed
# within both of these limits, which take a second or two. Otherwise, slates are sampled.
_MAX_SOFTMAX_WORK, _MAX_SOFTMAX_REQUESTS = 1_000_000, 200
_SOFTMAX_DRAWS = 16


class Replay:
    """Yields the placement of each of the traffic's requests. Iterate over it once.

    Without `read_ahead`, a personalised policy learns only from earlier requests, as a worker does.
    """

    def __init__(
        self, traffic: Traffic, policy: Policy, seed: str, *, read_ahead: bool = True
    ) -> None:
        self._traffic, self._policy, self._seed = traffic, policy, seed
        self._read_ahead, self._strategy = read_ahead, policy.make_strategy()
        #: False once any placement was estimated from random slates.
        self.is_exact = True
        #: How many requests so far got shares of their own.
        self.personalized = 0

    def __iter__(self) -> Iterator[Placement]:
        requests = self._traffic.requests.values()
        if self._policy.personalizes:
            return self._personalized()
        if isinstance(self._strategy, Softmax) and (
            len(requests) > _MAX_SOFTMAX_REQUESTS
            or sum(len(r.pools.ranked) * r.size**2 for r in requests) > _MAX_SOFTMAX_WORK
        ):
            self.is_exact = False
            random = np.random.default_rng(int(digest(self._seed), 16))
            return (_sample_softmax(self._strategy, request, random) for request in requests)
        return (self._place(request, self._policy.shares) for request in requests)

    def _personalized(self) -> Iterator[Placement]:
        policies = PolicySet({EVERYWHERE: self._policy})
        plan, blender = policies.plan_for(EVERYWHERE, None), OfflineBlender(policies, self._seed)
        if self._read_ahead:
            for _ in blender.read_ahead(iter(self._traffic.opening)):
                pass
        for request in self._traffic.records:
            if request is not None:
                request_id, user_id, ranker_version, size, pools, _ = request
                random = RequestRandom(self._seed, request_id)
                shares, applied, _ = blender.personalizer.shares_for(
                    plan, pools, size, user_id, ranker_version, random
                )
                if self._traffic.requests[request_id] is request:
                    self.personalized += bool(applied.priced_by)
                    yield self._place(request, shares)
            blender.advance()

    def _place(self, request: PooledRequest, shares: Budget | None) -> Placement:
        tables_for = TABLES_BY_STRATEGY.get(self._policy.strategy)
        if tables_for and not isinstance(self._strategy, Ruled):
            _, _, length = supply = supply_in(request.pools.by_type, shares, request.size)
            # Unless unbudgeted types fill the end, the tables say all, and no draw is needed.
            if length == request.size:
                return Placement(request.request_id, tables_for(supply).by_type, [])
        random = RequestRandom(self._seed, request.request_id)
        slate = self._strategy.draw(request.pools, shares, request.size, random)
        self.is_exact &= slate.tables is not None
        return Placement.of(request.request_id, slate)


def _sample_softmax(
    strategy: Softmax, request: PooledRequest, random: np.random.Generator
) -> Placement:
    """Estimate a request's propensity tables from a few slates.

    Sorting by logit plus Gumbel noise has the same distribution as repeated softmax sampling.
    """
    ranked = request.pools.ranked
    scores = [candidate.score for candidate in ranked if candidate.score is not None]
    length = min(request.size, len(ranked))
    # Unscored candidates always come after all the scored ones.
    slates = np.tile(np.arange(length), (_SOFTMAX_DRAWS, 1))
    if scores:
        keys = strategy.logits(scores) + random.gumbel(size=(_SOFTMAX_DRAWS, len(scores)))
        slates[:, : len(scores)] = np.argsort(-keys, axis=1)[:, :length]
    matrix = np.zeros((len(ranked), length))
    np.add.at(matrix, (slates, np.arange(length)), 1 / _SOFTMAX_DRAWS)
    places: dict[str, list[int]] = {}
    for place, candidate in enumerate(ranked[: slates.max(initial=-1) + 1]):
        places.setdefault(canonical_name(candidate.content_type), []).append(place)
    return Placement(request.request_id, {n: matrix[rows] for n, rows in places.items()}, [])
