"""The impression record: a slate as it was served, with its policy and propensities."""

from datetime import datetime
from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, Raw, UnsetType

SCHEMA_VERSION = 1


class Item(msgspec.Struct, gc=False):
    """The item at one position of the slate."""

    position: Annotated[int, Meta(description="Counted from 0 at the top.")]
    item_id: str
    content_type: str
    score: float | None
    rank: Annotated[int, Meta(description="Within the content type, from 0.")]
    propensity: Annotated[
        float | None, Meta(description="P(this item at this position), over all possible slates.")
    ]
    step_probability: Annotated[float, Meta(description="P(this item here | the items above).")]
    metadata: Raw | UnsetType = UNSET


class PropensityRow(msgspec.Struct, gc=False):
    """An item that could have been shown, and its probability at each position."""

    item_id: str
    content_type: str
    rank: int
    positions: list[float]


class AppliedPolicy(msgspec.Struct, frozen=True):
    """The policy that made the slate. Scope and version are null where there was none."""

    scope: str | None
    version: str | None
    arm: str | None
    strategy: str
    budget: dict[str, float]
    tolerance: float | None
    protect: list[str] | UnsetType = UNSET
    split: (
        Annotated[str, Meta(description="A digest of the arms and their traffic.")] | UnsetType
    ) = UNSET
    probabilities: (
        Annotated[
            dict[str, float],
            Meta(description="Under hold or personalize: the shares that the slate was drawn by."),
        ]
        | UnsetType
    ) = UNSET
    personalize: float | UnsetType = UNSET
    priced_by: (
        Annotated[
            Literal["ranks", "scores"],
            Meta(description="Under personalize: absent if the request got the common shares."),
        ]
        | UnsetType
    ) = UNSET


class Impression(msgspec.Struct, gc=False):
    """A slate as it was served."""

    schema_version: int
    request_id: str
    surface: str
    market: str | None
    user_id: str | None
    timestamp: datetime | None
    slate_size: Annotated[int, Meta(description="Positions asked for; items may be fewer.")]
    policy: AppliedPolicy
    pool_sizes: dict[str, int]
    expected_counts: dict[str, float] | None
    log_probability: float
    items: list[Item]
    context: Raw | UnsetType = UNSET
    propensity_matrix: list[PropensityRow] | UnsetType | None = UNSET
    ranker_version: Annotated[str, Meta(description="Only under personalize.")] | UnsetType = UNSET
