"""The probabilities under which the served shares come nearest to the budget."""

import numpy as np
from numpy.typing import NDArray

from blending.control.forecast import Forecast
from blending.portable import Floats

_MAX_ROUNDS = 40
_SETTLED = 5e-4
# As a part of the type's share.
_LEAST_GAIN = 0.01


def solve(forecast: Forecast, budget: Floats, cap: float) -> Floats:
    """Each lies between its share over `cap` and its share times `cap`.

    Proportional fitting: scale each by how far its type falls short, and repeat. Where a type is
    out of reach, the others end up over their shares in equal proportion. A type that would gain
    next to nothing is not raised: that would take room from the others, and flood the page when its
    supply returns.
    """
    highest = np.where(_could_gain(forecast, budget, cap), budget * cap, budget)
    probabilities = budget
    for _ in range(_MAX_ROUNDS):
        served = np.maximum(forecast.shares(probabilities), budget * 1e-6)
        wanted = probabilities * budget / served
        before, probabilities = probabilities, _scaled(wanted, budget / cap, highest)
        if np.abs(probabilities / before - 1).max() < _SETTLED:
            break
    return probabilities


def _could_gain(forecast: Forecast, budget: Floats, cap: float) -> NDArray[np.bool]:
    favoured = budget * (1 + (cap**2 - 1) * np.eye(len(budget)))
    shares = np.array([forecast.shares(weights / weights.sum()) for weights in favoured])
    gains: NDArray[np.bool] = shares.diagonal() - forecast.shares(budget) > _LEAST_GAIN * budget
    return gains


def _scaled(weights: Floats, lowest: Floats, highest: Floats) -> Floats:
    """By the one factor that makes them sum to 1 once they are clipped."""
    factors = np.sort(np.concatenate([lowest / weights, highest / weights]))
    sums = np.clip(factors[:, None] * weights, lowest, highest).sum(axis=1)
    scaled: Floats = np.clip(np.interp(1, sums, factors) * weights, lowest, highest)
    return scaled
