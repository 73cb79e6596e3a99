"""A drift for want of supply is no alert while `hold` may yet mend it."""

import dataclasses
import math
from collections.abc import Mapping

import msgspec

from blending.control.hold import REQUESTS_TO_CORRECT
from blending.drift.exposure import Drift
from stream_app.store.corrections import HoldState
from stream_app.store.tallies.evidence import SlateCounts

# What `hold` gets before its results count, and how much of them is needed.
_GRACE_SLATES = 2500
_LEAST_SECONDS, _LEAST_SLATES = 60, 2500
# So that a long success does not hide a later failure.
_MOST_SLATES = 50_000


class Deferred(msgspec.Struct):
    drift: Drift
    since: float
    skipped: int = 0
    slates: int = 0
    positions: float = 0
    served: float = 0

    def add(self, slates: SlateCounts) -> None:
        if self.skipped < _GRACE_SLATES:
            self.skipped += len(slates.lengths)
            return
        if self.slates > _MOST_SLATES:
            self.slates, self.positions, self.served = 0, 0, 0
        self.slates += len(slates.lengths)
        self.positions += float(slates.lengths.sum())
        self.served += float(slates.served.get(self.drift.content_type, slates.lengths[:0]).sum())

    def lasting(self, now: float, budget: Mapping[str, float], tolerance: float) -> Drift | None:
        """The drift in its latest figures, if `hold` has had its time and plainly failed."""
        if now - self.since < _LEAST_SECONDS or self.slates < _LEAST_SLATES or not self.positions:
            return None
        share, observed = budget.get(self.drift.content_type, 0.0), self.served / self.positions
        # No share of a slate varies more than one that is all or nothing.
        chance = 2 * math.sqrt(share * (1 - share) / self.slates)
        if _gap(self.drift, share, observed) <= share * tolerance + chance:
            return None
        return dataclasses.replace(
            self.drift, budget=share, observed=round(observed, 9), slates=self.slates
        )


def out_of_reach(
    drift: Drift, hold_state: HoldState | None, budget: Mapping[str, float], tolerance: float
) -> float | None:
    """The share that can be had, if that is surely outside the band on the drift's side."""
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
    return share - other if drift.direction == "under" else other - share
