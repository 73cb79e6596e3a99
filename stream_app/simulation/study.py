"""Runs each strategy in its own copy of each market, and measures what the paper claims."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from stream_app.files.records import FileRecord
from stream_app.policy.document import policy_from
from stream_app.policy.scopes import EVERYWHERE, PolicySet
from stream_app.serving.blender import blend_record
from stream_app.serving.offline import OfflineBlender
from stream_app.simulation.keeping import BudgetOutcome, compare
from stream_app.simulation.world import MARKETS, POSITIONS, Integers, Market, is_podcast, serve

TARGET = 0.2
TUNED_IN = "A"
PERSONALIZED = "multinomial + personalize"
SIMULATED_STRATEGIES = ("score", "mmr", "weighted", "multinomial", "at_least", PERSONALIZED)

_TUNING_REQUESTS = 400
_TIMED_REQUESTS = 100


class Outcome(msgspec.Struct, frozen=True):
    """The results of one strategy in one market."""

    podcast_share_by_day: list[float]
    plays_per_slate: float
    podcast_minutes_per_slate: float
    first_time_listeners: int


class LoversPages(msgspec.Struct, frozen=True):
    """A strategy's results on requests whose slate by score already meets the podcast target."""

    podcast_share: float
    unchanged: float


class Run(msgspec.Struct, frozen=True):
    """All the results of the study for one seed."""

    seed: int
    tuned: dict[str, float]
    # By strategy, then by market.
    outcomes: dict[str, dict[str, Outcome]]
    lovers: dict[str, LoversPages]
    cpu_against_multinomial: dict[str, float]
    # By supply, then by policy.
    kept: dict[str, dict[str, BudgetOutcome]]


def _policies(strategy: str, **fields: Any) -> PolicySet:
    budget = {"music": 1 - TARGET, "podcast": TARGET}
    return PolicySet({EVERYWHERE: policy_from({"budget": budget, "strategy": strategy, **fields})})


def _mmr(knob: float) -> PolicySet:
    return _policies("mmr", **{"lambda": 1 - knob})


def _weighted(knob: float) -> PolicySet:
    return _policies("weighted", weights={"podcast": _weight(knob)})


def _weight(knob: float) -> float:
    return math.exp(6 * knob - 3)


def _serve_file(records: list[bytes], policies: PolicySet, seed: int) -> Integers:
    """Return the slates as `slateblend blend` draws them, with prices learnt from these records."""
    blender = OfflineBlender(policies, str(seed))
    if any(policy.personalizes for policy in policies.with_arms()):
        file = (FileRecord(*numbered) for numbered in enumerate(records))
        records = [record.payload for record in blender.read_ahead(file)]
    return serve(records, blender)


def _tune(policies_at: Callable[[float], PolicySet], records: list[bytes]) -> float:
    """Return the parameter from 0 to 1 at which podcasts get the target share, by bisection."""
    low, high = 0.0, 1.0
    for _ in range(12):
        knob = (low + high) / 2
        too_few = is_podcast(_serve_file(records, policies_at(knob), 0)).mean() < TARGET
        low, high = (knob, high) if too_few else (low, knob)
    return (low + high) / 2


def run_study(seed: int, days: int, requests_per_day: int, tick: Callable[[], object]) -> Run:
    """Simulate every strategy in every market for one seed, and return the results.

    `tick` reports progress. It is called after each strategy in each market, and once at the end.
    """
    markets = {name: Market(name, seed, requests_per_day) for name in MARKETS}
    home = markets[TUNED_IN]
    records = home.scored(*home.draw_requests(_TUNING_REQUESTS))
    diversity, boost = _tune(_mmr, records), _tune(_weighted, records)
    strategies = {
        "score": _policies("score"),
        "mmr": _mmr(diversity),
        "weighted": _weighted(boost),
        "multinomial": _policies("multinomial"),
        "even": _policies("even"),
        "at_least": _policies("at_least", protect=["podcast"]),
        "pinned": _policies("pinned", pins={"2": "podcast", "7": "podcast"}),
        "softmax": _policies("softmax", temperature=0.02),
    }
    # The CPU table compares ways to draw a slate, so it leaves personalisation out.
    cpu = _cpu(records, strategies)
    strategies[PERSONALIZED] = _policies("multinomial", personalize=1)
    outcomes: dict[str, dict[str, Outcome]] = {strategy: {} for strategy in SIMULATED_STRATEGIES}
    for strategy in SIMULATED_STRATEGIES:
        for name, market in markets.items():
            outcomes[strategy][name] = _simulate_market(
                copy.deepcopy(market), strategies[strategy], seed, days
            )
            tick()
    tuned = {"lambda": 1 - diversity, "podcast_weight": _weight(boost)}
    lovers = _lovers(records, strategies, seed)
    kept = compare(home, TARGET, days * requests_per_day, seed)
    tick()
    return Run(seed, tuned, outcomes, lovers, cpu, kept)


def _simulate_market(market: Market, policies: PolicySet, seed: int, days: int) -> Outcome:
    # One blender serves every day, so prices learnt under one model meet the next one's scores.
    blender = OfflineBlender(policies, str(seed))
    lived = [market.simulate_day(blender) for _ in range(days)]
    slates = sum(len(day.users) for day in lived)
    listeners = {
        user
        for day in lived
        for user in day.users[(day.played & day.is_podcast).any(axis=1)].tolist()
    }
    return Outcome(
        [float(day.is_podcast.mean()) for day in lived],
        float(sum(day.played.sum() for day in lived) / slates),
        sum(day.podcast_minutes for day in lived) / slates,
        len(listeners - market.had_listened),
    )


def _lovers(
    records: list[bytes], strategies: dict[str, PolicySet], seed: int
) -> dict[str, LoversPages]:
    by_score = _serve_file(records, strategies["score"], seed)
    rich = is_podcast(by_score).sum(axis=1) >= TARGET * POSITIONS
    if not rich.any():
        return {}
    pages = {
        name: _serve_file(records, strategies[name], seed)[rich] for name in SIMULATED_STRATEGIES
    }
    return {
        name: LoversPages(
            float(is_podcast(p).mean()), float((p == by_score[rich]).all(axis=1).mean())
        )
        for name, p in pages.items()
    }


def _cpu(records: list[bytes], strategies: dict[str, PolicySet]) -> dict[str, float]:
    """Return each strategy's CPU time relative to multinomial's.

    These are the study's only figures that the seed does not determine.
    """
    seconds: dict[str, list[float]] = {name: [] for name in strategies}
    for _ in range(3):
        for name, policies in strategies.items():
            started = time.process_time()
            for record in records[:_TIMED_REQUESTS]:
                blend_record(record, policies, "0")
            seconds[name].append(time.process_time() - started)
    base = seconds["multinomial"]
    return {name: float(np.median(np.divide(times, base))) for name, times in seconds.items()}
