"""Preview what a policy would do, on a synthetic request."""

import random
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec import Meta

from blending.budget import MAX_TYPES
from blending.control.prices import personal_shares, usable_strength
from blending.names import canonical_name
from blending.pools import Pools, build_pools
from blending.randomness import RequestRandom
from blending.slate import MAX_POSITIONS
from blending.strategies import TABLES_BY_STRATEGY
from stream_app.events.impressions import PropensityRow
from stream_app.policy.document import Policy, policy_from

_RANKS_SHOWN = 10


class PreviewRequest(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A policy to preview, and the pool sizes of a synthetic request.

    A budgeted type that `pool_sizes` leaves out gets enough candidates to fill the slate.
    """

    policy: dict[str, Any]
    pool_sizes: Annotated[
        dict[str, Annotated[int, Meta(ge=0, le=MAX_POSITIONS)]], Meta(max_length=MAX_TYPES)
    ] = {}
    seed: Annotated[int, Meta(ge=0, le=2**53)] = 0


class PreviewItem(msgspec.Struct, frozen=True):
    content_type: str
    rank: int
    propensity: float | None


class ShareLimits(msgspec.Struct, frozen=True):
    """The least and the most that personalisation can make of one type's share in a request."""

    lowest: float
    highest: float


class PersonalizedPreview(msgspec.Struct, frozen=True):
    """How far personalisation can move a request's shares, with a slate at one extreme."""

    strength: float
    limits: dict[str, ShareLimits]
    # The type with the smallest share, and a slate for a user who wants nothing else.
    favorite_type: str
    items: list[PreviewItem]


class Preview(msgspec.Struct, frozen=True):
    """One sample slate, and the propensities of each type's ten best candidates.

    The policy's arms are ignored. Under `personalize`, these are for a request whose own shares
    equal the budget.
    """

    budget: dict[str, float]
    items: list[PreviewItem]
    expected_counts: dict[str, float] | None
    propensity_matrix: list[PropensityRow] | None
    # If true, real slates will differ from this one, because the preview's scores are random.
    depends_on_scores: bool
    # Null unless `personalize` is in effect and at least two types have a share.
    personalized: PersonalizedPreview | None = None


class _Candidate(NamedTuple):
    item_id: str
    content_type: str
    score: float


def preview(request: PreviewRequest) -> Preview:
    """Draw a slate from synthetic candidates, or raise InvalidPolicy if the policy is invalid."""
    policy, scores = policy_from(request.policy), random.Random(request.seed)
    size, shares = policy.slate_size, policy.shares
    given = {canonical_name(name): count for name, count in request.pool_sizes.items()}
    candidates = [
        _Candidate(f"{name}-{number}", name, scores.random())
        for name, count in (dict.fromkeys(shares, size) | given).items()
        for number in range(count)
    ]
    pools = build_pools(candidates, shares)
    slate = policy.make_strategy().draw(pools, shares, size, RequestRandom(request.seed, "preview"))
    rows = [
        PropensityRow(row.candidate.item_id, row.content_type, row.rank, row.positions.tolist())
        for row in slate.matrix_rows(pools, size)
        if row.rank < _RANKS_SHOWN
    ]
    rows.sort(key=lambda row: (-shares.get(row.content_type, 0), row.content_type, row.rank))
    return Preview(
        dict(shares),
        [*map(PreviewItem, slate.content_types, slate.ranks, slate.propensities)],
        None if slate.expected_counts is None else dict(slate.expected_counts),
        None if slate.tables is None else rows,
        policy.strategy not in TABLES_BY_STRATEGY,
        _personalized(policy, pools, request.seed),
    )


def _personalized(
    policy: Policy, pools: Pools[_Candidate], seed: int
) -> PersonalizedPreview | None:
    names = [name for name, _ in policy.shares.positive]
    if not policy.personalizes or len(names) < 2:
        return None
    by_type = [pools.by_type.get(name, ()) for name in names]
    # For each type, the shares of a user who wants nothing else.
    extremes = {}
    for favorite in names:
        counts = [int(name == favorite) for name in names]
        strength = usable_strength(policy.personalize, counts, by_type, policy.slate_size)
        extremes[favorite] = personal_shares(policy.shares, counts, strength)
    limits = {
        name: ShareLimits(min(shares[name] for shares in extremes.values()), extremes[name][name])
        for name in names
    }
    smallest = min(names, key=lambda name: policy.shares[name])
    slate = policy.make_strategy().draw(
        pools, extremes[smallest], policy.slate_size, RequestRandom(seed, "preview")
    )
    items = [*map(PreviewItem, slate.content_types, slate.ranks, slate.propensities)]
    return PersonalizedPreview(policy.personalize, limits, smallest, items)
