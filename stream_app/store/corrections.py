"""The corrections of `hold` in Redis, format 1: two of the alert store's tables.

They are saved in `RuleEvaluator`'s transaction, so one set is in force however many workers run.
"""

import msgspec

from blending.budget import Budget
from stream_app.policy.scopes import Corrections
from stream_app.store.alerts import Table
from stream_app.store.published import PublishedTable


class HoldState(msgspec.Struct, frozen=True):
    """The correction and attainable shares that the monitor computed for one scope and arm."""

    scope: str
    arm: str | None
    # The correction applies only under this version of the arm's policy.
    policy_version: str
    probabilities: dict[str, float] | None
    attainable: dict[str, float]
    margins: dict[str, float]
    requests: int
    since: float


def published_hold_states() -> PublishedTable[HoldState]:
    return PublishedTable("holdings", HoldState, expiry_table="hold")


def corrections_in(hold_states: Table[HoldState]) -> Corrections:
    return {
        (state.scope, state.arm, state.policy_version): Budget(state.probabilities)
        for _, state in hold_states
        if state.probabilities
    }
