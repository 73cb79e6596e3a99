"""Learns prices from a stream of sampled requests, and notices when they have gone stale."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blending.control.change_points import LEAST_REQUESTS, latest_change, long_run_variance
from blending.control.heavy_users import SENDER, HeavyUsers
from blending.control.price_fit import PriceConfig, fit_by_rank, fit_by_score
from blending.control.price_sample import Sample, own_shares, values_by_rank, values_by_score
from blending.control.prices import Prices, ScorePrices
from blending.portable import Floats

WINDOW_REQUESTS = 4000
#: Prices that rest on this many requests keep the budget to about a point.
REQUESTS_TO_LEARN = 300

# Fewer requests are kept of many types and long slates, which bounds the time of a fit.
_MAX_WINDOW_SCORES = 400_000
_REFIT_AFTER = 0.2
# Heavy users are looked for among this many of the latest requests.
_HEAVY_SPANS = (300, 1000, WINDOW_REQUESTS)
# So many changes within so many requests are the stream's normal state, to be averaged over.
_FREQUENT_CHANGES, _FREQUENT_WITHIN = 4, 3000


class Spread(NamedTuple):
    """How one type's share varies between requests."""

    deviation: float
    #: The 10th and the 90th percentile.
    low: float
    high: float


class Learnt(NamedTuple):
    prices: Prices
    #: How many requests the prices rest on.
    requests: int
    spread: dict[str, Spread]


class PriceLearner:
    """Keeps the latest requests of one stream, and in `learnt` the prices that suit them.

    `learnt` is None while too little is known, which includes the first requests after a change
    in the scores or the supply. It looks only at requests, never at what was served, so it has no
    feedback loop.
    """

    def __init__(self, row_type: np.dtype[np.void]) -> None:
        self.learnt: Learnt | None = None
        self._window = np.zeros(0, row_type)
        # How many of the window's latest requests have today's scale of scores.
        self._on_scale = 0
        self._recent_senders, self._heavy_users = np.zeros(0, SENDER), HeavyUsers()
        # These count in requests since the start.
        self._observed = self._averaging_until = 0
        self._changes_at: deque[int] = deque(maxlen=_FREQUENT_CHANGES)
        self._config: PriceConfig | None = None
        self._unchecked = self._unfitted = 0

    @property
    def requests(self) -> int:
        """How many requests it has to learn from."""
        return len(self._window)

    def observe(self, sample: Sample, window_requests: int = WINDOW_REQUESTS) -> None:
        """Add the newest requests. Heavy users' requests are left out, the earlier ones too."""
        senders = np.concatenate([self._recent_senders, sample["sender"]])[-WINDOW_REQUESTS:].copy()
        self._heavy_users = self._heavy_users.updated(*(senders[-n:] for n in _HEAVY_SPANS))
        self._recent_senders = senders
        window = np.concatenate([self._window, sample])
        ordinary = self._heavy_users.others_in(window["sender"])
        added = int(ordinary[len(self._window) :].sum())
        most = min(
            window_requests, _MAX_WINDOW_SCORES // int(np.prod(window.dtype["scores"].shape))
        )
        on_scale = int(ordinary[len(self._window) - self._on_scale :].sum())
        self._window = window[ordinary][-most:].copy()
        self._on_scale = min(on_scale, len(self._window))
        self._observed += added
        self._unchecked += added
        self._unfitted += added

    def update(
        self, config: PriceConfig, *, least_requests: int = REQUESTS_TO_LEARN, refit: bool = True
    ) -> None:
        """Bring `learnt` up to date. Without `refit`, prices that still hold are not refined."""
        has_changed = config != self._config
        if self.learnt and self._unchecked >= LEAST_REQUESTS:
            has_changed |= self._drop_stale_requests(self.learnt.prices)
        if self.requests < least_requests:
            self.learnt = self._config = None
            return
        # After a change of scale, the prices on scores follow as soon as they can.
        fitted_on = self._on_scale if self._on_scale >= least_requests else self.requests
        if has_changed or (refit and self._unfitted >= _REFIT_AFTER * fitted_on):
            is_first = self.learnt is None
            self._fit(config, least_requests)
            if is_first and self.learnt and self._drop_stale_requests(self.learnt.prices):
                self._config = None
                self.update(config, least_requests=least_requests)
        if self.learnt and not self.learnt.prices.heavy_users.includes(self._heavy_users):
            prices = replace(self.learnt.prices, heavy_users=self._heavy_users)
            self.learnt = self.learnt._replace(prices=prices)

    def _fit(self, config: PriceConfig, least_requests: int) -> None:
        start = self.learnt.prices.by_rank if self.learnt else None
        self._config, self._unfitted = config, 0
        on_scale = self._on_scale if self._on_scale >= least_requests else 0
        self.learnt = _learn(self._window, on_scale, self._heavy_users, config, start)

    def _drop_stale_requests(self, prices: Prices) -> bool:
        """Forget the requests before a change in ranks or supply. Return whether there was any.

        A change that shows only in the scores' scale keeps the requests for the prices on ranks.
        """
        self._unchecked, window = 0, self._window
        if len(window) < 2 * LEAST_REQUESTS or self._observed < self._averaging_until:
            return False
        by_rank = own_shares(values_by_rank(window), prices.by_rank)
        supply = window["pool_sizes"] / window["length"][:, None]
        if start := _latest_change(np.hstack([by_rank, supply])):
            self._changes_at.append(self._observed)
            is_full = len(self._changes_at) == _FREQUENT_CHANGES
            if is_full and self._observed - self._changes_at[0] < _FREQUENT_WITHIN:
                self._averaging_until = self._observed + WINDOW_REQUESTS
                return False
        self._window, on_scale = window[start:], min(self._on_scale, len(window) - start)

        latest, rescaled = window[len(window) - on_scale :], 0
        if on_scale >= 2 * LEAST_REQUESTS:
            signals = [_percentiles(np.nanmax(latest["scores"], axis=(1, 2)))[:, None]]
            if scored := prices.by_score:
                by_score = own_shares(values_by_score(latest, scored.scale), scored.prices)
                signals.append(by_score - by_rank[-on_scale:])
            rescaled = _latest_change(np.hstack(signals))
        self._on_scale = on_scale - rescaled
        return bool(start or rescaled)


