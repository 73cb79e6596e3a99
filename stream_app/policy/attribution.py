"""What a served slate is counted under, and judged against."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from blending.strategies import STRATEGIES
from stream_app.events.served import LoggedPolicy
from stream_app.policy.scopes import Plan, PolicySet

_BLENDERS = {name for name, strategy in STRATEGIES.items() if strategy.aims_at_budget}


class Attribution(NamedTuple):
    scope: str
    arm: str | None
    # Empty where there is no policy; the scope is then the surface.
    budget: Mapping[str, float]
    tolerance: float
    aims_at_budget: bool
    # The types of the live policy of this scope and arm, if it has one. No cap applies to those.
    live_types: Mapping[str, float] | None
    # Under at_least, the budget is only a floor, and only for these types.
    protect: Sequence[str] | None
    split: str


def attribute(
    logged: LoggedPolicy, surface: str, market: str | None, policies: PolicySet, outdated: bool
) -> Attribution:
    """The policy that the slate was made under or, if it names none, the one in force.

    An `outdated` slate was written before its scope's latest change, and gets the policy from then.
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
