"""A worker's Prometheus metrics. docs/metrics.md lists them."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from blending.control.price_learner import Spread
from stream_app import native_core
from stream_app.events.data_faults import Fault
from stream_app.events.dead_letters import Reason
from stream_app.policy.scopes import PolicySet
from stream_app.serving.personalizer import PricesInForce, Segment
from stream_app.store.prices import PriceState
from stream_app.store.tallies.layout import OTHER
from stream_app.store.tallies.slate_groups import SlateCounts

MAX_EXPOSURE_SERIES = 2000

_LATENCY_EDGES = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0)
# Prices that are this much older than their scope's newest are taken for a retired ranker's.
_RETIRED_SECONDS = 600


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.impressions = self._counter("impressions", "Impressions that the broker confirmed.")
        self.dead_letters = self._counter("dead_letters", "Records that were rejected.", "reason")
        self.unscored_candidates = self._counter(
            "unscored_candidates", "Candidates whose score was null, missing or NaN."
        )
        self.untyped_candidates = self._counter(
            "untyped_candidates", "Candidates that were left out for lack of a type."
        )
        self.left_out = self._counter(
            "left_out", "Records that the field mapping's `where` left out.", "topic"
        )
        self._priced = self._counter(
            "personalize_requests",
            "Requests under a personalised policy, by what their shares followed.",
            "priced_by",
        )
        self._priced_so_far: Mapping[str, int] = {}
        self._data_faults = self._counter(
            "data_faults", "Times that data was found lost, repeated or withheld.", "fault"
        )
        self._faults_so_far: Mapping[Fault, int] = {}
        self.monitored = self._counter("monitored", "Records that the monitor has read.", "topic")
        self.alerts = self._counter("alerts", "Alerts fired and resolved.", "kind", "status")
        self.deliveries = self._counter(
            "deliveries", "Attempts to send a notification.", "receiver", "outcome"
        )
        self._gauge("native_core", "1 if the native core is in use.").set(native_core.is_in_use())
        self.latency = Latency()
        self.lag = self._gauge(
            "consumer_lag_records", "Records not yet processed.", "role", "topic", "partition"
        )
        self.stall = self._gauge(
            "stall_seconds", "Time for which an agent has made no progress.", "role"
        )
        self.policy_age = self._gauge(
            "policy_age_seconds", "Time since the policies were last read."
        )
        self.registry_wait = self._gauge(
            "registry_wait_seconds", "Time for which a record has waited for the schema registry."
        )
        self.tallies_wait = self._gauge(
            "tallies_wait_seconds", "Time since Redis stopped accepting tallies."
        )

        # Only the leading monitor reports these, so that a sum over workers counts nothing twice.
        self.leader = self._gauge("leader", "1 on the worker that evaluates and sends alerts.")
        self.firing = self._gauge("alerts_firing", "Alerts that are open.", "kind")
        self.pending = self._gauge(
            "pending_deliveries", "Notifications still to be sent.", "receiver"
        )
        self.unjudged = self._counter(
            "unjudged_slates", "Slates that the drift tests left out.", "reason"
        )
        self.uncounted = self._counter(
            "uncounted_impressions", "Impressions whose request_id was already counted.", "reason"
        )
        self._slates = self._counter(
            "slates", "Slates that the alert rules have evaluated.", "scope", "arm"
        )
        self._items = [
            self._counter(f"{name}_items", meaning, "scope", "arm", "content_type")
            for name, meaning in (
                ("served", "Positions that were filled."),
                ("expected", "Positions expected from the logged probabilities."),
                ("budgeted", "Positions that the budget asked for."),
            )
        ]
        self._exposure_labels: set[tuple[str, ...]] = set()
        self.personalization = PersonalizationGauges()

        self.registry.register(self.latency)
        self.registry.register(self.personalization)
        ProcessCollector(registry=self.registry)
        # Start each series at 0, because Prometheus sees no increase in a series' first sample.
        for reason in Reason:
            self.dead_letters.labels(reason.value)
        for why in ("repeat", "shared_request_id"):
            self.uncounted.labels(why)
        for omission in ("late", "market_cap"):
            self.unjudged.labels(omission)

    def count_priced(self, totals: Mapping[str, int]) -> None:
        """Bring the counter of personalised requests up to a `Personalizer`'s running totals."""
        before, self._priced_so_far = self._priced_so_far, dict(totals)
        for priced_by, total in self._priced_so_far.items():
            self._priced.labels(priced_by).inc(total - before.get(priced_by, 0))

    def count_faults(self, totals: Mapping[Fault, int]) -> None:
        """Bring the counter of data faults up to a `FaultReporter`'s running totals."""
        before, self._faults_so_far = self._faults_so_far, dict(totals)
        for fault, total in self._faults_so_far.items():
            self._data_faults.labels(fault.value).inc(total - before.get(fault, 0))

    def count_exposure(self, slates: SlateCounts, policies: PolicySet) -> None:
        """Add these slates to the counters of served, expected and budgeted positions.

        Only names from live policies become labels, so producers cannot raise the cardinality.
        Everything else is counted as "(other)".
        """
        group, positions = slates.group, float(slates.lengths.sum())
        live = policies.policy_of(group.scope, group.arm)
        names = [name for name in group.budget if live and name in live.shares]
        series = (group.scope, group.arm or "")
        new = {(*series, name) for name in (*names, OTHER)} - self._exposure_labels
        if live and len(self._exposure_labels) + len(new) <= MAX_EXPOSURE_SERIES:
            self._exposure_labels |= new
        else:
            series, names = (OTHER, ""), []
        self._slates.labels(*series).inc(len(slates.lengths))
        served = {name: float(slates.served[name].sum()) for name in names}
        promised = slates.expected or slates.served
        expected = {name: float(promised[name].sum()) for name in names}
        budgeted = {name: group.budget[name] * positions for name in names}
        for counter, amounts in zip(self._items, (served, expected, budgeted), strict=True):
            # Expected counts are stored to seven digits, so a smaller remainder is rounding error.
            rest = positions - sum(amounts.values())
            for name, amount in (amounts | {OTHER: rest * (rest > 1e-6 * positions)}).items():
                counter.labels(*series, name).inc(amount)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(name, meaning, labels, namespace="slateblend", registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(name, meaning, labels, namespace="slateblend", registry=self.registry)


class _PersonalizedArm(NamedTuple):
    #: The scope, and the arm or "".
    labels: tuple[str, str]
    strength: float
    is_active: bool
    spread: Mapping[str, Spread]


class PersonalizationGauges(Collector):
    """The strength, state and spread of each personalised scope and arm.

    An update replaces them all at once, so a scrape never sees a part of them or a stale label.
    """

    def __init__(self) -> None:
        self._arms: list[_PersonalizedArm] = []

    def update(
        self,
        policies: PolicySet,
        states: Iterable[PriceState],
        in_force: Mapping[Segment, PricesInForce],
    ) -> None:
        """Describe the live policies, given what is learnt and the prices that have not lapsed.

        Ranker versions come from producers, and so never become labels. A scope and arm has the
        spread of its main segment. Scopes past `MAX_EXPOSURE_SERIES` types in all are left out.
        """
        learnt: dict[tuple[str, str | None, str], list[PriceState]] = {}
        for state in states:
            if state.in_force and (applied := in_force.get(state.segment)):
                key = (state.segment.scope, state.segment.arm, applied.policy_version)
                learnt.setdefault(key, []).append(state)
        arms, room = [], MAX_EXPOSURE_SERIES
        for scope, whole in sorted(policies.policies.items()):
            for arm in whole.arm_policies or (None,):
                policy = whole if arm is None else whole.arm_policies[arm]
                if policy.personalizes and len(policy.shares) <= room:
                    room -= len(policy.shares)
                    own = learnt.get((scope, arm, policy.version))
                    spread = _main_segment(own).spread if own else {}
                    labels = (scope, arm or "")
                    arms.append(_PersonalizedArm(labels, policy.personalize, bool(own), spread))
        self._arms = arms

    def clear(self) -> None:
        self._arms = []

    def collect(self) -> Iterator[GaugeMetricFamily]:
        def gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"slateblend_{name}", meaning, None, ["scope", "arm", *labels])

        strength = gauge("personalize_strength", "The policy's personalize, from 0 to 1.")
        active = gauge("personalize_active", "1 if active, and 0 while learning or lapsed.")
        share = gauge(
            "personalize_share",
            "The 10th and 90th percentile of a type's share over requests.",
            "content_type",
            "percentile",
        )
        for arm in self._arms:
            strength.add_metric(arm.labels, arm.strength)
            active.add_metric(arm.labels, arm.is_active)
            for name, spread in arm.spread.items():
                share.add_metric([*arm.labels, name, "10"], spread.low)
                share.add_metric([*arm.labels, name, "90"], spread.high)
        yield from (strength, active, share)


