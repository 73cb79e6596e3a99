"""Solve for the sampling probabilities that bring the served shares closest to the budget."""

import numpy as np
from numpy.typing import NDArray

from blending.control.forecast import Forecast
from blending.portable import Floats

_MAX_ROUNDS = 40
_SETTLED = 5e-4
# The smallest gain that justifies raising a type's probability, as a fraction of its share.
_LEAST_GAIN = 0.01


def solve(forecast: Forecast, budget: Floats, cap: float) -> Floats:
    """Return the sampling probabilities whose forecast shares are closest to the budget.

    Each probability lies between its share divided by `cap` and its share times `cap`. The method
    is iterative proportional fitting: scale each probability by how far its type falls short, and
    repeat. If one type cannot reach its share, the others exceed theirs in equal proportion.

    A type that would gain almost nothing is not raised. Raising it would take room from the others,
    and flood the page when its supply returns.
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
    """Return, for each type, whether favouring it as far as `cap` allows would raise its share."""
    favoured = budget * (1 + (cap**2 - 1) * np.eye(len(budget)))
    shares = np.array([forecast.shares(weights / weights.sum()) for weights in favoured])
    gains: NDArray[np.bool] = shares.diagonal() - forecast.shares(budget) > _LEAST_GAIN * budget
    return gains


def _scaled(weights: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Return the weights scaled by one common factor and clipped, so that they sum to 1."""
    factors = np.sort(np.concatenate([lowest / weights, highest / weights]))
    sums = np.clip(factors[:, None] * weights, lowest, highest).sum(axis=1)
    scaled: Floats = np.clip(np.interp(1, sums, factors) * weights, lowest, highest)
    return scaled
