"""Defers the alert for a drift caused by short supply, while `hold` may still fix it."""

import dataclasses
import math
from collections.abc import Mapping

import msgspec

from blending.control.hold import REQUESTS_TO_CORRECT
from blending.drift.exposure import Drift
from stream_app.store.corrections import HoldState
from stream_app.store.tallies.evidence import SlateCounts

# `hold` gets this many slates to take effect. Its results are then measured for at least the time
# and the number of slates below.
_GRACE_SLATES = 2500
_LEAST_SECONDS, _LEAST_SLATES = 60, 2500
# The counts restart after this many slates, so that a long success does not hide a later failure.
_MOST_SLATES = 50_000


class Deferred(msgspec.Struct):
    """A drift whose alert is postponed, with the counts of what has been served since."""

    drift: Drift
    since: float
    skipped: int = 0
    slates: int = 0
    positions: float = 0
    served: float = 0

    def add(self, slates: SlateCounts) -> None:
        """Count newly served slates, except those in the grace period."""
        if self.skipped < _GRACE_SLATES:
            self.skipped += len(slates.lengths)
            return
        if self.slates > _MOST_SLATES:
            self.slates, self.positions, self.served = 0, 0, 0
        self.slates += len(slates.lengths)
        self.positions += float(slates.lengths.sum())
        self.served += float(slates.served.get(self.drift.content_type, slates.lengths[:0]).sum())

    def lasting(self, now: float, budget: Mapping[str, float], tolerance: float) -> Drift | None:
        """Return the drift with its latest figures if `hold` has clearly failed, or else None."""
        if now - self.since < _LEAST_SECONDS or self.slates < _LEAST_SLATES or not self.positions:
            return None
        share, observed = budget.get(self.drift.content_type, 0.0), self.served / self.positions
        # Two standard errors at the largest possible variance, that of slates of a single type.
        chance = 2 * math.sqrt(share * (1 - share) / self.slates)
        if _gap(self.drift, share, observed) <= share * tolerance + chance:
            return None
        return dataclasses.replace(
            self.drift, budget=share, observed=round(observed, 9), slates=self.slates
        )


def out_of_reach(
    drift: Drift, hold_state: HoldState | None, budget: Mapping[str, float], tolerance: float
) -> float | None:
    """Return the share that `hold` can attain, if even that is outside the tolerance band.

    It must be outside on the drift's side, by more than its margin of error. Otherwise, or if too
    few requests have been seen, return None.
    """
    name = drift.content_type
    if (
        hold_state is None
        or hold_state.requests < REQUESTS_TO_CORRECT
        or name not in hold_state.attainable
    ):
        return None
    share, attainable = budget.get(name, 0.0), hold_state.attainable[name]
    beyond = _gap(drift, share, attainable) > share * tolerance + hold_state.margins[name]
    return attainable if beyond else None


def _gap(drift: Drift, share: float, other: float) -> float:
    """Return how far `other` is from `share` in the direction of the drift."""
    return share - other if drift.direction == "under" else other - share