def _main_segment(states: list[PriceState]) -> PriceState:
    """Return the state that rests on the most requests, of those that are still being updated."""
    newest = max(state.updated_at for state in states)
    current = (state for state in states if newest - state.updated_at < _RETIRED_SECONDS)
    return max(current, key=lambda state: state.requests)


class Latency(Collector):
    """A latency histogram that observes a whole batch at a time.

    prometheus_client's own histogram takes two locks for each value.
    """

    def __init__(self) -> None:
        self._counts, self._sum = [0] * (len(_LATENCY_EDGES) + 1), 0.0

    def observe(self, written_ms: Iterable[int | None], now: float) -> None:
        """Record the time from each Kafka timestamp, in milliseconds, to `now`, in seconds."""
        seconds = sorted([now - ms / 1000 for ms in written_ms if ms is not None and ms > 0])
        counted = 0
        for bucket, edge in enumerate((*_LATENCY_EDGES, math.inf)):
            if counted == len(seconds):
                break
            before, counted = counted, bisect_right(seconds, edge)
            self._counts[bucket] += counted - before
        # A producer's clock may be ahead of this one.
        self._sum += sum(seconds[bisect_right(seconds, 0) :])

    def collect(self) -> Iterator[HistogramMetricFamily]:
        edges = [*map(str, _LATENCY_EDGES), "+Inf"]
        yield HistogramMetricFamily(
            "slateblend_latency_seconds",
            "Time from a candidates record's timestamp until its impression was confirmed.",
            list(zip(edges, accumulate(self._counts), strict=True)),
            self._sum,
        )
