"""What a rule is, and what it is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from stream_app.alerts.tracker import AlertTracker
from stream_app.policy.scopes import PolicySet
from stream_app.store.alerts import Table
from stream_app.store.tallies.evidence import Evidence


@dataclass(frozen=True)
class RuleContext:
    now: float
    # All that the topics held at this time has been counted, and is in this or earlier evidence.
    watermark: float
    evidence: Evidence
    policies: PolicySet
    policy_faults: Mapping[str, str]


class Rule(Protocol):
    @property
    def tables(self) -> Sequence[Table[Any]]:
        """All that the rule must remember when another worker takes over."""

    def evaluate(self, context: RuleContext, tracker: AlertTracker) -> None: ...
