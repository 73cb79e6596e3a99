"""Sums buckets over a span of time."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import msgspec
import redis

from stream_app.store.tallies import layout
from stream_app.store.tallies.layout import SERIES_BYTES, TYPE_BYTES

_BUCKETS_PER_READ = 50


@dataclass
class TypeTally:
    expected: float = 0.0
    served: int = 0
    viewed: int = 0
    # Served items with at least one engagement other than a view.
    engaged: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    values: dict[str, float] = field(default_factory=dict)


@dataclass
class SeriesTally:
    slates: int = 0
    empty_slates: int = 0
    types: defaultdict[str, TypeTally] = field(default_factory=lambda: defaultdict(TypeTally))


@dataclass
class Tallies:
    series: defaultdict[tuple[str, str | None], SeriesTally] = field(
        default_factory=lambda: defaultdict(SeriesTally)
    )
    unmatched: Counter[str] = field(default_factory=Counter)
    dead_letters: Counter[str] = field(default_factory=Counter)
    engagements_over_cap: int = 0


class TallyReader:
    """Minutes and hours count from 1970. Every method blocks, and raises redis.RedisError."""

    def __init__(self, client: redis.Redis, namespace: str) -> None:
        self._client: Any = client
        self._prefix = layout.key_prefix(namespace)

    def minutes(self, minutes: range) -> Tallies:
        return self._sum([f"m:{minute}" for minute in minutes])

    def hours(self, hours: range = range(2**32)) -> Tallies:
        stored = map(int, self._client.zrange(self._prefix + "hours", 0, -1))
        return self._sum([f"h:{hour}" for hour in stored if hour in hours])

    def waiting_engagements(self) -> int:
        return int(self._client.get(self._prefix + "waiting-count") or 0)

    def last_progress(self) -> float | None:
        """When a monitor last had a partition counted to its end."""
        return max(map(float, self._client.hvals(self._prefix + "progress")), default=None)

    def _sum(self, buckets: list[str]) -> Tallies:
        sums: defaultdict[bytes, float] = defaultdict(float)
        for start in range(0, len(buckets), _BUCKETS_PER_READ):
            with self._client.pipeline(transaction=False) as pipeline:
                for bucket in buckets[start : start + _BUCKETS_PER_READ]:
                    pipeline.hgetall(self._prefix + bucket)
                for fields in pipeline.execute():
                    for key, amount in fields.items():
                        sums[key] += float(amount)
        stored = self._client.hgetall(self._prefix + "names") if sums else {}
        return _named(sums.items(), {key: msgspec.json.decode(n) for key, n in stored.items()})


def _named(sums: Iterable[tuple[bytes, float]], names: dict[bytes, Any]) -> Tallies:
    """A bucket that a replay has kept alive may outlast a name, which then reads as "(other)"."""
    tallies = Tallies()
    cell_bytes = SERIES_BYTES + TYPE_BYTES
    for key, amount in sums:
        cell, metric = key[:cell_bytes], key[cell_bytes : cell_bytes + 1]
        name, count = names.get(key[cell_bytes + 1 :], layout.OTHER), int(amount)
        if cell.startswith(layout.NO_SERIES):
            if metric == layout.OVER_CAP:
                tallies.engagements_over_cap += count
            else:
                (tallies.unmatched if metric == layout.UNMATCHED else tallies.dead_letters)[
                    name
                ] += count
            continue
        scope, arm = names.get(cell[:SERIES_BYTES], (layout.OTHER, None))
        series = tallies.series[scope, arm]
        if metric == layout.SLATES:
            series.slates += count
            continue
        if metric == layout.EMPTY_SLATES:
            series.empty_slates += count
            continue
        tally = series.types[names.get(cell, layout.OTHER)]
        match metric:
            case layout.EXPECTED:
                tally.expected += amount
            case layout.SERVED:
                tally.served += count
            case layout.VIEWED:
                tally.viewed += count
            case layout.ENGAGED:
                tally.engaged += count
            case layout.ACTION_COUNT:
                tally.counts[name] += count
            case layout.ACTION_VALUE:
                tally.values[name] = tally.values.get(name, 0.0) + amount
    return tallies
