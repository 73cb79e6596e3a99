"""Change-point detection: find the request at which a stream's supply last changed.

Requests come in correlated runs, such as a user's session or one partition's fetch. The variance of
a mean is therefore measured on blocks of requests, instead of assuming independence.
"""

import numpy as np

from blending.portable import Floats

LEAST_REQUESTS = 50

_DEVIATIONS = 5.0
_LEAST_CHANGE = 0.01
_BLOCKS = (1, 4, 16, 64, 256)
_LEAST_BLOCKS = 6
# Shorter spans are measured too, so that a long stable period cannot hide recent variation.
_SPANS = (100, 400, 1600, 10**9)


def long_run_variance(values: Floats) -> Floats:
    """Return each column's long-run variance: n times the variance of a mean over n rows.

    The result is the largest of several estimates. Each uses the differences between neighbouring
    blocks, without the two largest, so that one real change is not mistaken for noise.
    """
    estimates = [np.zeros(values.shape[1])]
    for span in _SPANS:
        for block in _BLOCKS:
            if (blocks := min(span, len(values)) // block) >= _LEAST_BLOCKS:
                means = values[-blocks * block :].reshape(blocks, block, -1).mean(axis=1)
                steps = np.sort(np.diff(means, axis=0) ** 2, axis=0)[:-2]
                estimates.append(block * steps.mean(axis=0) / 2)
    variance: Floats = np.max(estimates, axis=0)
    return variance


def latest_change(values: Floats, variance: Floats) -> int:
    """Return the index of the row at the latest significant change in any column, or 0."""
    start = 0
    while cut := _strongest_change(values[start:], variance):
        start += cut
    return start


def _strongest_change(values: Floats, variance: Floats) -> int:
    """Return the row that best splits the values into two different means, or 0 if none does."""
    count = len(values)
    cuts = np.arange(LEAST_REQUESTS // 2, count - LEAST_REQUESTS + 1)[:, None]
    if not len(cuts):
        return 0
    earlier = (values - values.mean(axis=0)).cumsum(axis=0)[cuts[:, 0] - 1]
    gaps = np.abs(earlier) * count / (cuts * (count - cuts))
    strengths = gaps * np.abs(earlier)
    # With no variance at all, a single odd request would look decisive.
    floor = np.maximum(variance, gaps * (1 - gaps) / 2)
    plain = (strengths > _DEVIATIONS**2 * floor) & (gaps > _LEAST_CHANGE)
    return int(cuts[(strengths * plain.any(axis=0)).max(axis=1).argmax(), 0]) if plain.any() else 0
