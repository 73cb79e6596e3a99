"""Arguments that several commands share."""

from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from stream_app.policy.document import Policy
    from stream_app.policy.scopes import PolicySet


class KindName(click.Choice[str]):
    """A choice that also accepts variants, such as `dead_letter` or `policies`."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        typed = str(value).strip().lower().replace("_", "-")
        for spelling in (typed, f"{typed}s", typed.replace("ies", "y")):
            if spelling in self.choices:
                return spelling
        return super().convert(value, param, ctx)


def budget_or_policy(
    budget: str | None, policy_file: str | None, strategy: str | None = None
) -> "PolicySet":
    """Return the policies from --budget or --policy. Exactly one of the two must be given."""
    if (budget is None) == (policy_file is None):
        raise click.UsageError("Give either --budget or --policy")
    if strategy and policy_file:
        raise click.UsageError("--strategy goes with --budget; a policy names its own")

    from stream_app.policy.document import policy_from
    from stream_app.policy.file import read_policies
    from stream_app.policy.scopes import EVERYWHERE, PolicySet

    if policy_file is not None:
        return PolicySet(read_policies(policy_file, lone_policy_allowed=True))
    shares = budget_policy(budget or "").budget
    return PolicySet({EVERYWHERE: policy_from({"budget": shares, "strategy": strategy})})


def corrected(policies: "PolicySet", probabilities: str) -> "PolicySet":
    """Return the policies with these sampling probabilities as the correction of `hold`.

    They apply to every policy and arm that has `hold` and the same content types. Raises
    click.UsageError if there is none.
    """
    from blending.budget import Budget

    shares = budget_policy(probabilities).shares
    corrections = {
        (scope, arm, policy.version): Budget(dict.fromkeys(policy.shares, 0) | dict(shares))
        for scope, whole in policies.policies.items()
        for arm, policy in [(None, whole), *whole.arm_policies.items()]
        if policy.holds and dict(policy.shares.positive).keys() == dict(shares.positive).keys()
    }
    if not corrections:
        raise click.UsageError("--probabilities needs a --policy with hold, and the same types")
    return policies.with_corrections(corrections)


def budget_policy(*words: str) -> "Policy":
    """Return the policy for shares typed as `music=70 podcast=30`, or as a JSON object."""
    from blending.names import canonical_name
    from stream_app.policy.document import InvalidPolicy, Policy, load_json, policy_from

    text = " ".join(words)
    if text.lstrip().startswith("{"):
        try:
            return policy_from({"budget": load_json(text)})
        except (ValueError, RecursionError) as error:
            raise InvalidPolicy(f"the budget starts with {{ but is not JSON: {error}") from None
    policy = policy_from({"budget": text})
    for name in policy.budget:
        if name.replace("-", "_") in {*Policy.field_names()} - {"hold"}:
            raise click.UsageError(f"{name} is a field of the policy, not a content type")
        if not any(name in canonical_name(word) for word in words):
            raise click.UsageError(f"{name.split()[0]!r} has no share: write type=share")
    return policy
