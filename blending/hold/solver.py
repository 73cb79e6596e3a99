"""The probabilities under which the served shares come nearest to the budget."""

import numpy as np

from blending.hold.forecast import Forecast
from blending.portable import Floats

_MAX_ROUNDS = 40
_SETTLED = 5e-4


def solve(forecast: Forecast, budget: Floats, cap: float) -> Floats:
    """Each lies between its share over `cap` and its share times `cap`.

    Proportional fitting: scale each by how far its type falls short, and repeat. Where a type is
    out of reach, the others end up over their shares in equal proportion. A type that no request
    brings keeps its share, since raising it would gain nothing and flood the page on its return.
    """
    room = np.where(forecast.supplied, cap, 1.0)
    probabilities = budget
    for _ in range(_MAX_ROUNDS):
        served = np.maximum(forecast.shares(probabilities), budget * 1e-6)
        wanted = probabilities * budget / served
        before, probabilities = probabilities, _scaled(wanted, budget / room, budget * room)
        if np.abs(probabilities / before - 1).max() < _SETTLED:
            break
    return probabilities


def _scaled(weights: Floats, lowest: Floats, highest: Floats) -> Floats:
    """By the one factor that makes them sum to 1 once they are clipped."""
    factors = np.sort(np.concatenate([lowest / weights, highest / weights]))
    sums = np.clip(factors[:, None] * weights, lowest, highest).sum(axis=1)
    scaled: Floats = np.clip(np.interp(1, sums, factors) * weights, lowest, highest)
    return scaled
