"""Statistics for A/B tests: an arm's lift over the control, and sample ratio mismatch."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from blending.evaluation.intervals import jackknife_variance, student_975
from blending.portable import Floats

# With fewer engaged groups, the jackknife's confidence intervals would be too narrow.
_LEAST_ENGAGED_GROUPS = 10
_SPLIT_FALSE_ALARM = 0.001


class Sums(NamedTuple):
    """One arm's totals. Each array has one sum for each group of users."""

    engagement: Floats
    slates: Floats

    @property
    def per_slate(self) -> float:
        return float(self.engagement.sum() / self.slates.sum()) if self.slates.any() else 0.0


class Lift(NamedTuple):
    """A relative lift and its confidence interval. 0.1 is 10% more per slate than the control."""

    lift: float | None
    interval: tuple[float, float] | None


def lift_over(control: Sums, arm: Sums) -> Lift:
    """Return the arm's lift over the control, with a 95% confidence interval.

    The interval is not corrected for peeking, and is None if too few groups of users have engaged.
    The lift is None too if the control has no positive engagement or the arm has no slates.
    """
    if control.per_slate <= 0 or not arm.slates.any():
        return Lift(None, None)
    ratio = arm.per_slate / control.per_slate
    variances, degrees = [], []
    for engagement, slates in (control, arm):
        engagement, slates = engagement[slates > 0], slates[slates > 0]
        rest = engagement.sum() - engagement
        if np.count_nonzero(engagement) < _LEAST_ENGAGED_GROUPS or (rest <= 0).any():
            return Lift(ratio - 1, None)
        left_out = np.log(rest / (slates.sum() - slates))
        variances.append(float(jackknife_variance(left_out)))
        # Satterthwaite's approximation gives fewer degrees of freedom to a variance that is
        # dominated by a few heavy users.
        squares = np.square(left_out - left_out.mean())
        degrees.append(min(len(slates) - 1, 2 * squares.sum() ** 2 / (squares @ squares + 1e-300)))
    variance = sum(variances)
    spread = sum(part**2 / max(d, 1) for part, d in zip(variances, degrees, strict=True))
    margin = student_975(variance**2 / spread) * math.sqrt(variance) if variance else 0.0
    return Lift(ratio - 1, (ratio * math.exp(-margin) - 1, ratio * math.exp(min(margin, 50)) - 1))


def has_sample_ratio_mismatch(slates: Mapping[str, Floats], traffic: Mapping[str, float]) -> bool:
    """Return whether any arm's share of the slates differs significantly from its traffic.

    `slates` has each arm's count for each group of users. With too few groups, the result is False.
    """
    everyone = np.sum(list(slates.values()), axis=0)
    occupied = everyone > 0
    if occupied.sum() < 3 * _LEAST_ENGAGED_GROUPS:
        return False
    # The normal quantile is raised by a tenth, because the variance is only an estimate.
    critical = 1.1 * NormalDist().inv_cdf(1 - _SPLIT_FALSE_ALARM / (2 * len(traffic)))
    for arm, weight in traffic.items():
        share = weight / sum(traffic.values())
        surplus = (slates.get(arm, 0 * everyone) - share * everyone)[occupied]
        # The variance is at least what it would be if each slate were assigned independently.
        variance = max(len(surplus) * surplus.var(ddof=1), everyone.sum() * share * (1 - share))
        if abs(surplus.sum()) > critical * math.sqrt(variance) + 1e-6:
            return True
    return False
