"""Find the page rule that is the reason for a `supply` drift, from a sample of recent slates."""

from collections import deque
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray

from blending.control.rule_gaps import FIGURES, RULES, Rule, rule_gaps
from blending.drift.episodes import Finding
from blending.portable import Floats
from stream_app.store.tallies.slate_groups import SlateCounts

_SLATES_KEPT, _SLATES_USED = 4000, 500
_MAX_BYTES = 16 * 2**20
_BYTES_PER_PART = 1000
_MAX_PARTS = 200


class _Part(NamedTuple):
    """Sampled slates that were counted together."""

    times: Floats
    #: Numbers from 1 in `market_names`.
    markets: NDArray[np.uint32]
    market_names: list[str]
    lengths: Floats
    figures: NDArray[np.uint8]


class _Sample(NamedTuple):
    budget: dict[str, float]
    parts: deque[_Part]

    @property
    def nbytes(self) -> int:
        return sum(_BYTES_PER_PART + p.figures.nbytes + 20 * len(p.times) for p in self.parts)


class RuleSamples:
    """Keeps what the page rules did to each series' recent slates.

    It is not stored: a new leader knows only the slates that it has evaluated itself.
    """

    def __init__(self) -> None:
        self._samples: LRUCache[str, _Sample] = LRUCache(_MAX_BYTES, lambda each: each.nbytes)
        self._random = np.random.default_rng(0)

    def add(self, series: str, slates: SlateCounts) -> None:
        sample, figures = self._samples.pop(series, None), slates.rule_figures
        if sample is None or sample.budget != slates.group.budget:
            if figures is None:
                return
            sample = _Sample(slates.group.budget, deque(maxlen=_MAX_PARTS))
        rows = self._random.permutation(np.flatnonzero(slates.lengths))[: _SLATES_KEPT // 2]
        if figures is None:
            figures = np.zeros((len(slates.lengths), len(sample.budget), len(FIGURES)), np.uint8)
        times, markets = (slates.events[name][rows] for name in ("time", "market"))
        sample.parts.append(
            _Part(times, markets, slates.markets, slates.lengths[rows], figures[rows])
        )
        while sum(len(part.times) for part in sample.parts) > _SLATES_KEPT:
            sample.parts.popleft()
        if any(part.figures.any() for part in sample.parts):
            self._samples[series] = sample

    def has_slots(self, series: str, content_type: str) -> bool:
        """Return whether the type has filled any slot in the series' recent slates."""
        sample = self._samples.get(series)
        if sample is None or content_type not in sample.budget:
            return False
        own = slice(None), [*sample.budget].index(content_type), FIGURES.index("slots")
        return any(part.figures[own].any() for part in sample.parts)

    def rule_behind(self, series: str, finding: Finding, strategy: str) -> Rule | None:
        """Return the rule with the largest effect, if the rules make half of the gap or more."""
        sample = self._samples.get(series)
        if finding.cause != "supply" or sample is None or finding.content_type not in sample.budget:
            return None
        times = np.concatenate([part.times for part in sample.parts])
        in_place = np.concatenate([_in_market(part, finding.market) for part in sample.parts])
        in_time = in_place & (finding.onset <= times) & (times <= finding.time)
        rows = np.flatnonzero(in_time if in_time.any() else in_place)
        if not len(rows := rows[:: 1 + len(rows) // _SLATES_USED]):
            return None
        figures = np.concatenate([part.figures for part in sample.parts])[rows]
        lengths = np.concatenate([part.lengths for part in sample.parts])[rows]
        gaps = rule_gaps(figures, lengths, np.array([*sample.budget.values()]), strategy)
        own = gaps[:, [*sample.budget].index(finding.content_type)]
        own = own if finding.direction == "over" else -own
        is_reason = own.sum() > abs(finding.observed - finding.budget) / 2
        return RULES[own.argmax()] if is_reason else None


def _in_market(part: _Part, market: str | None) -> NDArray[np.bool]:
    is_wanted = np.array([market in (None, name) for name in (None, *part.market_names)])
    return is_wanted[part.markets]
