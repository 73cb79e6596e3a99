"""Find the policy and the arm that apply to a request."""

import reprlib
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import msgspec
from msgspec import UNSET, Raw

from blending.budget import Budget
from blending.experiments.arms import assign_arm
from blending.names import canonical_name
from blending.slate import Strategy
from blending.strategies import strategy_named
from stream_app.events.impressions import AppliedPolicy
from stream_app.limits import MAX_ID_CHARACTERS
from stream_app.policy.document import InvalidPolicy, Policy, digest

EVERYWHERE = "*"
CORRECTION_MARK = "."

#: The sampling probabilities of `hold`, keyed by scope, arm and the policy version they are for.
Corrections = Mapping[tuple[str, str | None, str], Budget]
_UNCORRECTED: Corrections = {}


def canonical_scope(written: str) -> str:
    """Return the scope's canonical form, or raise InvalidPolicy if no request can match it."""
    parts = [canonical_name(part) for part in written.split("/")]
    scope = "/".join(parts)
    shown = reprlib.repr(written)
    if not all(parts) or not scope.isprintable() or (EVERYWHERE in parts and len(parts) > 1):
        raise InvalidPolicy(f"{shown} is not a scope: write surface/market, surface or *")
    if max(map(len, parts)) > MAX_ID_CHARACTERS or len(scope) > 2 * MAX_ID_CHARACTERS + 1:
        raise InvalidPolicy(
            f"the scope {shown} is over the limit of {MAX_ID_CHARACTERS} characters"
        )
    return scope


def corrected_version(policy: Policy, probabilities: Budget) -> str:
    """Return the version that impressions log while `hold` corrects the policy's probabilities."""
    return policy.version + CORRECTION_MARK + digest(dict(probabilities))


class DrawnBy(NamedTuple):
    """The shares that a slate is drawn by, and how its impression describes them."""

    shares: Budget | None
    applied: AppliedPolicy
    applied_json: Raw

    @classmethod
    def of(cls, shares: Budget | None, applied: AppliedPolicy) -> "DrawnBy":
        return cls(shares, applied, Raw(msgspec.json.encode(applied)))


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """A policy prepared for serving, with everything that requests need computed in advance."""

    policy: Policy
    # The sampling probabilities, which `hold` may have corrected. `applied` has the configured
    # budget.
    budget: Budget | None
    strategy: Strategy
    applied: AppliedPolicy
    arms: Mapping[str, "Plan"] = field(default_factory=dict)
    drawn_by: DrawnBy = field(init=False)
    #: A size of 0 for each type of the budget.
    empty_pools: dict[str, int] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "drawn_by", DrawnBy.of(self.budget, self.applied))
        object.__setattr__(self, "empty_pools", dict.fromkeys(self.applied.budget, 0))

    @classmethod
    def of(cls, scope: str, whole: Policy, corrections: Corrections = _UNCORRECTED) -> "Plan":
        """Return the plan for a scope's policy and its arms, with any corrections applied."""

        def plan(policy: Policy, arm: str | None, arms: Mapping[str, Plan]) -> Plan:
            is_corrected = policy.holds or policy.personalizes
            correction = corrections.get((scope, arm, policy.version)) if is_corrected else None
            drawn_by = policy.shares if correction is None else correction
            applied = AppliedPolicy(
                scope,
                whole.version if correction is None else corrected_version(whole, correction),
                arm,
                policy.strategy,
                dict(policy.shares),
                policy.tolerance,
                (policy.strategy == "at_least" and policy.protect) or UNSET,
                (arm and whole.split_id) or UNSET,
                dict(drawn_by) if is_corrected else UNSET,
                policy.personalize if policy.personalizes else UNSET,
                **policy.page_rules,
            )
            return cls(policy, drawn_by, policy.make_strategy(), applied, arms)

        return plan(
            whole, None, {name: plan(arm, name, {}) for name, arm in whole.arm_policies.items()}
        )

    def arm_for(self, seed: str, user_id: str | None, request_id: str) -> "Plan":
        """Return the plan of the user's arm. A request without a user is assigned by its own id."""
        unit = f"request\0{request_id}" if user_id is None else f"user\0{user_id}"
        return self.arms[assign_arm(self.policy.traffic, f"{seed}\0{self.applied.scope}", unit)]


NO_POLICY = Plan(
    Policy.model_construct(budget={}, strategy="score"),
    None,
    strategy_named("score"),
    AppliedPolicy(None, None, None, "score", {}, None),
)


class Replaced(NamedTuple):
    """A scope's previous policy, and when it was replaced, in seconds since 1970."""

    policy: Policy
    at: float


class PolicySet:
    """An immutable snapshot of the policies in force, which threads can share."""

    def __init__(
        self,
        policies: Mapping[str, Policy],
        replaced: Mapping[str, Replaced] | None = None,
        deleted: Container[str] = (),
        corrections: Corrections = _UNCORRECTED,
    ) -> None:
        self.policies, self.replaced, self.deleted = policies, replaced or {}, deleted
        self.corrections = corrections
        self._plans: dict[str, Plan] = {}

    def with_corrections(self, corrections: Corrections) -> "PolicySet":
        return PolicySet(self.policies, self.replaced, self.deleted, corrections)

    def with_arms(self) -> list[Policy]:
        """Return every policy that slates may be drawn by: each arm's, or else the scope's."""
        return [each for p in self.policies.values() for each in p.arm_policies.values() or [p]]

    @cached_property
    def caps_groups(self) -> bool:
        """Whether any policy has `max_per_group`. If none has, groups need not be decoded."""
        return any(policy.caps_groups for policy in self.policies.values())

    def policy_of(self, scope: str, arm: str | None) -> Policy | None:
        """Return the policy of exactly this scope and arm, or None if there is none."""
        policy = self.policies.get(scope)
        return policy.arm_policies.get(arm) if policy and arm is not None else policy

    def plan_for(self, surface: str, market: str | None) -> Plan:
        """Return the plan for `surface/market`, else `surface`, else `*`, else NO_POLICY."""
        scope = f"{surface}/{market}" if market else surface
        if scope not in self.policies:
            scope = surface if surface in self.policies else EVERYWHERE
        return self._plans.get(scope) or self._plan(scope)

    def changed_since(self, surface: str, market: str | None, time_ms: int | None) -> bool:
        """Return whether the policy for this surface and market was replaced after `time_ms`."""
        replaced = self.replaced.get(self.plan_for(surface, market).applied.scope or "")
        return replaced is not None and 0 < (time_ms or 0) < replaced.at * 1000

    def _plan(self, scope: str) -> Plan:
        policy = self.policies.get(scope)
        plan = self._plans[scope] = (
            NO_POLICY if policy is None else Plan.of(scope, policy, self.corrections)
        )
        return plan
