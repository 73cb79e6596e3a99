"""Intervals that respect that one user makes many requests.

Users are hashed into a fixed number of groups, which are independent of each other however uneven
the users are. The spread of a statistic when each group is left out in turn (the jackknife) gives
its standard error, and memory does not grow with the number of users.
"""

import hashlib

import numpy as np

from blending.portable import Floats

USER_GROUPS = 128

_NORMAL_975 = 1.959964


def user_group(unit: str) -> int:
    return hashlib.blake2b(unit.encode(), digest_size=1, person=b"group").digest()[0] % USER_GROUPS


def jackknife_variance(left_out: Floats) -> Floats:
    """From the statistic without each group, along the first axis."""
    variance: Floats = (len(left_out) - 1) * left_out.var(axis=0)
    return variance


def student_975(degrees: float) -> float:
    """Student's t quantile for a 95% interval, by its expansion in 1/degrees."""
    z = _NORMAL_975
    terms = [(z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96]
    return float(np.polyval([*terms[::-1], z], 1 / max(degrees, 1)))
