"""An arm's lift over the control. Each array has one sum for each group of users."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from blending.evaluation.intervals import jackknife_variance, student_975
from blending.portable import Floats

# With fewer, the jackknife has too little to go on, and its intervals would be too narrow.
_LEAST_ENGAGED_GROUPS = 10
_SPLIT_FALSE_ALARM = 0.001


class Sums(NamedTuple):
    engagement: Floats
    slates: Floats

    @property
    def per_slate(self) -> float:
        return float(self.engagement.sum() / self.slates.sum()) if self.slates.any() else 0.0


class Lift(NamedTuple):
    """Relative: 0.1 is 10% more for each slate than the control."""

    lift: float | None
    interval: tuple[float, float] | None


def lift_over(control: Sums, arm: Sums) -> Lift:
    """The interval is for 95%, at one look."""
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
        # Satterthwaite's rule: a variance that a few heavy users make up is itself uncertain.
        squares = np.square(left_out - left_out.mean())
        degrees.append(min(len(slates) - 1, 2 * squares.sum() ** 2 / (squares @ squares + 1e-300)))
    variance = sum(variances)
    spread = sum(part**2 / max(d, 1) for part, d in zip(variances, degrees, strict=True))
    margin = student_975(variance**2 / spread) * math.sqrt(variance) if variance else 0.0
    return Lift(ratio - 1, (ratio * math.exp(-margin) - 1, ratio * math.exp(min(margin, 50)) - 1))


def has_sample_ratio_mismatch(slates: Mapping[str, Floats], traffic: Mapping[str, float]) -> bool:
    """Whether some arm's share of the slates differs from its traffic by more than chance."""
    everyone = np.sum(list(slates.values()), axis=0)
    occupied = everyone > 0
    if occupied.sum() < 3 * _LEAST_ENGAGED_GROUPS:
        return False
    # A tenth more than the normal quantile allows for the estimated variance.
    critical = 1.1 * NormalDist().inv_cdf(1 - _SPLIT_FALSE_ALARM / (2 * len(traffic)))
    for arm, weight in traffic.items():
        share = weight / sum(traffic.values())
        surplus = (slates.get(arm, 0 * everyone) - share * everyone)[occupied]
        # Never less than if each slate had been assigned by itself.
        variance = max(len(surplus) * surplus.var(ddof=1), everyone.sum() * share * (1 - share))
        if abs(surplus.sum()) > critical * math.sqrt(variance) + 1e-6:
            return True
    return False
