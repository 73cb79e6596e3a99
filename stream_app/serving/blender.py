"""From a candidates record to its impression: the hot path of the worker and of `blend FILE`."""

from typing import Any

import msgspec
from msgspec import UNSET, Raw, UnsetType

from blending.pools import Pools, as_unbuilt, count_unscored
from blending.randomness import RequestRandom
from blending.slate import MAX_POSITIONS, Slate
from blending.strategies.rules.eligible import Removed
from stream_app.events.candidates import Candidate, read_ranker_version, scan_request, scanner
from stream_app.events.dead_letters import InvalidRecord, Reason
from stream_app.events.impressions import (
    SCHEMA_VERSION,
    Impression,
    Item,
    PropensityRow,
    RuleEffects,
    RunAbove,
)
from stream_app.events.json_text import on_one_line, passed_through
from stream_app.events.timestamps import from_milliseconds
from stream_app.limits import MAX_RECORD_BYTES
from stream_app.policy.scopes import PolicySet
from stream_app.serving.personalizer import Personalizer
from stream_app.serving.pooling import pool_candidates

_encode = msgspec.json.Encoder().encode


class Blended(msgspec.Struct, gc=False):
    """An encoded impression, with its request's id and counts of its incomplete candidates."""

    request_id: str
    impression: bytes
    unscored_candidates: int
    untyped_candidates: int


class LongSlate(Exception):
    """The request is valid, but has more positions than the caller has time for."""


def blend_record(
    payload: bytes | None,
    policies: PolicySet,
    seed: str,
    record_time_ms: int | None = None,
    personalizer: Personalizer | None = None,
    most_positions: int = MAX_POSITIONS,
) -> Blended:
    """Blend one candidates record under the policy that applies, and return its impression.

    The function does no I/O, and the same arguments give the same bytes. `record_time_ms` is used
    if the request has no timestamp. Raises InvalidRecord if the record is invalid or its impression
    would be too large, and LongSlate, before any costly work, if it has over `most_positions`.
    """
    request = scan_request(payload, policies.caps_groups)
    plan = policies.plan_for(request.surface, request.market)
    # Every arm rejects the record or none does, so that an A/B test is not biased.
    if request.group_error and plan.policy.caps_groups:
        raise request.group_error
    if plan.arms:
        plan = plan.arm_for(seed, request.user_id, request.request_id)
    size = request.slate_size or plan.policy.slate_size
    if size > most_positions:
        raise LongSlate
    pools, removed, untyped = pool_candidates(request, plan, size)
    random = RequestRandom(seed, request.request_id)
    drawn_by, ranker_version = plan.drawn_by, None
    if plan.applied.personalize:
        ranker_version = read_ranker_version(request)
        if personalizer is not None:
            drawn_by = personalizer.shares_for(
                plan, pools, size, request.user_id, ranker_version, random
            )
    slate = plan.strategy.draw(pools, drawn_by.shares, size, random)

    # The budget's types come first, and are listed even where the request has none of them.
    pool_sizes, expected_counts = plan.empty_pools | pools.sizes, None
    if slate.expected_counts is not None:
        expected_counts = dict.fromkeys(pool_sizes, 0.0) | slate.expected_counts  # type: ignore[operator]
    impression = _encode(
        Impression(
            SCHEMA_VERSION,
            request.request_id,
            request.surface,
            request.market,
            request.user_id,
            request.timestamp or from_milliseconds(record_time_ms),
            size,
            drawn_by.applied_json,  # type: ignore[arg-type]
            pool_sizes,
            expected_counts,
            slate.log_probability,
            _items(slate, pools),
            request.context,
            _matrix(slate, pools, size) if plan.policy.propensity_matrix else UNSET,
            ranker_version or UNSET,
            _rule_effects(slate, pools, removed),
        )
    )
    if len(impression) > MAX_RECORD_BYTES:
        raise InvalidRecord(
            Reason.LIMIT_EXCEEDED,
            f"the impression would have {len(impression):,} bytes, over the limit of "
            f"{MAX_RECORD_BYTES >> 20} MiB a record: send less context or metadata, "
            "or turn propensity_matrix off",
        )
    return Blended(request.request_id, impression, count_unscored(pools.ranked), untyped)


def _rule_effects(
    slate: Slate[Candidate], pools: Pools[Candidate], removed: Removed
) -> RuleEffects | UnsetType:
    run = pools.run_above
    if not (run or removed.max_per_group or slate.slots or slate.raised_max_run):
        return UNSET
    raised = slate.raised_max_run or {}
    return RuleEffects(*removed, slate.slots or (), slate.pinned, run and RunAbove(*run), raised)


def _items(slate: Slate[Candidate], pools: Pools[Candidate]) -> Any:
    """Return a list of `Item`s, or their JSON if the native core has read the candidates."""
    types, ranks = slate.content_types, slate.ranks
    propensities, steps = slate.propensities, slate.step_probabilities
    if scanner and as_unbuilt(pools.ranked) is not None:
        by_type = pools.by_type
        return Raw(
            scanner.encode_items(_encode, on_one_line, by_type, types, ranks, propensities, steps)
        )
    return [
        Item(
            at, str(c.item_id), types[at], c.score, ranks[at], propensities[at], steps[at],
            UNSET if c.metadata is UNSET else passed_through(c.metadata),
        )
        for at, c in enumerate(slate.candidates)
    ]  # fmt: skip


def _matrix(
    slate: Slate[Candidate], pools: Pools[Candidate], size: int
) -> list[PropensityRow] | None:
    if slate.tables is None:
        return None
    return [
        PropensityRow(
            str(row.candidate.item_id), row.content_type, row.rank, row.positions.tolist()
        )
        for row in slate.matrix_rows(pools, size)
    ]
