"""Detect a content type that is viewed less often than its positions predict.

Only the positions above a slate's deepest view are checked, because the user has certainly scrolled
past those. Short supply, sampling noise and scroll depth therefore cannot be mistaken for a client
that hides a type.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blending.drift.detector import Detector, Observations
from blending.drift.exposure import Drift
from blending.portable import Floats

Flags = NDArray[np.bool]

# The position bias (the shape of the view probabilities over positions) is learnt slowly. Their
# overall level is tracked quickly, so that a client which starts to lose views of every type does
# not raise an alert for one type.
_SHAPE_MEMORY_SLATES = 1000
_LEVEL_MEMORY_SLATES = 30
_SLATES_TO_LEARN = 50


class _ViewTotals(NamedTuple):
    """One type's view counts, per slate or summed. Detectors store the sums in this order."""

    slates: Any
    all_views: Any
    own_views: Any
    due_views: Any


@dataclass
class VisibilityMonitor:
    """Tests each type's views in one stream of slates, corrected for position bias."""

    detectors: dict[str, Detector] = field(default_factory=dict)
    # Exponentially decayed counts by position: how often users scrolled past it, and how often it
    # was viewed when they did.
    passed: list[float] = field(default_factory=list)
    viewed: list[float] = field(default_factory=list)
    # The recent number of views, and the number that the position bias predicted.
    level: tuple[float, float] = (0.0, 0.0)

    def update(self, viewed: Flags, of_type: Mapping[str, Flags], tolerance: float) -> list[Drift]:
        """Process a batch of slates, and return the visibility drifts that began or ended.

        Each array is [slate, position]. In a returned Drift, `budget` is the share of the views
        that the type should have had, given its positions.
        """
        passed = np.cumsum(viewed[:, ::-1], axis=1)[:, ::-1] > viewed
        depths = passed.sum(axis=1)
        if not depths.any():
            return []
        chances = np.where(passed, self._learn_chances(passed, viewed & passed), viewed)
        if self.passed[0] < _SLATES_TO_LEARN:
            return []
        divisors, typical = np.maximum(depths, 1), float(depths[depths > 0].mean())
        drifts = []
        for name, is_type in of_type.items():
            due = (chances * (is_type & passed)).sum(axis=1) / divisors
            seen = (viewed & is_type & passed).sum(axis=1) / divisors
            edges = due * (1 - tolerance)
            # This undoes the detector's own scaling, which would favour slates full of the type.
            weights = (1 - edges) * (due > 0)
            totals = np.column_stack(
                _ViewTotals(
                    slates=np.ones(len(viewed)),
                    all_views=viewed.sum(axis=1),
                    own_views=(viewed & is_type).sum(axis=1),
                    due_views=(chances * is_type).sum(axis=1),
                )
            )
            detector = self.detectors.setdefault(name, Detector())
            for crossing in detector.update(
                Observations(seen, edges, due, weights, typical, totals)
            ):
                sums = _ViewTotals(*crossing.totals.tolist())
                due_share = round(sums.due_views / sums.all_views, 9)
                figures = due_share, round(sums.own_views / sums.all_views, 9), round(sums.slates)
                drifts.append(
                    Drift(name, "under", crossing.firing, "visibility", *figures, crossing.slate)
                )
        return sorted(drifts, key=lambda drift: drift.index)

    def _learn_chances(self, passed: Flags, viewed: Flags) -> Floats:
        """Update and return P(viewed | scrolled past) for each position, over all types."""
        slates, positions = int(passed[:, 0].sum()), passed.shape[1]

        def updated(past: list[float], flags: Flags) -> Floats:
            totals = np.zeros(max(positions, len(past)))
            totals[: len(past)] += np.multiply(past, (1 - 1 / _SHAPE_MEMORY_SLATES) ** slates)
            totals[:positions] += flags.sum(axis=0)
            return totals

        passes, views = updated(self.passed, passed), updated(self.viewed, viewed)
        self.passed, self.viewed = passes.tolist(), views.tolist()
        shape = (views / np.maximum(passes, 1e-9))[:positions]
        kept = (1 - 1 / _LEVEL_MEMORY_SLATES) ** slates
        actual = self.level[0] * kept + float(viewed.sum())
        predicted = self.level[1] * kept + float((passed * shape).sum())
        self.level = (actual, predicted)
        return shape * (actual / predicted if actual < predicted else 1.0)
