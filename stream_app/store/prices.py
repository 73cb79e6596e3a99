"""Personalisation in Redis, format 1. Every key starts with `NS:v1:{alerts}:`.

samples              a stream of the workers' latest sampled requests, for the leader to learn from.
                     An entry has `worker`, and `chunks`: a list of `SampleChunk` as MessagePack.
table:prices         a `PriceState` for each segment, saved in `RuleEvaluator`'s transaction
table:prices-expiry  when all of them lapse
"""

import uuid
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from blending.control.price_learner import Spread
from blending.control.price_sample import sample_type
from blending.control.prices import size_class_of
from stream_app.serving.personalizer import PricesInForce, SampleChunk, Segment
from stream_app.store.alerts import Table
from stream_app.store.client.connection import Keyspace
from stream_app.store.published import PublishedTable

# Together these bound the stream at 32 MiB.
_MAX_ENTRIES, _MAX_ENTRY_BYTES = 500, 64 * 2**10
_SAMPLE_SECONDS = 3600
_CHUNK_OVERHEAD_BYTES = 200


class PriceState(msgspec.Struct, frozen=True):
    """What the leader has learnt of one segment."""

    segment: Segment
    policy_version: str
    #: None while it is learning.
    in_force: PricesInForce | None
    requests: int
    spread: dict[str, Spread]
    updated_at: float


def published_prices() -> PublishedTable[PriceState]:
    return PublishedTable("prices", PriceState, expiry_table="prices-expiry")


def prices_in(states: Table[PriceState]) -> dict[Segment, PricesInForce]:
    return {state.segment: state.in_force for _, state in states if state.in_force}


class SampleEntry(NamedTuple):
    #: By Redis's clock, in seconds since 1970.
    at: float
    worker: bytes
    chunks: list[SampleChunk]


_decode_chunks = msgspec.msgpack.Decoder(list[SampleChunk]).decode


class SampleStream:
    """Workers append to it, and the leader reads it. Methods block, and raise redis.RedisError."""

    def __init__(self, keyspace: Keyspace) -> None:
        self._key = f"{keyspace.namespace}:v1:{{alerts}}:samples"
        self._client = keyspace.client_for(self._key)
        self._worker = uuid.uuid4().hex[:12]
        self._last_read: bytes | None = None

    def append(self, chunks: Sequence[SampleChunk]) -> None:
        with self._client.pipeline(transaction=False) as pipeline:
            for entry in _in_entries(chunks):
                fields = {"worker": self._worker, "chunks": msgspec.msgpack.encode(entry)}
                pipeline.xadd(self._key, fields, maxlen=_MAX_ENTRIES, approximate=False)
            pipeline.expire(self._key, _SAMPLE_SECONDS)
            pipeline.execute()

    def read(self, now: float) -> list[SampleEntry]:
        """Return the entries since the last call, or at first those of the last hour."""
        after = self._last_read or b"%d-0" % max((now - _SAMPLE_SECONDS) * 1000, 0)
        entries = self._client.xrange(self._key, b"(" + after)
        if entries:
            self._last_read = entries[-1][0]
        return [
            SampleEntry(
                int(entry_id.partition(b"-")[0]) / 1000,
                fields[b"worker"],
                _decode_chunks(fields[b"chunks"]),
            )
            for entry_id, fields in entries
        ]

    def rewind(self) -> None:
        """Make the next `read` start again, so that a new leader learns from what is kept."""
        self._last_read = None


def _in_entries(chunks: Sequence[SampleChunk]) -> Iterator[list[SampleChunk]]:
    """Cut and gather the chunks into entries of about `_MAX_ENTRY_BYTES` at most."""
    entry: list[SampleChunk] = []
    size = 0
    for chunk in chunks:
        depth = size_class_of(chunk.segment.slate_size).depth
        row_bytes = sample_type(len(chunk.types), depth).itemsize
        step = _MAX_ENTRY_BYTES // row_bytes * row_bytes
        for start in range(0, len(chunk.rows), step):
            rows = chunk.rows[start : start + step]
            if entry and size + len(rows) > _MAX_ENTRY_BYTES:
                yield entry
                entry, size = [], 0
            entry.append(msgspec.structs.replace(chunk, rows=rows))
            size += len(rows) + _CHUNK_OVERHEAD_BYTES
    if entry:
        yield entry
