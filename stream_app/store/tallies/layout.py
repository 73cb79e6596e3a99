"""How tallies lie in Redis, format 1. The Lua scripts beside this file know the same layout.

Every key starts with `NS:v1:{TAG}:`. The braces keep what one script touches in one cluster slot.
A single server has only shard 0. In a Cluster, a request's id picks its shard, which has that
request's impression and engagements, and buckets of its own. Readers add the shards up. Dead
letters, caps and progress lie in shard 0.

    r:REQUEST        an open request: minute, experiment, user group, series, length, each
                     position's state and item, then a mark for each counted engagement
    d:LETTER         a dead letter that was counted within the join window
    waiting          request -> engagements that came before their impression
    waiting-until    the same requests, by their deadline
    waiting-count    how many such engagements there are
    settling         requests with a first view, until their other views have had time to come
    m:MINUTE h:HOUR  buckets: series + type + metric [+ name] -> a count or a sum
    t:TICK           like a bucket, for five seconds of counting; only of records under 2 min old
    letters          the latest dead letters, without their payloads
    x:EXPERIMENT     like a bucket, with the user group after each field, for one split
    experiments      those, by their last write
    hours            the hourly buckets, by their last write
    names names-seen id -> name, and the ids by their last use
    admitted:GROUP   the names that have a place under a cap
    offsets          the last record counted of each partition, and since when its reader has it
    progress         for each partition, a time up to which all of it is counted
    evidence         a stream of what was newly counted, for the alert rules

Names are stored as hashes of a fixed size, so that long ones cost an open request nothing.
A series is a scope and an arm together.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
from xxhash import xxh3_64_digest, xxh3_128_digest

from stream_app.store.client.connection import Keyspace

TICK_SECONDS = 5
LIVE_SECONDS = 15 * 60
FINE_SECONDS = 6 * 3600
COARSE_SECONDS = 35 * 86400

MAX_UNCONFIGURED_SERIES = 1000
MAX_UNBUDGETED_TYPES = 50
MAX_EXPERIMENTS = 1000
MAX_ACTIONS = 100
MAX_ENGAGEMENTS_PER_REQUEST = 2000
MAX_LETTERS = 50
MAX_HOURS = 20_000
# Their slots are evenly spaced, so any number of primaries get equal parts.
SHARD_TAGS = (0, 71, 220, 267, 3, 406, 157, 266, 37, 73, 156, 111, 1, 70, 49, 110)
OTHER = "(other)"

SERIES_BYTES, TYPE_BYTES, ITEM_BYTES = 8, 4, 6
NO_SERIES, NO_TYPE = bytes(SERIES_BYTES), bytes(TYPE_BYTES)
NO_EXPERIMENT = bytes(9)
VIEWED_BIT = 1

SLATES, EMPTY_SLATES, SERVED, EXPECTED, VIEWED, ENGAGED = b"n", b"z", b"s", b"e", b"v", b"g"
ACTION_COUNT, ACTION_VALUE, UNMATCHED, REFUSED, OVER_CAP = b"a", b"x", b"u", b"d", b"c"


class Shard(NamedTuple):
    client: Any
    prefix: str


def shards_of(keyspace: Keyspace) -> list[Shard]:
    tags = SHARD_TAGS if keyspace.is_cluster else SHARD_TAGS[:1]
    prefixes = [f"{keyspace.namespace}:v1:{{{tag}}}:" for tag in tags]
    return [Shard(keyspace.client_for(prefix), prefix) for prefix in prefixes]


def shard_number(request_id: str, shards: int) -> int:
    return request_key(request_id)[0] % shards if shards > 1 else 0


def request_key(request_id: str) -> bytes:
    return xxh3_128_digest(request_id.encode())[:12]


def series_id(scope: str, arm: str | None) -> bytes:
    return xxh3_64_digest(msgspec.json.encode((scope, arm)))


def experiment_id(scope: str, split: str) -> bytes:
    return xxh3_64_digest(msgspec.json.encode(("experiment", scope, split)))


@lru_cache(maxsize=4096)
def name_id(name: str) -> bytes:
    """For an action or a reason."""
    return xxh3_64_digest(b"name " + name.encode())


@lru_cache(maxsize=4096)
def type_id(content_type: str) -> bytes:
    return xxh3_64_digest(content_type.encode())[:TYPE_BYTES]
