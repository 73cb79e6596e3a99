"""Is each type viewed as often as the positions that it was served at lead one to expect?

The yardstick is each slate's own layout, not the budget. So neither short supply, nor the luck of
the draw, nor users who see only the top of the slate, can blame the client.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from blending.drift.detector import Detector, Slates
from blending.drift.exposure import Drift
from blending.portable import Floats

Flags = NDArray[np.bool]

_MEMORY_SLATES = 1000
_SLATES_TO_LEARN = 50


def _kept(slates: int) -> float:
    return (1 - 1 / _MEMORY_SLATES) ** slates


@dataclass
class VisibilityMonitor:
    detectors: dict[str, Detector] = field(default_factory=dict)
    # By position, with the past fading.
    served: list[float] = field(default_factory=list)
    viewed: list[float] = field(default_factory=list)
    dues: dict[str, list[float]] = field(default_factory=dict)

    def update(
        self, filled: Flags, viewed: Flags, of_type: Mapping[str, Flags], tolerance: float
    ) -> list[Drift]:
        """Each array is [slate, position], for slates on which at least one view was reported.

        A Drift's `budget` is the share of views that the type's positions should have given it.
        """
        reach = self._learn_reach(filled, viewed)
        if self.served[0] < _SLATES_TO_LEARN:
            return []
        views, lengths = viewed.sum(axis=1), filled.sum(axis=1)
        # A slate counts in proportion to its views.
        weights = views / lengths
        whole = (filled * reach).sum(axis=1)
        drifts = []
        for name, is_type in of_type.items():
            due = (is_type * reach).sum(axis=1) / whole
            # A slate with none of the type, or nothing else, has nothing to compare.
            mixed = (due > 0) & (due < 1 - 1e-9)
            due *= self._reading_allowance(name, due, whole, views)
            count = (is_type & viewed).sum(axis=1)
            facts = np.column_stack([np.ones(len(views)), views, count, due * views])
            edges = due * (1 - tolerance)
            # This undoes the detector's own scaling, so that every view counts the same.
            stakes = weights * (1 - edges) * mixed
            slates = Slates(count / views, edges, due, stakes, float(lengths.mean()), facts)
            for crossing in self.detectors.setdefault(name, Detector()).update(slates):
                number, all_views, seen, owed = crossing.facts.tolist()
                figures = round(owed / all_views, 9), round(seen / all_views, 9), round(number)
                drifts.append(
                    Drift(name, "under", crossing.firing, "visibility", *figures, crossing.slate)
                )
        return sorted(drifts, key=lambda drift: drift.index)

    def _reading_allowance(self, name: str, due: Floats, usual: Floats, views: Floats) -> float:
        """Below 1 where users read further on slates that are rich in the type.

        If they stop at the first podcast, the long reads are of slates full of music, and those
        would seem to be owed more views of music than anyone missed.
        """
        latest = np.array([(usual * due).sum(), usual.sum(), (views * due).sum(), views.sum()])
        sums = latest + np.multiply(self.dues.get(name, 0.0), _kept(len(due)))
        self.dues[name] = sums.tolist()
        by_usual, by_views = sums[0] / sums[1], sums[2] / sums[3]
        return float(by_usual / by_views) if by_views > by_usual else 1.0

    def _learn_reach(self, filled: Flags, viewed: Flags) -> Floats:
        """The chance that each position is viewed, whatever its type."""
        width = max(filled.shape[1], len(self.served))
        kept = _kept(len(filled))

        def updated(past: list[float], flags: Flags) -> Floats:
            totals = np.zeros(width)
            totals[: len(past)] += np.multiply(past, kept)
            totals[: flags.shape[1]] += flags.sum(axis=0)
            return totals

        served, seen = updated(self.served, filled), updated(self.viewed, viewed)
        self.served, self.viewed = served.tolist(), seen.tolist()
        return (seen / np.maximum(served, 1e-9))[: filled.shape[1]]
