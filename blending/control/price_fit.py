"""Fits prices to a sample of requests.

Sharing out each type's positions for the highest total value is a transportation problem, and the
prices are its dual variables. They are found by coordinate descent. Given the others, one type's
price is a quantile, so there is no step size and the scale of the scores does not matter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blending.budget import Budget
from blending.control.forecast import Forecast, counts_by_request
from blending.control.price_sample import Sample, own_shares, values_by_rank, values_by_score
from blending.control.prices import STRENGTH_WITH_EVERY_TYPE, UNITS_PER_GAP, ScoreScale
from blending.control.solver import solve
from blending.portable import Floats

_MAX_SWEEPS = 25
_MAX_CALIBRATIONS = 6
# In shares of the page: a fit stops at the first error, and is not used above the second.
_SETTLED, _USABLE = 0.001, 0.01


class PriceConfig(NamedTuple):
    """The parts of a policy that prices depend on."""

    budget: Budget
    #: What a request is drawn by without personalisation: the budget, or hold's correction.
    base: Budget
    strategy: str
    strength: float
    #: As `hold_cap`: how far a type may be favoured to make up for requests that lack it.
    cap: float


class RankFit(NamedTuple):
    prices: list[float | None]
    #: [request, type]: the shares that each sampled request would be drawn by.
    shares: Floats


def fit_by_rank(
    sample: Sample, config: PriceConfig, start: Sequence[float | None] | None = None
) -> RankFit | None:
    """Return prices on ranks under which the sample is served its due, or None if there are none.

    With full pools, the due is the budget. With short ones, the personal part of the shares makes
    up for the shortage as far as `hold` could, and the rest is what `base` would serve. Own counts
    and served counts then differ, so the target of the first is corrected until the second fit.
    """
    pools, lengths = sample["pool_sizes"].astype(float), sample["length"].astype(float)
    budget, base = (np.array([s for _, s in b.positive]) for b in (config.budget, config.base))
    strength, values = config.strength, values_by_rank(sample)

    def served(probabilities: Floats) -> Floats:
        counts = counts_by_request(pools, lengths, probabilities, config.strategy)
        shares: Floats = counts.sum(axis=0) / counts.sum()
        return shares

    attainable, plain = budget, served(base)
    if (pools < lengths[:, None]).any():
        attainable = served(solve(Forecast(pools, lengths, config.strategy), budget, config.cap))
    due, target = (1 - strength) * plain + strength * attainable, attainable
    prices = np.nan_to_num(np.array(start, float)) if start else np.zeros(len(budget))
    for _ in range(_MAX_CALIBRATIONS):
        prices, own = _descend(values, target, prices)
        drawn_by = _mixed(own, base, strength, pools, lengths)
        error = (due - served(drawn_by)) / strength
        if np.abs(error).max() < 2 * _SETTLED:
            break
        target = np.maximum(own.mean(axis=0) + error, 0)
        target /= target.sum()
    # Where the due is out of reach, any result between it and the plain shares is still a gain.
    result = due - error * strength
    if (np.abs(result - np.clip(result, *np.sort([due, plain], axis=0))) > _USABLE).any():
        return None
    seen = pools.max(axis=0) > 0
    return RankFit([float(p) if s else None for p, s in zip(prices, seen, strict=True)], drawn_by)


def _mixed(own: Floats, base: Floats, strength: float, pools: Floats, lengths: Floats) -> Floats:
    """`usable_strength` and `personal_shares` for many requests at once."""
    too_few = (pools * (own > 0)).sum(axis=1) < np.minimum(lengths, pools.sum(axis=1))
    strengths = np.where(too_few, min(strength, STRENGTH_WITH_EVERY_TYPE), strength)[:, None]
    mixed: Floats = (1 - strengths) * base + strengths * own
    return mixed


class ScoreFit(NamedTuple):
    prices: list[float]
    scale: ScoreScale
    shares: Floats


def fit_by_score(
    sample: Sample, config: PriceConfig, by_rank: Sequence[float | None]
) -> ScoreFit | None:
    """Return prices on scores that give the sample the same totals as the prices on ranks.

    Matching those totals rather than the budget needs fewer requests, since both sets of own
    counts vary together, and leaves `ScoreGuard` no bias to act on.
    """
    if (scale := _scale_of(sample["scores"])) is None:
        return None
    values = values_by_score(sample, scale)
    target = own_shares(values_by_rank(sample), by_rank).mean(axis=0)
    prices, own = _descend(values, target, np.zeros(len(target)))
    if np.abs(own.mean(axis=0) - target).max() > _USABLE:
        return None
    base = np.array([share for _, share in config.base.positive])
    pools, lengths = sample["pool_sizes"].astype(float), sample["length"].astype(float)
    return ScoreFit(prices.tolist(), scale, _mixed(own, base, config.strength, pools, lengths))


def _scale_of(scores: Floats) -> ScoreScale | None:
    """Return a scale based on the median gap between a request's best scores, if there is one."""
    finite = np.where(np.isfinite(scores), scores, np.nan).reshape(len(scores), -1)
    with np.errstate(over="ignore"):
        gaps = np.diff(np.sort(-finite)[:, : 2 * scores.shape[2]])
        if not (gaps > 0).any():
            return None
        unit = float(np.median(gaps[gaps > 0])) / UNITS_PER_GAP
        # Beyond this reach, a float would lose the noise that is added to a value.
        middle, reach = float(np.nanmedian(finite)), 1e9 * unit
        lowest = max(float(np.nanmin(finite)), middle - reach)
        highest = min(float(np.nanmax(finite)), middle + reach)
    is_usable = unit > 0 and np.isfinite([highest - lowest, unit]).all()
    return ScoreScale(lowest, highest, unit) if is_usable else None


def _descend(values: Floats, target: Floats, start: Floats) -> tuple[Floats, Floats]:
    """Return prices whose own shares average to `target` as nearly as possible, and the shares."""
    prices, (requests, types, depth) = start.copy(), values.shape
    picks = np.minimum((values > -np.inf).sum(axis=(1, 2)), depth).sum()
    worst = np.inf
    for sweep in range(_MAX_SWEEPS):
        for kind in range(types):
            others = np.delete(values + prices[:, None], kind, axis=1).reshape(requests, -1)
            # A type's item of rank j is picked if it beats the others' (depth - j)th best.
            with np.errstate(invalid="ignore"):
                needed = np.sort(others)[:, -depth:] - values[:, kind]
            certain = np.count_nonzero(needed == -np.inf)
            if len(contested := needed[np.isfinite(needed)]):
                prices[kind] = _price_for(contested, round(target[kind] * picks) - certain)
        own = own_shares(values, prices)
        before, worst = worst, np.abs(own.mean(axis=0) - target).max()
        if worst < _SETTLED or (sweep > 4 and worst > 0.98 * before):
            break
    return prices, own


def _price_for(needed: Floats, wanted: int) -> float:
    """Return a price that is above exactly `wanted` of these, or as near to that as can be."""
    if wanted <= 0 or wanted >= len(needed):
        return float(needed.min() - 1 if wanted <= 0 else needed.max() + 1)
    return float(np.partition(needed, [wanted - 1, wanted])[wanted - 1 : wanted + 1].mean())
