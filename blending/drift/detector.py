"""An e-detector for a share that falls below a threshold, and a CUSUM test for its recovery.

The threshold is an edge of the tolerance band. Each slate is a bet against the hypothesis "the mean
share is at or above the edge", and multiplies the evidence by a factor. While the hypothesis is
true, no factor has a mean above 1. The Shiryaev-Roberts sum of the factors' products therefore
takes at least FALSE_ALERT_SLATES slates, on average, to reach that number (Shin, Ramdas and
Rinaldo).
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blending.portable import Floats

FALSE_ALERT_SLATES = 1e7

# Large stakes detect a large drop quickly, and small stakes are needed to detect a slight one.
_STAKES = np.array([0.98, 0.5, 0.15, 0.03])
# These are fractions of the best stake for a return to the budget. The smaller ones suit slates
# that vary more than independent draws would.
_RETURN_STAKES = np.array([1.0, 0.3, 0.1, 0.03])
_ALARM = math.log(FALSE_ALERT_SLATES * len(_STAKES))
_RETURN = 5.0
# A drift is shallow if its distance below the edge is less than this fraction of the distance from
# the budget to the edge. It could seem to end by chance, so ending it takes as much evidence as
# starting it did. The same applies to a drift that returns within _RELAPSE_SLATES.
_SHALLOW = 0.75
_RELAPSE_SLATES = 10_000
_NO_SUM = -700.0
# The detector sums a column of its own, the depth, before the caller's `totals`.
_DEPTH = 0


class Observations(NamedTuple):
    """A batch of slates for a detector, with one row per slate in each array.

    The detector looks for a drop. To look for a rise, pass one minus each share, edge and budget.
    """

    shares: Floats
    edges: Floats
    budgets: Floats
    # Each slate's weight, from 0 to 1. It must not depend on the slate's share.
    weights: Floats
    # A typical slate's number of items.
    length: float
    # Columns to sum over the slates behind a crossing, for the caller's report.
    totals: Floats


class Crossing(NamedTuple):
    """A change in a detector's state: it began or stopped firing at the slate with this index."""

    slate: int
    firing: bool
    # The sum of `totals` since the most likely moment of the change.
    totals: Floats


def _log_bets(gains: Floats, stakes: Floats) -> Floats:
    logs: Floats = np.log1p(np.outer(gains, stakes))
    return logs


