"""The interface of an alert rule, and its input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from stream_app.alerts.tracker import AlertTracker
from stream_app.policy.scopes import PolicySet
from stream_app.store.alerts import Table
from stream_app.store.tallies.evidence import Evidence


@dataclass(frozen=True)
class RuleContext:
    """The input to one evaluation of the rules. Times are in seconds since 1970."""

    now: float
    # Every record that the topics held at this time has been counted, and is in this evidence or in
    # earlier evidence.
    watermark: float
    evidence: Evidence
    policies: PolicySet
    policy_faults: Mapping[str, str]


class Rule(Protocol):
    """A check that the leader runs repeatedly, and that fires or clears alerts on the tracker."""

    @property
    def tables(self) -> Sequence[Table[Any]]:
        """The tables of the rule's state, which are saved so that a new leader can take over."""

    def evaluate(self, context: RuleContext, tracker: AlertTracker) -> None: ...
