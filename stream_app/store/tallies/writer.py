"""Counts batches, and ends the waits that counting begins."""

from collections.abc import Iterable, Mapping
from itertools import chain

import msgspec
import redis

from stream_app.config.settings import Settings
from stream_app.store.client.connection import Keyspace
from stream_app.store.tallies import layout
from stream_app.store.tallies.batch import PackedBatch, TallyBatch
from stream_app.store.tallies.caps import Caps
from stream_app.store.tallies.evidence import Evidence, gather_evidence
from stream_app.store.tallies.scripts import load_script

# If the rules fall this far behind, they judge a sample. The tallies stay exact.
_MAX_EVIDENCE_ENTRIES = 2000
_MAX_SETTLING_SLATES = 200_000
_ENTRIES_PER_READ = 200
_SWEEPS_PER_CALL = 20
_REPLICAS_MILLISECONDS = 2000


class TallyWriter:
    """Every method blocks, and raises redis.RedisError."""

    def __init__(self, keyspace: Keyspace, settings: Settings) -> None:
        self.shards = layout.shards_of(keyspace)
        self._client, self._prefix = self.shards[0]
        self._caps = Caps(self._client, self._prefix)
        self._count = load_script(self._client, "buckets", "count")
        self._sweep = load_script(self._client, "buckets", "sweep")
        self._replicas = settings.redis_confirming_replicas
        self._settings = {
            "window_seconds": settings.join_window_seconds,
            "settle_seconds": min(settings.view_settle_seconds, settings.join_window_seconds / 2),
            "tick_seconds": layout.TICK_SECONDS,
            "live_seconds": layout.LIVE_SECONDS,
            "max_letters": layout.MAX_LETTERS,
            "fine_seconds": layout.FINE_SECONDS,
            "coarse_seconds": layout.COARSE_SECONDS,
            "max_hours": layout.MAX_HOURS,
            "max_engagements": layout.MAX_ENGAGEMENTS_PER_REQUEST,
            "max_evidence": _MAX_EVIDENCE_ENTRIES,
            "max_settling": _MAX_SETTLING_SLATES,
        }

    def count(self, batch: TallyBatch) -> None:
        """Each shard takes all of its part or none. Counting a record again changes nothing."""
        for number, part in batch.by_shard.items():
            self._count_in(self.shards[number], part.pack(self._caps), batch.reading_since)

    def _count_in(self, shard: layout.Shard, packed: PackedBatch, since: float) -> None:
        parts = ("names", "impressions", "engagements", "refusals")
        sizes = {part: len(getattr(packed, part)) for part in parts}
        arguments = [
            msgspec.json.encode(
                {**self._settings, **sizes, "sources": packed.sources, "since": since}
            ),
            packed.evidence,
            *chain.from_iterable(packed.names.items()),
            *packed.impressions,
            *packed.engagements,
            *packed.refusals,
        ]
        if not self._replicas:
            self._count([shard.prefix + "offsets"], arguments, shard.client)
            return
        # WAIT speaks only for the writes of its own connection.
        with shard.client.pipeline(transaction=False) as pipeline:
            self._count([shard.prefix + "offsets"], arguments, pipeline)
            _, confirmed = pipeline.wait(self._replicas, _REPLICAS_MILLISECONDS).execute()
        if confirmed < self._replicas:
            raise redis.TimeoutError(f"{confirmed} of {self._replicas} replicas have the tallies")

    def sweep(self, overdue_before: float) -> None:
        """Engagements whose wait ended before that time become unmatched."""
        settings = msgspec.json.encode({**self._settings, "overdue_before": overdue_before})
        for client, prefix in self.shards:
            for _ in range(_SWEEPS_PER_CALL):
                if not self._sweep([prefix + "offsets"], [settings], client):
                    break

    def read_evidence(self, cursor: bytes) -> Evidence:
        """What follows `cursor`. What precedes it is dropped, so it must have been committed."""
        places, entries, partial = cursor.split(), [], False
        places += [b"0-0"] * (len(self.shards) - len(places))
        for number, (client, prefix) in enumerate(self.shards):
            stream, place = prefix + "evidence", places[number]
            if own := client.xrange(stream, b"(" + place, count=_ENTRIES_PER_READ):
                client.xtrim(stream, minid=place, approximate=False)
                places[number], partial = own[-1][0], partial or len(own) == _ENTRIES_PER_READ
                entries += own
        # An entry's id starts with its time.
        entries.sort(key=lambda entry: int(entry[0].partition(b"-")[0]))
        return gather_evidence(Evidence(b" ".join(places), partial), (e for _, e in entries))

    def now(self) -> float:
        """Workers agree on the time by taking it from Redis."""
        seconds, microseconds = self._client.time()
        return float(seconds + microseconds / 1e6)

    def report_progress(self, seconds_behind: Mapping[tuple[str, int], float]) -> None:
        if seconds_behind:
            now = self.now()
            times = {f"{t}:{p}": now - behind for (t, p), behind in seconds_behind.items()}
            self._client.hset(self._prefix + "progress", mapping=times)

    def watermark(self, partitions: Iterable[tuple[str, int]]) -> float:
        """A time by which all that these partitions held has been counted, by whichever worker."""
        fields = [f"{topic}:{partition}" for topic, partition in partitions]
        times = self._client.hmget(self._prefix + "progress", fields) if fields else [0]
        return min(float(time or 0) for time in times)
