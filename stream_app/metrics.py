"""Every metric of a worker. docs/operations.md lists them."""

from prometheus_client import CollectorRegistry, Counter


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.impressions = self._counter("impressions", "Impressions that the broker confirmed.")
        self.dead_letters = self._counter("dead_letters", "Records refused.", "reason")
        self.unscored_candidates = self._counter(
            "unscored_candidates", "Candidates whose score was null, missing or NaN."
        )
        self.monitored = self._counter("monitored", "Records that the monitor has read.", "topic")
        self.alerts = self._counter("alerts", "Alerts fired and resolved.", "kind", "status")
        self.deliveries = self._counter(
            "deliveries", "Attempts to send an alert.", "receiver", "outcome"
        )

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(name, meaning, labels, namespace="slateblend", registry=self.registry)
