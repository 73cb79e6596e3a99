"""Sampled requests as arrays, and their own counts under any prices."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blending.control.heavy_users import SENDER, sender_of
from blending.control.prices import ScoreScale, TopScores, rank_values
from blending.portable import Floats

#: A structured array of `sample_type`, with a row for each request.
Sample = NDArray[np.void]


class SampledRequest(NamedTuple):
    user_id: str | None
    #: The number of positions that its slate filled.
    length: int
    pool_sizes: Sequence[int]
    tops: TopScores


def sample_type(types: int, depth: int) -> np.dtype[np.void]:
    """Return the row of a sample. Workers send these bytes through Redis, so it is a format."""
    return np.dtype(
        [
            ("sender", SENDER),
            ("length", "u1"),
            # Up to the length.
            ("pool_sizes", "u1", (types,)),
            # NaN past the end of a pool.
            ("scores", "<f8", (types, depth)),
        ]
    )


def pack_sample(requests: Sequence[SampledRequest], depth: int) -> Sample:
    """Pack requests of one size class. There must be at least one."""
    sample = np.zeros(len(requests), sample_type(len(requests[0].tops), depth))
    padding = [math.nan] * depth
    sample["sender"] = [sender_of(request.user_id, request.tops) for request in requests]
    sample["length"] = [request.length for request in requests]
    pool_sizes = [request.pool_sizes for request in requests]
    sample["pool_sizes"] = np.minimum(pool_sizes, sample["length"][:, None])
    sample["scores"] = [[top + padding[len(top) :] for top in r.tops] for r in requests]
    return sample


def values_by_rank(sample: Sample) -> Floats:
    """Return each candidate's value before prices, as [request, type, rank], from its rank."""
    scores = sample["scores"]
    flat = -scores.reshape(len(scores), -1)
    order = np.argsort(flat, axis=1)
    in_order = np.take_along_axis(flat, order, axis=1)
    # Tied scores share the rank of the first of them.
    places = np.tile(np.arange(flat.shape[1]), (len(flat), 1))
    places[:, 1:][in_order[:, 1:] == in_order[:, :-1]] = 0
    ranks = np.empty_like(places)
    np.put_along_axis(ranks, order, np.maximum.accumulate(places, axis=1), axis=1)
    values = np.array(rank_values(scores.shape[2], flat.shape[1]))[ranks]
    return _with_noise(values.reshape(scores.shape), scores)


def values_by_score(sample: Sample, scale: ScoreScale) -> Floats:
    """Return each candidate's value before prices, as [request, type, rank], from its score."""
    scores = sample["scores"]
    clipped = np.clip(scores, scale.lowest, scale.highest)
    return _with_noise((clipped - scale.lowest) / scale.unit, scores)


def _with_noise(values: Floats, scores: Floats) -> Floats:
    """Add what `own_counts` adds to a value besides the price, and mark absent candidates -inf."""
    noise = np.random.default_rng(0).random((*scores.shape[:2], 1))
    return np.where(np.isnan(scores), -np.inf, values + noise - np.arange(scores.shape[2]))


def own_shares(values: Floats, prices: Sequence[float | None] | Floats) -> Floats:
    """Return each request's own counts as shares, as [request, type]."""
    depth = values.shape[2]
    priced = values + np.nan_to_num(np.array(prices, float))[:, None]
    cutoffs = np.partition(priced.reshape(len(priced), -1), -depth)[:, -depth]
    counts: NDArray[Any] = ((priced >= cutoffs[:, None, None]) & (priced > -np.inf)).sum(axis=2)
    shares: Floats = counts / counts.sum(axis=1, keepdims=True)
    return shares
