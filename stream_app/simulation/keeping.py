"""Measure how closely multinomial, even, `hold` and `personalize` meet a budget.

Each is tried under full or short supply.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from blending import Budget, CannotEvaluate, LoggedSlate, evaluate
from blending.control.hold import ControllerConfig, ShareController
from stream_app.policy.document import Policy, policy_from
from stream_app.policy.scopes import EVERYWHERE, PolicySet
from stream_app.serving.blender import blend_record
from stream_app.serving.offline import OfflineBlender
from stream_app.simulation.world import POSITIONS, TYPES, Integers, Market, is_podcast

#: For each supply: the fraction of requests that have no podcast, and the policies to try.
TRIALS = {
    "full": (0.0, ("multinomial", "even", "multinomial + personalize 0.5", "even + personalize")),
    "short": (
        1 / 3,
        ("multinomial", "even", "multinomial + hold", "even + hold", "even + personalize"),
    ),
}
#: The targets that are evaluated off-policy from each log: a strategy, and the podcast share.
QUESTIONS = {"even at 20%": ("even", 0.2), "multinomial at 30%": ("multinomial", 0.3)}

_OPTIONS: dict[str, dict[str, object]] = {
    "": {},
    "hold": {"hold": True},
    "personalize": {"personalize": 1},
    "personalize 0.5": {"personalize": 0.5},
}
# This is about what a worker serves between two updates of the controller, at a few hundred
# requests a second.
_REQUESTS_BETWEEN_UPDATES = 200
_INTERVAL_IN_ERRORS = 2 * 1.98


class BudgetOutcome(msgspec.Struct, frozen=True):
    """The results of one policy under one supply. Shares and spreads refer to podcasts."""

    share: float
    slate_spread: float
    slates_without: float
    user_spread: float
    plays_per_slate: float
    # The standard error for each of QUESTIONS, or null if the log cannot estimate it reliably.
    standard_errors: dict[str, float | None]


def compare(
    market: Market, target: float, requests: int, seed: int
) -> dict[str, dict[str, BudgetOutcome]]:
    """Simulate each of TRIALS, and return the outcomes by supply and then by policy.

    Every policy gets the same requests, the same scores, and the same random numbers for plays.
    """
    users, candidates = market.draw_requests(requests)
    rng = np.random.default_rng(seed)
    draws, play_draws = rng.random(requests), rng.random((requests, POSITIONS))
    music_only = candidates[~is_podcast(candidates)].reshape(requests, -1)
    variants = market.scored(users, candidates), market.scored(users, music_only)
    results: dict[str, dict[str, BudgetOutcome]] = {}
    for supply, (lacking, names) in TRIALS.items():
        records = [variants[int(draw < lacking)][n] for n, draw in enumerate(draws)]
        for name in names:
            strategy, _, option = name.partition(" + ")
            policy = policy_from(
                {"budget": _budget(target), "strategy": strategy, **_OPTIONS[option]}
            )
            serve = _serve_personalized if policy.personalizes else _serve
            impressions = list(serve(records, policy, seed))
            items = np.array([[int(i["item_id"]) for i in each["items"]] for each in impressions])
            played = play_draws < market.play_chances(users, items)
            results.setdefault(supply, {})[name] = _measure(impressions, users, items, played)
    return results


def _budget(podcast_share: float) -> dict[str, float]:
    return {"music": 1 - podcast_share, "podcast": podcast_share}


def _serve(records: list[bytes], policy: Policy, seed: int) -> Iterator[dict[str, Any]]:
    """Yield each record's impression, running the real `hold` controller without Kafka or Redis."""
    policies, in_force = PolicySet({EVERYWHERE: policy}), None
    controller = ShareController(
        ControllerConfig(policy.shares, policy.strategy, policy.hold_cap, policy.tolerance)
    )
    for start in range(0, len(records), _REQUESTS_BETWEEN_UPDATES):
        impressions = [
            msgspec.json.decode(blend_record(record, policies, str(seed)).impression)
            for record in records[start : start + _REQUESTS_BETWEEN_UPDATES]
        ]
        yield from impressions
        pools = {name: np.array([i["pool_sizes"][name] for i in impressions]) for name in TYPES}
        controller.observe(np.full(len(impressions), float(POSITIONS)), pools)
        if policy.holds and (solution := controller.update(in_force)):
            in_force = solution.probabilities
            key = (EVERYWHERE, None, policy.version)
            policies = policies.with_corrections({key: Budget(in_force)} if in_force else {})


def _serve_personalized(
    records: list[bytes], policy: Policy, seed: int
) -> Iterator[dict[str, Any]]:
    """Yield each record's impression, with prices that are learnt from the records before it."""
    blender = OfflineBlender(PolicySet({EVERYWHERE: policy}), str(seed))
    return (msgspec.json.decode(blender.blend(record).impression) for record in records)


def _measure(
    impressions: list[dict[str, Any]], users: Integers, items: Integers, played: Any
) -> BudgetOutcome:
    shares = is_podcast(items).mean(axis=1)
    slates_of = np.bincount(users)
    by_user = np.bincount(users, shares)[slates_of > 0] / slates_of[slates_of > 0]
    log = [
        dataclasses.replace(LoggedSlate.from_impression(impression, rewards), unit=str(user))
        for impression, rewards, user in zip(impressions, played.tolist(), users, strict=True)
    ]
    return BudgetOutcome(
        float(shares.mean()),
        float(shares.std()),
        float((shares == 0).mean()),
        float(by_user.std()),
        float(played.sum(axis=1).mean()),
        {name: _standard_error(log, *question) for name, question in QUESTIONS.items()},
    )


def _standard_error(log: list[LoggedSlate], strategy: str, share: float) -> float | None:
    try:
        result = evaluate(log, _budget(share), strategy=strategy)
    except CannotEvaluate:
        return None
    low, high = result.interval
    return (
        (high - low) / _INTERVAL_IN_ERRORS if result.estimators["item_position"].reliable else None
    )