@dataclass
class Detector:
    """A sequential test of one share against one edge of its tolerance band.

    Its fields are plain values, so that it can be stored between updates.
    """

    firing: bool = False
    log_sums: list[float] = field(default_factory=list)
    # Per stake: the log of the best product of the latest factors, and their slates' sums.
    best_logs: list[float] = field(default_factory=list)
    best_sums: list[list[float]] = field(default_factory=list)
    # The weighted sum, over the drift, of how far the slates were below the limit that _SHALLOW
    # sets. The drift is deep if this is positive.
    depth: float = 0.0
    slates_in_state: int = 0
    resolved_before: bool = False
    relapsed: bool = False

    def update(self, slates: Observations) -> list[Crossing]:
        """Process a batch of slates, and return each point where firing began or stopped.

        The result does not depend on how a stream is divided into batches.
        """
        shortfall = slates.edges - slates.shares
        depth = slates.weights * (shortfall - _SHALLOW * (slates.budgets - slates.edges))
        columns = np.column_stack([depth, slates.totals])
        crossings, start = [], 0
        while start < len(columns):
            logs = self._log_factors(slates, shortfall, start)
            stop, crossed = self._advance(logs, columns[start:])
            start += stop
            if crossed:
                crossings.append(self._cross(start - 1))
        return crossings

    def _log_factors(self, slates: Observations, shortfall: Floats, start: int) -> Floats:
        """Return the log of each betting factor as [slate, stake], from slate `start` onward.

        No factor can be negative, because a share lies between 0 and 1.
        """
        edges, weights = slates.edges[start:], slates.weights[start:]
        if not self.firing:
            return _log_bets(weights * shortfall[start:] / (1 - edges), _STAKES)
        budgets, positive_edges = slates.budgets[start:], np.maximum(edges, 1e-12)
        gap = budgets - edges
        spread = budgets * (1 - budgets) / slates.length + gap**2
        stake = np.minimum(0.9, positive_edges * gap / np.maximum(spread, 1e-300))
        # If a new budget has removed this edge, every slate counts as evidence of recovery.
        gains = np.where(edges > 0, -stake * shortfall[start:] / positive_edges, 0.5)
        return _log_bets(weights * gains, _RETURN_STAKES)

    def _advance(self, logs: Floats, columns: Floats) -> tuple[int, bool]:
        """Process slates up to the first crossing, and return (slates used, whether it crossed)."""
        stakes = logs.shape[1]
        if not self.best_logs:
            self.log_sums, self.best_logs = [_NO_SUM] * stakes, [0.0] * stakes
            self.best_sums = np.zeros((stakes, columns.shape[1])).tolist()
        # Row t is the state after t slates; row 0 stands for all earlier updates.
        log_products = np.cumsum(np.vstack([np.zeros(stakes), logs]), axis=0)
        starts = np.vstack([np.negative(self.best_logs), log_products[1:]])
        sums = np.cumsum(np.vstack([np.zeros(columns.shape[1]), columns]), axis=0)
        if self.firing:
            best = log_products - np.minimum.accumulate(starts)
            over = self._has_returned(best, sums[:, _DEPTH])
        else:
            openings = np.logaddexp.accumulate(np.vstack([self.log_sums, -log_products[:-1]]))
            log_sums = log_products + openings
            over = np.exp(np.minimum(log_sums - _ALARM, 1)).sum(axis=1) >= 1
        crossed = bool(over[1:].any())
        stop = int(over[1:].argmax()) + 1 if crossed else len(logs)

        if self.firing:
            self.depth += float(sums[stop, _DEPTH])
        else:
            self.log_sums = log_sums[stop].tolist()
        since = starts[: stop + 1].argmin(axis=0)
        self.best_logs = (log_products[stop] - starts[since, np.arange(stakes)]).tolist()
        earlier = np.where((since == 0)[:, None], self.best_sums, 0.0)
        self.best_sums = (earlier + sums[stop] - sums[since]).tolist()
        self.slates_in_state += stop
        return stop, crossed

    def _has_returned(self, best: Floats, depths: Floats) -> NDArray[np.bool]:
        """Return, for each row, whether there is enough evidence that the share has recovered.

        This is a CUSUM test, not a sum of products, so the evidence that it needs does not grow
        with the duration of the drift.
        """
        evidence = best.max(axis=1)
        since = np.maximum.accumulate(np.where(best <= 0, np.arange(len(best))[:, None], 0))
        stake = best.argmax(axis=1)
        since = since[np.arange(len(best)), stake]
        carried = np.where(since == 0, np.array(self.best_sums)[stake, _DEPTH], 0.0)
        # The drift's depth excludes the slates that are evidence of its end.
        deep = self.depth + depths[since] - carried > 0
        returned: NDArray[np.bool] = evidence >= np.where(
            deep & (not self.relapsed), _RETURN, _ALARM
        )
        return returned

    def _cross(self, index: int) -> Crossing:
        """Switch between firing and not firing, reset the evidence, and return the crossing."""
        depth, *totals = self.best_sums[int(np.argmax(self.best_logs))]
        self.firing = not self.firing
        if self.firing:
            self.depth = depth
            self.relapsed = self.resolved_before and self.slates_in_state < _RELAPSE_SLATES
        else:
            self.resolved_before = True
        self.log_sums, self.best_logs, self.best_sums, self.slates_in_state = [], [], [], 0
        return Crossing(index, self.firing, np.array(totals))
