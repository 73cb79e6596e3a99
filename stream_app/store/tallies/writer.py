"""Counts batches, and ends the waits that counting begins."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import msgspec
import redis

from stream_app.settings import Settings
from stream_app.store.tallies import layout
from stream_app.store.tallies.batch import TallyBatch
from stream_app.store.tallies.caps import Caps
from stream_app.store.tallies.evidence import Evidence, gather_evidence
from stream_app.store.tallies.scripts import load_script

# If the rules fall this far behind, they judge a sample. The tallies stay exact.
_MAX_EVIDENCE_ENTRIES = 2000
_MAX_SETTLING_SLATES = 200_000
_ENTRIES_PER_READ = 200
_SWEEPS_PER_CALL = 20


class TallyWriter:
    """Every method blocks, and raises redis.RedisError."""

    def __init__(self, client: redis.Redis, settings: Settings) -> None:
        self._client: Any = client
        self._prefix = layout.key_prefix(settings.namespace)
        self._caps = Caps(client, self._prefix)
        self._count = load_script(client, "buckets", "count")
        self._sweep = load_script(client, "buckets", "sweep")
        self._settings = {
            "window_seconds": settings.join_window_seconds,
            "settle_seconds": min(settings.view_settle_seconds, settings.join_window_seconds / 2),
            "fine_seconds": layout.FINE_SECONDS,
            "coarse_seconds": layout.COARSE_SECONDS,
            "max_hours": layout.MAX_HOURS,
            "max_engagements": layout.MAX_ENGAGEMENTS_PER_REQUEST,
            "max_evidence": _MAX_EVIDENCE_ENTRIES,
            "max_settling": _MAX_SETTLING_SLATES,
        }

    def count(self, batch: TallyBatch) -> None:
        """All of the batch or none of it. Counting the same records again changes nothing."""
        packed = batch.pack(self._caps)
        parts = ("names", "impressions", "engagements", "refusals")
        sizes = {part: len(getattr(packed, part)) for part in parts}
        arguments = [
            msgspec.json.encode({**self._settings, **sizes, "sources": packed.sources}),
            packed.evidence,
            *chain.from_iterable(packed.names.items()),
            *packed.impressions,
            *packed.engagements,
            *packed.refusals,
        ]
        self._count([self._prefix + "offsets"], arguments)

    def sweep(self, overdue_before: float) -> None:
        """Engagements whose wait ended before that time become unmatched."""
        settings = msgspec.json.encode({**self._settings, "overdue_before": overdue_before})
        for _ in range(_SWEEPS_PER_CALL):
            if not self._sweep([self._prefix + "offsets"], [settings]):
                return

    def read_evidence(self, cursor: bytes) -> Evidence:
        """What follows `cursor`. What precedes it is dropped, so it must have been committed."""
        stream = self._prefix + "evidence"
        entries = self._client.xrange(stream, b"(" + cursor, count=_ENTRIES_PER_READ)
        if entries:
            self._client.xtrim(stream, minid=cursor, approximate=False)
        evidence = gather_evidence(cursor, entries)
        evidence.partial = len(entries) == _ENTRIES_PER_READ
        return evidence

    def now(self) -> float:
        """Workers agree on the time by taking it from Redis."""
        seconds, microseconds = self._client.time()
        return float(seconds + microseconds / 1e6)

    def report_progress(self, seconds_behind: Mapping[tuple[str, int], float]) -> None:
        if seconds_behind:
            now = self.now()
            times = {f"{t}:{p}": now - behind for (t, p), behind in seconds_behind.items()}
            self._client.hset(self._prefix + "progress", mapping=times)

    def counted_until(self, partitions: Iterable[tuple[str, int]]) -> float:
        """A time by which all that these partitions held has been counted, by whichever worker."""
        fields = [f"{topic}:{partition}" for topic, partition in partitions]
        times = self._client.hmget(self._prefix + "progress", fields) if fields else [0]
        return min(float(time or 0) for time in times)
