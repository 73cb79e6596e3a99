"""Since when a stream's supply has been as it is now.

Requests come in runs: a user's session, or one partition's fetch. So how far a mean can stray by
chance is measured on blocks of requests, not worked out as if they were independent.
"""

import numpy as np

from blending.portable import Floats

LEAST_REQUESTS = 50

_DEVIATIONS = 5.0
_LEAST_CHANGE = 0.01
_BLOCKS = (1, 4, 16, 64, 256)
_LEAST_BLOCKS = 6
# A long calm must not hide how much the latest requests vary.
_SPANS = (100, 400, 1600, 10**9)


def long_run_variance(values: Floats) -> Floats:
    """For each column, n times the variance of a mean over n rows: the largest of some estimates.

    Each comes from the steps between neighbouring blocks, less the two largest, so that one real
    change does not pass for noise.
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
    """The row from which on no column plainly changes."""
    start = 0
    while cut := _strongest_change(values[start:], variance):
        start += cut
    return start


def _strongest_change(values: Floats, variance: Floats) -> int:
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
