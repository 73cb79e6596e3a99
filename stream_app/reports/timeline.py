"""A time series of one scope and arm, with the budget that was in force at each point."""

import math
import time
from datetime import UTC, datetime
from functools import cache

import msgspec

from stream_app.policy.document import InvalidPolicy, Policy, policy_from
from stream_app.store.client.connection import Keyspace
from stream_app.store.policies.ledger import Revision
from stream_app.store.policies.store import PolicyStore
from stream_app.store.tallies import layout
from stream_app.store.tallies.reader import SeriesTally, TallyReader

_MAX_POINTS = 90
# Each entry has the longest span that a kind of bucket covers, that kind, and a bucket's seconds.
_BUCKETS = (
    (layout.LIVE_SECONDS, "t", layout.TICK_SECONDS),
    (layout.FINE_SECONDS, "m", 60),
    (layout.COARSE_SECONDS, "h", 3600),
)


class TypePoint(msgspec.Struct, frozen=True):
    """One content type's budgeted share and counts during one time step."""

    budget: float | None
    expected: float
    served: int
    viewed: int
    # Served items with an engagement other than a view.
    engaged: int


class Point(msgspec.Struct, frozen=True):
    """The counts for the time step that starts at `at`, with the budget in force at its end."""

    at: datetime
    slates: int
    tolerance: float | None
    types: dict[str, TypePoint]


class Timeline(msgspec.Struct, frozen=True):
    """Counts in equal time steps, and the policy changes during those steps, both oldest first."""

    scope: str
    arm: str | None
    step_seconds: int
    points: list[Point]
    changes: list[Revision]


def read_timeline(keyspace: Keyspace, scope: str, arm: str | None, seconds: float) -> Timeline:
    """Read the last `seconds` of a scope and arm from Redis, limited to what is retained."""
    seconds = min(seconds, layout.COARSE_SECONDS)
    kind, unit = next((kind, unit) for longest, kind, unit in _BUCKETS if seconds <= longest)
    merged = max(1, math.ceil(seconds / unit / _MAX_POINTS))
    step, now = merged * unit, time.time()
    steps = range(int(now - seconds) // step, int(now) // step + 1)
    buckets = range(steps.start * merged, steps.stop * merged)
    tallies = TallyReader(keyspace).each_bucket(kind, buckets, scope, arm)
    history = PolicyStore(keyspace).history(scope)

    @cache
    def policy_of(index: int) -> Policy | None:
        try:
            whole = policy_from(history[index].policy)
        except InvalidPolicy:
            return None
        return whole if arm is None else whole.arm_policies.get(arm)

    points = []
    for number, start in enumerate(range(steps.start * step, steps.stop * step, step)):
        before = (i for i, revision in enumerate(history) if revision.at.timestamp() < start + step)
        policy = next(map(policy_of, before), None)
        points.append(_point(start, tallies[number * merged : (number + 1) * merged], policy))
    changes = [revision for revision in reversed(history) if revision.at >= points[0].at]
    return Timeline(scope, arm, step, points, changes)


def _point(start: int, tallies: list[SeriesTally], policy: Policy | None) -> Point:
    budget = dict(policy.shares) if policy else {}
    types = {}
    for name in sorted({*budget, *tallies[0].types}):
        parts = [tally.types[name] for tally in tallies]
        types[name] = TypePoint(
            budget.get(name),
            round(sum(part.expected for part in parts), 6),
            sum(part.served for part in parts),
            sum(part.viewed for part in parts),
            sum(part.engaged for part in parts),
        )
    slates, tolerance = sum(tally.slates for tally in tallies), policy.tolerance if policy else None
    return Point(datetime.fromtimestamp(start, UTC), slates, tolerance, types)
