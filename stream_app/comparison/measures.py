"""Turn a policy's exposure into shares, gaps from the budget, score kept and hits."""

import math
from dataclasses import dataclass

import numpy as np

from blending.portable import Floats
from stream_app.comparison.exposure import CandidateIndex, Exposure
from stream_app.comparison.outcomes import Outcomes
from stream_app.comparison.traffic import PooledRequest, Traffic

# With fewer users, the normal approximation would make the confidence interval too narrow.
_LEAST_USERS = 30


@dataclass(frozen=True)
class Shares:
    """How some positions are divided among the content types."""

    #: The types with a share in the budget, largest budget first.
    by_type: dict[str, float]
    #: All the types that the budget does not name, together.
    unbudgeted: float
    #: The largest difference between any of these and its budget.
    gap: float


@dataclass(frozen=True)
class Measures:
    """What one policy serves, in expectation."""

    shares: Shares
    first_position: Shares
    #: As `_relative_scores` defines it. None if no request has two different scores.
    score_kept: float | None
    #: Each request's hits, or None without outcomes.
    hits_by_request: Floats | None

    @property
    def hits(self) -> float | None:
        """Return the mean number of chosen candidates on a slate."""
        return None if self.hits_by_request is None else float(self.hits_by_request.mean())


@dataclass(frozen=True)
class Gain:
    """The relative difference in hits between two policies, and its 95% confidence interval."""

    estimate: float
    interval: tuple[float, float] | None


class Scorer:
    """Measures exposures of one traffic. The requests before number `start` are left out."""

    def __init__(self, traffic: Traffic, outcomes: Outcomes | None, start: int = 0) -> None:
        self.index = index = CandidateIndex(traffic)
        self._start, self._requests = start, list(traffic.requests.values())
        self._measured = slice(int(np.searchsorted(index.request_of, start)), None)
        self._budget = np.array([*(traffic.policy.shares[name] for name in index.types), 0.0])
        relative = [_relative_scores(request) for request in self._requests]
        self._scores = np.concatenate(relative)
        self._with_scores = sum(bool(scores.any()) for scores in relative[start:])
        self._is_chosen = None
        if outcomes is not None:
            self._is_chosen = np.zeros(index.count)
            for request_id, places in outcomes.chosen.items():
                self._is_chosen[[index.starts[request_id][n] + rank for n, rank in places]] = 1.0

    def measure(self, exposure: Exposure) -> Measures:
        score = float((exposure.shown * self._scores)[self._measured].sum())
        hits = None
        if self._is_chosen is not None:
            weights = exposure.shown * self._is_chosen
            hits = np.bincount(self.index.request_of, weights, len(self._requests)).astype(float)
        return Measures(
            self._shares(exposure.shown),
            self._shares(exposure.first),
            score / self._with_scores if self._with_scores else None,
            None if hits is None else hits[self._start :],
        )

    def gain(self, measures: Measures, baseline: Measures) -> Gain | None:
        """Return the gain in hits over the baseline, or None if that has no hits.

        The interval is the delta method's for a ratio of sums. It pairs the two policies on each
        request, and takes users as the sample, since one user's requests are not independent.
        """
        ours, theirs = measures.hits_by_request, baseline.hits_by_request
        if ours is None or theirs is None or not theirs.any():
            return None
        ratio = float(ours.sum() / theirs.sum())
        numbers: dict[str | int, int] = {}
        users = [
            numbers.setdefault(request.user_id or number, len(numbers))
            for number, request in enumerate(self._requests[self._start :])
        ]
        if np.count_nonzero(np.bincount(users, theirs)) < _LEAST_USERS:
            return Gain(ratio - 1, None)
        residuals = np.bincount(users, ours - ratio * theirs)
        margin = 1.96 * math.sqrt(len(residuals) * residuals.var(ddof=1)) / float(theirs.sum())
        return Gain(ratio - 1, (ratio - 1 - margin, ratio - 1 + margin))

    def _shares(self, exposure: Floats) -> Shares:
        types, measured = self.index.type_of, self._measured
        totals = np.bincount(types[measured], exposure[measured], len(self._budget))
        shares = totals / totals.sum()
        *budgeted, unbudgeted = shares.tolist()
        gap = float(np.abs(shares - self._budget).max())
        return Shares(dict(zip(self.index.types, budgeted, strict=True)), unbudgeted, gap)


def _relative_scores(request: PooledRequest) -> Floats:
    """Return the candidates' scores, shifted and scaled so that they mean the same in any request.

    The lowest becomes 0, and the best slate sums to 1. So the scores 5, 3, 2 and 1 with two
    positions become 4/6, 2/6, 1/6 and 0. Infinite and missing scores count as the highest or lowest
    finite one. If no two scores differ, all become 0.
    """
    written = [c.score for pool in request.pools.by_type.values() for c in pool]
    scores = np.array([-math.inf if score is None else score for score in written])
    finite = scores[np.isfinite(scores)]
    # Halves cannot overflow when they are subtracted.
    if not len(finite) or not (spread := finite.max() / 2 - finite.min() / 2):
        return np.zeros(len(scores))
    scaled: Floats = np.clip(scores / 2 - finite.min() / 2, 0, spread) / spread
    return scaled / float(np.sort(scaled)[-request.size :].sum())
