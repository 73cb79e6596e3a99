"""Confidence intervals that allow for correlation between the requests of one user.

Users are hashed into a fixed number of groups, which are independent of each other however uneven
the users are. The spread of a statistic when each group is left out in turn (the jackknife) gives
its standard error, and memory does not grow with the number of users.
"""

import hashlib
import math
from functools import lru_cache

import numpy as np

from blending.portable import Floats

USER_GROUPS = 128


def user_group(unit: str) -> int:
    """Return the jackknife group that a user, or a request without a user, is hashed into."""
    return hashlib.blake2b(unit.encode(), digest_size=1, person=b"group").digest()[0] % USER_GROUPS


def jackknife_variance(left_out: Floats) -> Floats:
    """Return a statistic's variance, given its leave-one-group-out values along the first axis."""
    variance: Floats = (len(left_out) - 1) * left_out.var(axis=0)
    return variance


@lru_cache(maxsize=256)
def student_975(degrees: float) -> float:
    """Return the 97.5% quantile of Student's t, for any degrees of freedom from 1 up.

    SciPy has this function, but would be the package's largest dependency for one number. With
    t = √degrees · tan θ, the density of θ is proportional to cos θ to the power of degrees - 1.
    """
    degrees = max(degrees, 1)
    edges = np.linspace(0, min(math.pi / 2, 12 / math.sqrt(degrees)), 2001)
    mass = np.cumsum(np.cos((edges[:-1] + edges[1:]) / 2) ** (degrees - 1))
    return math.sqrt(degrees) * math.tan(np.interp(0.95 * mass[-1], mass, edges[1:]))