def fit_once(sample: Sample, config: PriceConfig, least_requests: int) -> Prices | None:
    """Return the prices that suit a whole sample in any order, or None if it is too small."""
    heavy_users = HeavyUsers().updated(sample["sender"])
    ordinary = sample[heavy_users.others_in(sample["sender"])]
    if len(ordinary) < least_requests:
        return None
    learnt = _learn(ordinary, len(ordinary), heavy_users, config)
    return learnt.prices if learnt else None


def _learn(
    sample: Sample,
    on_scale: int,
    heavy_users: HeavyUsers,
    config: PriceConfig,
    start: list[float | None] | None = None,
) -> Learnt | None:
    """Fit the prices on ranks to the sample, and those on scores to its last `on_scale` rows."""
    if (by_rank := fit_by_rank(sample, config, start)) is None:
        return None
    fit, by_score = by_rank, None
    if on_scale and (scored := fit_by_score(sample[-on_scale:], config, by_rank.prices)):
        fit, scale, excess = scored
        by_score = ScorePrices(fit.prices.tolist(), scale, excess.tolist())
    was_seen = sample["pool_sizes"].max(axis=0) > 0
    prices = Prices(
        [float(p) if seen else None for p, seen in zip(by_rank.prices, was_seen, strict=True)],
        by_score,
        by_rank.own.mean(axis=0).tolist(),
        heavy_users,
    )
    shares = fit.drawn_by
    figures = np.column_stack([shares.std(axis=0), *np.quantile(shares, [0.1, 0.9], axis=0)])
    names = [name for name, _ in config.budget.positive]
    spread = {n: Spread(*row) for n, row in zip(names, figures.round(4).tolist(), strict=True)}
    return Learnt(prices, len(sample), spread)


def _latest_change(signals: Floats) -> int:
    return latest_change(signals, long_run_variance(signals))


def _percentiles(values: Floats) -> Floats:
    return np.searchsorted(np.sort(values), values) / len(values)
