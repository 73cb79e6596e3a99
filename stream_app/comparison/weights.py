"""Tune the strategy `weighted`, so that its shares over a set of requests meet a budget.

This is coordinate descent. Given the other types' weights, each of a type's candidates has a rival
that it must beat to be shown. The type's count then grows with its weight, which bisection finds.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from blending.budget import Budget
from blending.names import canonical_name
from blending.portable import Floats
from stream_app.comparison.traffic import PooledRequest

# Evenly spaced requests are used, with at most this many scores * types, which bounds the time.
_MAX_WORK, _LEAST_REQUESTS = 1_500_000, 50
_MAX_SWEEPS, _BISECTIONS = 20, 26
_MAX_LOG_WEIGHT = 20.0
# In shares of the page.
_SETTLED = 0.0005
# Scores are clipped so that no weight overflows them. A missing score is below all that are
# clipped, and only a missing candidate is -inf.
_LARGEST, _UNSCORED = 1e250, -1e280


def tune_weights(requests: Sequence[PooledRequest], budget: Budget) -> dict[str, float]:
    """Return a weight for each budgeted type that the requests have.

    Some budgets are out of reach, since no weight lifts a negative score above a positive one. The
    closest weights that were found are then returned.
    """
    seen = {name for request in requests for name in request.pools.by_type}
    names = [name for name, _ in budget.positive if name in seen]
    depth = max(min(request.size, len(request.pools.ranked)) for request in requests)
    count = max(_MAX_WORK // (depth * (len(names) + 1) ** 2), _LEAST_REQUESTS)
    sample = requests[:: math.ceil(len(requests) / count)]
    scores = _top_scores(sample, names, depth)
    lengths = np.array([min(request.size, len(request.pools.ranked)) for request in sample])
    supply = (scores[:, :-1] > -np.inf).sum(axis=(0, 2))
    targets = _targets(np.array([budget[name] for name in names]), supply, int(lengths.sum()))

    # The unbudgeted types are tuned as one more type, which is due only what the others leave.
    targets = np.append(targets, lengths.sum() - targets.sum())
    logs, weighted = np.zeros(len(names) + 1), scores.copy()
    best_error, best_logs = math.inf, logs.copy()
    for _ in range(_MAX_SWEEPS):
        counts = [(weighted[:, k] > _rivals(weighted, k, lengths)).sum() for k in range(len(logs))]
        if (error := np.abs(counts - targets).max() / lengths.sum()) < best_error:
            best_error, best_logs = error, logs.copy()
        if error < _SETTLED:
            break
        for kind, target in enumerate(targets):
            logs[kind] = _log_weight_for(scores[:, kind], _rivals(weighted, kind, lengths), target)
            weighted[:, kind] = _weighted(scores[:, kind], logs[kind])
    # A policy gives unbudgeted types the weight 1, so the others are scaled to match.
    best_logs -= best_logs[-1]
    return {n: float(f"{math.exp(log):.6g}") for n, log in zip(names, best_logs, strict=False)}


def _top_scores(requests: Sequence[PooledRequest], names: list[str], depth: int) -> Floats:
    """Return the scores that can be shown as [request, type, rank]. Unbudgeted types come last."""
    scores = np.full((len(requests), len(names) + 1, depth), -np.inf)
    for row, request in zip(scores, requests, strict=True):
        by_type, others = request.pools.by_type, []
        if by_type.keys() - names:
            others = [
                c for c in request.pools.ranked if canonical_name(c.content_type) not in names
            ]
        for ranks, pool in zip(row, [*(by_type.get(n, []) for n in names), others], strict=True):
            top = [
                _UNSCORED if c.score is None else max(min(c.score, _LARGEST), -_LARGEST)
                for c in pool[: request.size]
            ]
            ranks[: len(top)] = top
    return scores


def _targets(shares: Floats, supply: NDArray[np.intp], positions: int) -> Floats:
    """Divide the positions by the shares. What a type cannot supply goes to the others."""
    targets = np.zeros(len(shares))
    order = np.argsort(supply / shares)
    for done, kind in enumerate(order):
        due = (positions - targets.sum()) * shares[kind] / shares[order[done:]].sum()
        targets[kind] = min(due, supply[kind])
    return targets


def _rivals(weighted: Floats, kind: int, lengths: NDArray[np.intp]) -> Floats:
    """Return the score that each candidate of one type must beat to be shown, as [request, rank].

    The candidate of rank j is on a slate of n positions if it beats the others' (n - j)th best.
    """
    others = np.sort(np.delete(weighted, kind, axis=1).reshape(len(weighted), -1))
    places = np.maximum(lengths[:, None] - np.arange(weighted.shape[2]), 1)
    return np.take_along_axis(others, -places, axis=1)


def _log_weight_for(scores: Floats, rivals: Floats, target: float) -> float:
    """Return the log of the weight closest to 1 that brings the count nearest to `target`."""

    def count_at(log_weight: float) -> int:
        return int(np.count_nonzero(_weighted(scores, log_weight) > rivals))

    wanted = min(max(round(target), count_at(-_MAX_LOG_WEIGHT)), count_at(_MAX_LOG_WEIGHT))
    if not (missing := wanted - count_at(0.0)):
        return 0.0
    near, far = 0.0, math.copysign(_MAX_LOG_WEIGHT, missing)
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        near, far = (middle, far) if (wanted - count_at(middle)) * missing > 0 else (near, middle)
    return min(far, near, key=lambda log_weight: abs(count_at(log_weight) - wanted))


def _weighted(scores: Floats, log_weight: float) -> Floats:
    """Apply a weight as `Weighted` does. Missing scores stay where they are."""
    weight = math.exp(log_weight)
    return np.where(scores >= 0, scores * weight, scores / np.where(scores > _UNSCORED, weight, 1))
