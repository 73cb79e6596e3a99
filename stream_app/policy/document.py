"""A policy as people write it."""

import difflib
import hashlib
import json
import reprlib
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from blending.budget import MAX_TYPES, Budget, read_weights
from blending.names import canonical_name
from blending.slate import MAX_POSITIONS
from blending.strategies import STRATEGIES, strategy_named
from stream_app.errors import PlainError, describe_faults
from stream_app.limits import MAX_ID_CHARACTERS, MAX_POLICY_BYTES

_BUDGET_SCHEMA = {
    "type": "object",
    "additionalProperties": {"type": ["number", "string"], "minimum": 0},
    "minProperties": 1,
    "maxProperties": MAX_TYPES,
}


class InvalidPolicy(PlainError):
    pass


class Policy(BaseModel):
    """How the slates of one scope are made."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    budget: Annotated[dict[str, int | float], WithJsonSchema(_BUDGET_SCHEMA)] = Field(
        description='Weights by content type (0.7, 70 or "70%"), scaled to sum to one.'
    )
    slate_size: int = Field(10, ge=1, le=MAX_POSITIONS)
    tolerance: float = Field(
        0.1, gt=0, lt=1, description="Relative: at 0.1, a budget of 20% is met from 18% to 22%."
    )
    strategy: str = Field("multinomial", json_schema_extra={"enum": [*STRATEGIES]})
    propensity_matrix: bool = Field(False, description="Log the whole matrix in each impression.")
    schema_version: Literal[1] = 1

    @model_validator(mode="before")
    @classmethod
    def _known_fields(cls, written: Any) -> Any:
        if not isinstance(written, dict):
            raise ValueError(
                'a policy is an object, as in {"budget": {"music": 70, "podcast": 30}}'
            )
        # Null is how most writers say "not set", and `hold: false` asks for nothing.
        given = {
            name: value
            for name, value in written.items()
            if value is not None or name not in {*cls.model_fields, "arms", "hold"}
            if (name, value) != ("hold", False)
        }
        for name in given:
            if name not in cls.model_fields:
                close = difflib.get_close_matches(str(name)[:64].lower(), cls.model_fields, n=1)
                known = f"the fields are {', '.join(cls.model_fields)}"
                hint = f"did you mean {close[0]!r}?" if close else known
                raise ValueError(f"{reprlib.repr(name)} is not a policy field ({hint})")
        return given

    @field_validator("budget", mode="before")
    @classmethod
    def _weights(cls, written: Any) -> dict[str, int | float]:
        if not isinstance(written, dict | str):
            raise ValueError('should be shares by content type, as in {"music": 70, "podcast": 30}')
        weights = read_weights(written)
        if max(map(len, weights)) > MAX_ID_CHARACTERS:
            raise ValueError(f"a content type is over the limit of {MAX_ID_CHARACTERS} characters")
        if not all(name.isprintable() for name in weights):
            raise ValueError("a content type has a character that cannot be printed")
        return {
            name: int(weight) if weight.denominator == 1 and weight < 2**53 else float(weight)
            for name, weight in weights.items()
        }

    @field_validator("slate_size", "tolerance", mode="before")
    @classmethod
    def _number(cls, written: Any) -> Any:
        if isinstance(written, bool):
            raise ValueError("should be a number")
        return written

    @field_validator("tolerance", mode="before")
    @classmethod
    def _percentage(cls, written: Any) -> Any:
        if isinstance(written, str) and written.strip().endswith("%"):
            return written.strip()[:-1].strip() + "e-2"
        return written

    @field_validator("strategy")
    @classmethod
    def _strategy(cls, written: str) -> str:
        name = canonical_name(written)[:64]
        strategy_named(name)
        return name

    @cached_property
    def shares(self) -> Budget:
        return Budget(self.budget)

    @cached_property
    def version(self) -> str:
        """A digest of the meaning. Defaults are left out, so a new field changes no version."""
        content = self.as_document() | {"budget": dict(self.shares)}
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:8]

    def as_document(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True)

    def as_json(self) -> str:
        return json.dumps(self.as_document(), ensure_ascii=False)


def policy_from(document: Any) -> Policy:
    """Raises InvalidPolicy."""
    try:
        return Policy.model_validate(document)
    except ValidationError as error:
        raise InvalidPolicy(describe_faults(error)) from None


def parse_policy(text: str) -> Policy:
    """Raises InvalidPolicy."""
    if len(text) > MAX_POLICY_BYTES:
        raise InvalidPolicy(f"the policy is over the limit of {MAX_POLICY_BYTES >> 10} KiB")
    try:
        return policy_from(load_json(text.lstrip("\ufeff")))
    except (ValueError, RecursionError) as error:
        raise InvalidPolicy(f"the policy is not JSON: {error}") from None


def load_json(text: str) -> Any:
    return json.loads(text, object_pairs_hook=without_repeated_keys)


def without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON and YAML readers keep the last of two equal keys in silence."""
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise InvalidPolicy(f"{reprlib.repr(key)} is named twice")
        mapping[key] = value
    return mapping
