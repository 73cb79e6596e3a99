"""One outage on many scopes, through the drift rule, the tracker and the router, as if live."""

from typing import NamedTuple

import msgspec
import numpy as np

from stream_app.alerts.routing import Router
from stream_app.alerts.rules.budget_drift import BudgetDriftRule
from stream_app.alerts.rules.rule import RuleContext
from stream_app.alerts.tracker import AlertTracker
from stream_app.config.settings import Settings
from stream_app.policy.scopes import PolicySet
from stream_app.store.corrections import published_hold_states
from stream_app.store.tallies.evidence import Evidence
from stream_app.store.tallies.slate_groups import EVENT, SlateCounts, SlateGroup
from tests import sessions
from tests.samples import BUDGET
from tests.sessions import HOUR, MINUTE, START

_BEGINS, _ENDS, _STEP_SECONDS = 15 * MINUTE, 15 * MINUTE + HOUR, 10


class Outage(NamedTuple):
    alerts: int
    #: The Slack posts that say that it is firing.
    posts: int
    bytes_per_type: float


def outage_on_many_scopes(rng: np.random.Generator, scopes: int, share: float) -> Outage:
    """Scope k has 5/k requests a second, so the scopes cross at very different times."""
    streams = {}
    for k in range(1, scopes + 1):
        traffic = sessions.sessions(rng, 5 / k, _ENDS + 10 * MINUTE)
        traffic = traffic.falling(rng, share, _BEGINS, _ENDS)
        streams[f"s{k}"] = sessions.as_served(traffic, traffic.podcasts(rng), rng)
    for_seconds = Settings.model_fields["alert_for_seconds"].default
    rule = BudgetDriftRule(for_seconds, published_hold_states().rows)
    tracker = AlertTracker(Settings.model_fields["resolve_seconds"].default)
    router, alerts, posts = Router(for_seconds), set(), 0
    for now in START + np.arange(_STEP_SECONDS, _ENDS + 10 * MINUTE, _STEP_SECONDS):
        counts = (_counted(scope, slates, now) for scope, slates in streams.items())
        evidence = Evidence(b"", slates=[each for each in counts if len(each.lengths)])
        tracker.begin(now)
        rule.evaluate(RuleContext(now, now + 1, evidence, PolicySet({}), {}), tracker)
        tracker.finish()
        routed = router.route(tracker, now)
        alerts |= {alert.id for alert in routed.alerts}
        posts += sum(notice.status == "firing" for notice in routed.incidents)
        if now == START + _BEGINS:
            rows = (row for table in rule.tables for _, row in table)
            size = sum(len(msgspec.msgpack.encode(row, enc_hook=float)) for row in rows)
    return Outage(len(alerts), posts, size / scopes / len(BUDGET))


def _counted(scope: str, slates: sessions.Served, now: float) -> SlateCounts:
    rows = slice(*slates.times.searchsorted([now - _STEP_SECONDS, now]))
    events = np.zeros(rows.stop - rows.start, EVENT)
    events["time"], events["voter"] = slates.times[rows], slates.voters[rows]
    served, expected = (
        dict(zip(BUDGET, c[rows].T, strict=True)) for c in (slates.counts, slates.meant)
    )
    group = SlateGroup(scope, None, BUDGET, 0.1, None, True)
    return SlateCounts(group, slates.lengths[rows], served, expected, None, events, [], now)
