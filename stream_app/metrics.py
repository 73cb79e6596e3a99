"""A worker's Prometheus metrics. docs/metrics.md lists them."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector

from stream_app.events.dead_letters import Reason
from stream_app.policy.scopes import PolicySet
from stream_app.store.tallies.evidence import SlateCounts
from stream_app.store.tallies.layout import OTHER

MAX_EXPOSURE_SERIES = 2000

_LATENCY_EDGES = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.impressions = self._counter("impressions", "Impressions that the broker confirmed.")
        self.dead_letters = self._counter("dead_letters", "Records that were rejected.", "reason")
        self.unscored_candidates = self._counter(
            "unscored_candidates", "Candidates whose score was null, missing or NaN."
        )
        self.monitored = self._counter("monitored", "Records that the monitor has read.", "topic")
        self.alerts = self._counter("alerts", "Alerts fired and resolved.", "kind", "status")
        self.deliveries = self._counter(
            "deliveries", "Attempts to send a notification.", "receiver", "outcome"
        )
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
        self.tallies_wait = self._gauge(
            "tallies_wait_seconds", "Time since Redis stopped accepting tallies."
        )

        # Only the leading monitor reports these, so that a sum over workers counts nothing twice.
        self.leader = self._gauge("leader", "1 on the worker that evaluates and sends alerts.")
        self.firing = self._gauge("alerts_firing", "Alerts that are open.", "kind")
        self.pending = self._gauge(
            "pending_deliveries", "Notifications still to be sent.", "receiver"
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

        self.registry.register(self.latency)
        ProcessCollector(registry=self.registry)
        # Start each series at 0, because Prometheus sees no increase in a series' first sample.
        for reason in Reason:
            self.dead_letters.labels(reason.value)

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


class Latency(Collector):
    """A latency histogram that observes a whole batch at a time.

    prometheus_client's own histogram takes two locks for each value.
    """

    def __init__(self) -> None:
        self._counts, self._sum = [0] * (len(_LATENCY_EDGES) + 1), 0.0

    def observe(self, written_ms: Iterable[int | None], now: float) -> None:
        """Record the time from each Kafka timestamp, in milliseconds, to `now`, in seconds."""
        for written in written_ms:
            if written is not None and written > 0:
                seconds = max(now - written / 1000, 0)
                self._counts[bisect_left(_LATENCY_EDGES, seconds)] += 1
                self._sum += seconds

    def collect(self) -> Iterator[HistogramMetricFamily]:
        edges = [*map(str, _LATENCY_EDGES), "+Inf"]
        yield HistogramMetricFamily(
            "slateblend_latency_seconds",
            "Time from a candidates record's timestamp until its impression was confirmed.",
            list(zip(edges, accumulate(self._counts), strict=True)),
            self._sum,
        )
