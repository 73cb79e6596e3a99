"""A drift of personalised slates is an alert only once it has outlasted the learner's response.

Such shares follow each user's taste, so a run of like users moves them for a moment, and so does a
retrained ranker until the prices are relearnt. Neither needs anyone's attention.
"""

import dataclasses
import math
from collections.abc import Mapping

import msgspec
import numpy as np

from blending.drift.exposure import Drift
from stream_app.store.tallies.evidence import SlateCounts

_LEAST_SECONDS, _LEAST_SLATES = 10, 1000
_MEMORY_SLATES = 300


class Unconfirmed(msgspec.Struct):
    """A drift that becomes an alert if its content type's share stays outside the band.

    It tracks that share over the slates since the drift was found, the latest weighing most.
    """

    drift: Drift
    since: float
    slates: int = 0
    # Fading sums over slates: of their lengths, of those times the share, and times its square.
    positions: float = 0.0
    served: float = 0.0
    squares: float = 0.0

    def add(self, slates: SlateCounts, first: int = 0) -> None:
        """Take in the slates from index `first` on."""
        lengths = slates.lengths[first:]
        served = slates.served.get(self.drift.content_type, 0 * slates.lengths)[first:]
        fading = (1 - 1 / _MEMORY_SLATES) ** np.arange(len(lengths), -1, -1)
        self.slates += len(lengths)
        self.positions = float(fading @ np.append(self.positions, lengths))
        self.served = float(fading @ np.append(self.served, served))
        self.squares = float(fading @ np.append(self.squares, served**2 / np.maximum(lengths, 1)))

    def confirmed(self, now: float, budget: Mapping[str, float], tolerance: float) -> Drift | None:
        """Return the drift in its latest figures, if it is still plainly outside the band."""
        if now - self.since < _LEAST_SECONDS or self.slates < _LEAST_SLATES or not self.positions:
            return None
        share, observed = budget.get(self.drift.content_type, 0.0), self.served / self.positions
        variance = max(self.squares / self.positions - observed**2, 0)
        chance = 2 * math.sqrt(variance / (2 * _MEMORY_SLATES))
        gap = share - observed if self.drift.direction == "under" else observed - share
        if gap <= share * tolerance + chance:
            return None
        return dataclasses.replace(
            self.drift, budget=share, observed=round(observed, 9), slates=2 * _MEMORY_SLATES
        )
