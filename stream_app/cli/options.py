"""Arguments that several commands share."""

from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from stream_app.policy.document import Policy


class KindName(click.Choice[str]):
    """A choice that also takes `dead_letter` for `dead-letters`, and `policies` for `policy`."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        typed = str(value).strip().lower().replace("_", "-")
        for spelling in (typed, f"{typed}s", typed.replace("ies", "y")):
            if spelling in self.choices:
                return spelling
        return super().convert(value, param, ctx)


def budget_policy(text: str) -> "Policy":
    """The policy that `--budget TEXT` stands for."""
    from stream_app.policy.document import policy_from

    return policy_from({"budget": shares_argument(text)})


def shares_argument(text: str) -> Any:
    """`music=70,podcast=30`, or the same as a JSON object."""
    from stream_app.policy.document import InvalidPolicy, load_json

    if not text.lstrip().startswith("{"):
        return text
    try:
        return load_json(text)
    except (ValueError, RecursionError) as error:
        raise InvalidPolicy(f"the budget starts with {{ but is not JSON: {error}") from None
