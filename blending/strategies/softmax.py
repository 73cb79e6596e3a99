"""Repeated softmax sampling: each position draws a remaining item by exp(score / temperature).

The propensities come from the race in blending/propensity/race.py, with every item in a pool of its
own. Each item has a clock that rings once, at an exponentially distributed time:

    P(item i at position j) = ∫ rate_i · exp(-rate_i·t) · P(j of the others have rung by t) dt
"""

import math

import numpy as np
from msgspec.structs import replace

from blending import portable
from blending.budget import Budget
from blending.pools import C, Pools
from blending.portable import Floats
from blending.propensity.race import time_step
from blending.randomness import RequestRandom
from blending.slate import Slate, certain_slate

# A gap between neighbouring logits is capped at this, so that scores of any size stay finite. No
# draw changes, because odds of e^-40 are below the resolution of the random numbers.
_WIDEST_GAP = 40.0
# The limit on items * positions² * integration times, which is about a fifth of a second of work.
# Above it, propensities are not computed.
_MAX_WORK = 1e8
_MAX_ITEMS = 2000
_RESCALE_BELOW = 1e-100


class Softmax:
    """Samples items without replacement, in proportion to exp(score / temperature)."""

    aims_at_budget = False
    is_random = True

    def __init__(self, temperature: float = 1.0) -> None:
        if not 0 < temperature < math.inf:
            raise ValueError(f"temperature is {temperature}, but must be above 0")
        self._temperature = temperature

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        scores = [candidate.score for candidate in pools.ranked if candidate.score is not None]
        if not scores:
            return certain_slate(pools.ranked[:size])
        logits = self.logits(scores)
        length, drawn_length = min(size, len(pools.ranked)), min(size, len(scores))
        places, steps = _sample(logits, random.uniforms(drawn_length))
        # Unscored items always come after all the scored ones.
        places += range(drawn_length, length)
        steps += [1.0] * (length - drawn_length)

        everything = certain_slate(pools.ranked)
        slate = Slate(
            [pools.ranked[place] for place in places],
            [everything.content_types[place] for place in places],
            [everything.ranks[place] for place in places],
            [None] * length,
            steps,
            math.fsum(map(portable.log, steps)),
            None,
            None,
        )
        marginals = _marginals(logits, drawn_length)
        if marginals is None:
            return slate
        matrix = np.eye(max(len(scores), length), length)
        matrix[: len(scores), :drawn_length] = marginals
        rows: dict[str, list[int]] = {}
        for place, name in enumerate(everything.content_types[: len(matrix)]):
            rows.setdefault(name, []).append(place)
        counts = portable.round_significant(np.array([matrix[r].sum() for r in rows.values()]))
        matrix = portable.round_significant(matrix)
        return replace(
            slate,
            propensities=matrix[places, range(length)].tolist(),
            expected_counts=dict(zip(rows, counts.tolist(), strict=True)),
            tables={name: matrix[its_rows] for name, its_rows in rows.items()},
        )

    def logits(self, best_first: list[float]) -> Floats:
        """Return the logits of scores in descending order, shifted so that the first is 0."""
        finite = np.clip(best_first, -8e307, 8e307)
        with np.errstate(over="ignore"):
            gaps = np.minimum((finite[:-1] - finite[1:]) / self._temperature, _WIDEST_GAP)
        return np.concatenate([[0.0], -np.cumsum(gaps)])


def _sample(logits: Floats, uniforms: list[float]) -> tuple[list[int], list[float]]:
    """Sample one item per uniform number, and return their indices and step probabilities."""
    is_left = np.ones(len(logits), bool)
    weights = portable.exp(logits)
    places, steps = [], []
    for uniform in uniforms:
        if weights[best := int(is_left.argmax())] < _RESCALE_BELOW:
            weights = portable.exp(np.minimum(logits - logits[best], 0)) * is_left
        edges = np.cumsum(weights)
        place = int(np.searchsorted(edges, min(uniform, 1 - 2**-52) * edges[-1], side="right"))
        places.append(place)
        steps.append(float(f"{weights[place] / edges[-1]:.15g}"))
        weights[place], is_left[place] = 0.0, False
    return places, steps


def _marginals(logits: Floats, length: int) -> Floats | None:
    """Return the propensities as [item, position], or None if they would cost too much."""
    # The trapezoid rule in v, for log t = v - exp(-v), with time scaled so that the rates sum to 1.
    log_rates = logits - portable.log(float(portable.exp(logits).sum()))
    step = time_step(length)
    horizon = portable.log(length + 8 * math.sqrt(length) + 28) - log_rates[length - 1]
    first, last = round(-3.6 / step), math.ceil(horizon / step) + 1
    if len(logits) > _MAX_ITEMS or len(logits) * length**2 * (last - first) > _MAX_WORK:
        return None
    marginals = np.zeros((len(logits), length))
    at_once = max(1, 2**20 // marginals.size)
    for start in range(first, last, at_once):
        v = np.arange(start, min(start + at_once, last), dtype=np.float64) * step
        squeeze = portable.exp(-v)
        means = portable.exp(np.minimum(np.add.outer(log_rates, v - squeeze), 6.5))
        silent = portable.exp(-means)
        silent[silent < 1e-150] = 0.0
        # For a small x, the series is more precise than 1 - exp(-x).
        series = means * (1 - means / 2 * (1 - means / 3 * (1 - means / 4)))
        rung = np.where(means < 1e-3, series, 1 - silent)
        before = _counts_before(silent, rung, length)
        after = _counts_before(silent[::-1], rung[::-1], length)[::-1]
        before *= (means * silent * (1 + squeeze) * step)[:, None]
        for count in range(length):
            marginals[:, count:] += (before[:, count, None] * after[:, : length - count]).sum(
                axis=2
            )
    return marginals


def _counts_before(silent: Floats, rung: Floats, length: int) -> Floats:
    """Return P(exactly `count` of the earlier items have rung), as [item, count, time]."""
    counts = np.zeros((len(silent), length, silent.shape[1]))
    counts[0, 0] = 1.0
    for item in range(1, len(silent)):
        np.multiply(counts[item - 1], silent[item - 1], out=counts[item])
        counts[item, 1:] += counts[item - 1, :-1] * rung[item - 1]
    return counts
