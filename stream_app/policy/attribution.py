"""Decide which scope and arm a served slate is counted under, and which budget it must meet."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from blending.strategies import STRATEGIES
from stream_app.events.served import LoggedPolicy
from stream_app.policy.scopes import Plan, PolicySet

_BLENDERS = {name for name, strategy in STRATEGIES.items() if strategy.aims_at_budget}


class Attribution(NamedTuple):
    """The scope and arm that a slate is counted under, and the budget it is checked against."""

    scope: str
    arm: str | None
    # The budget is empty if there is no policy. The scope is then the surface.
    budget: Mapping[str, float]
    tolerance: float
    aims_at_budget: bool
    # The shares of the current policy for this scope and arm, if there is one. Its types are exempt
    # from the cap on how many types are counted.
    live_types: Mapping[str, float] | None
    # Under at_least, the budget is only a floor, and only for these types.
    protect: Sequence[str] | None
    split: str


def attribute(
    logged: LoggedPolicy, surface: str, market: str | None, policies: PolicySet, outdated: bool
) -> Attribution:
    """Attribute a slate to the policy that it logged or, if it logged none, to the one in force.

    An `outdated` slate was written before its scope's latest change, so the previous policy is the
    one that was in force.
    """
    plan = policies.plan_for(surface, market)
    if outdated and plan.applied.scope:
        plan = Plan.of(plan.applied.scope, policies.replaced[plan.applied.scope].policy)
    scope = plan.applied.scope or surface
    budget: Mapping[str, float] = plan.applied.budget
    if logged.made_without_policy:
        scope, budget = surface, {}
    elif logged.budget is not None:
        scope, budget = logged.scope or scope, logged.budget
    live = policies.policy_of(scope, logged.arm)
    own = live if live and not outdated else plan.policy
    strategy = own.strategy if logged.budget is None else logged.strategy
    return Attribution(
        scope,
        logged.arm,
        budget,
        logged.tolerance or own.tolerance,
        logged.budget is not None and logged.strategy in _BLENDERS,
        live.shares if live else None,
        (logged.protect or own.protect) if strategy == "at_least" else None,
        logged.split,
    )
