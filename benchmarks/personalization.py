"""Hits and shares with personalisation and its rivals, on the groceries data in ../shared/data.

Personalised policies learn only from earlier requests. The baselines are tuned on the first third
of the requests, and every row is scored on the other two thirds, in exact expectation. Nothing here
measures time, so other work may run beside it.
"""

import json
import random
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from blending.slate import certain_slate
from stream_app.comparison.baselines import tune_lambda
from stream_app.comparison.exposure import Placement, exposure_of
from stream_app.comparison.measures import Measures, Scorer
from stream_app.comparison.outcomes import read_outcomes
from stream_app.comparison.parallel import run_all, usable_processes
from stream_app.comparison.replay import Replay
from stream_app.comparison.traffic import read_traffic
from stream_app.comparison.weights import tune_weights
from stream_app.files.records import FileRecord, read_records
from stream_app.files.text import TextSource
from stream_app.policy.document import policy_from

DATA = Path(__file__).parents[2] / "shared" / "data" / "groceries"
BUDGET = {"grocery": 45, "produce": 20, "meat": 15, "deli": 10, "household": 10}
SEED = "0"

Records = list[dict[str, Any]]
#: Changes freshly loaded requests and outcomes in place.
Change = Callable[[Records, Records], None]


def _unchanged(requests: Records, outcomes: Records) -> None:
    pass


def _merge_types(requests: Records, outcomes: Records) -> None:
    merged = {"produce": "fresh", "meat": "fresh", "deli": "fresh"}
    for request in requests:
        for candidate in request["candidates"]:
            candidate["content_type"] = merged.get(name := candidate["content_type"], name)


def _keep_types(names: set[str], requests: Records, outcomes: Records) -> None:
    for request in requests:
        request["candidates"] = [c for c in request["candidates"] if c["content_type"] in names]


def _reverse(requests: Records, outcomes: Records) -> None:
    requests.reverse()


def _shuffle_outcomes(requests: Records, outcomes: Records) -> None:
    """Deal all the hits out again among all candidates, so that scores say nothing about them."""
    places = [(r["request_id"], c["item_id"]) for r in requests for c in r["candidates"]]
    hits = sum(len(outcome["chosen"]) for outcome in outcomes)
    dealt = random.Random(0).sample(places, hits)
    outcomes[:] = [{"request_id": request, "chosen": [item]} for request, item in dealt]


def _swap_outcomes(requests: Records, outcomes: Records) -> None:
    """Give each request another's hits, by type and rank, as if scores knew no user's taste.

    Better ranks within a type still get more hits. So this is the case in which uneven shares cost
    something and earn nothing.
    """
    chosen = {outcome["request_id"]: set(outcome["chosen"]) for outcome in outcomes}
    outcomes.clear()
    for request, other in zip(
        requests, random.Random(0).sample(requests, len(requests)), strict=True
    ):
        own, hits = _by_place(request), chosen[other["request_id"]]
        items = [own[at] for at, item in _by_place(other).items() if item in hits and at in own]
        outcomes.append({"request_id": request["request_id"], "chosen": items})


def _by_place(request: dict[str, Any]) -> dict[tuple[str, int], str]:
    """Return the candidates' ids by type and rank."""
    pools: dict[str, list[str]] = {}
    for candidate in sorted(request["candidates"], key=lambda c: -c["score"]):
        pools.setdefault(candidate["content_type"], []).append(candidate["item_id"])
    return {(name, rank): item for name, pool in pools.items() for rank, item in enumerate(pool)}


@dataclass(frozen=True)
class Variant:
    label: str
    budget: dict[str, int]
    slate_size: int = 10
    change: Change = _unchanged


VARIANTS = (
    Variant("Equal budgets", dict.fromkeys(BUDGET, 20)),
    Variant("Budget 70, 15, 5, 5, 5", dict(zip(BUDGET, (70, 15, 5, 5, 5), strict=True))),
    Variant("Budget 15, 10, 30, 25, 20", dict(zip(BUDGET, (15, 10, 30, 25, 20), strict=True))),
    Variant(
        "Produce, meat and deli merged",
        {"grocery": 45, "fresh": 45, "household": 10},
        change=_merge_types,
    ),
    Variant(
        "Grocery dropped",
        {"produce": 40, "meat": 25, "deli": 20, "household": 15},
        change=partial(_keep_types, BUDGET.keys() - {"grocery"}),
    ),
    Variant(
        "Only grocery and meat, 70 and 30",
        {"grocery": 70, "meat": 30},
        change=partial(_keep_types, {"grocery", "meat"}),
    ),
    Variant("3 positions", BUDGET, 3),
    Variant("7 positions", BUDGET, 7),
    Variant("20 positions, so pools run out", BUDGET, 20),
    Variant("Requests in reverse order", BUDGET, change=_reverse),
    Variant("Hits shuffled among all candidates", BUDGET, change=_shuffle_outcomes),
    Variant("Hits swapped between requests, by type and rank", BUDGET, change=_swap_outcomes),
)


class Trial:
    """One variant of the data, on which policies are scored."""

    def __init__(self, variant: Variant) -> None:
        requests, outcomes = _load("candidates"), _load("outcomes")
        variant.change(requests, outcomes)
        policy = policy_from({"budget": variant.budget, "slate_size": variant.slate_size})
        self.traffic = read_traffic(_as_file(requests), policy, len(requests))
        self.first_third = list(self.traffic.requests.values())[: len(requests) // 3]
        matched = read_outcomes(_as_file(outcomes), self.traffic)
        self.scorer = Scorer(self.traffic, matched, start=len(self.first_third))

    def measure(self, strategy: str, **options: Any) -> Measures:
        policy = policy_from(self.traffic.policy.as_document() | {"strategy": strategy} | options)
        replay = Replay(self.traffic, policy, SEED, read_ahead=False)
        return self.scorer.measure(exposure_of(replay, self.scorer.index))

    def measure_det_const_sort(self) -> Measures:
        # `reranking` makes calls that pandas 2 deprecates, and warns on every request.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return self.scorer.measure(exposure_of(self._det_const_sort(), self.scorer.index))

    def _det_const_sort(self) -> Iterator[Placement]:
        from reranking import rerank

        budget = dict(self.traffic.policy.shares)
        for request in list(self.traffic.requests.values())[len(self.first_third) :]:
            ranked = request.pools.ranked
            types = [candidate.content_type for candidate in ranked]
            # It may return more than k_max places.
            places = rerank(types, budget, k_max=request.size, algorithm="det_const_sort")
            slate = certain_slate([ranked[place] for place in places[: request.size]])
            yield Placement.of(request.request_id, slate)

    def gain(self, measures: Measures, baseline: Measures) -> str:
        """Return the gain in hits, and the half-width of its 95% confidence interval."""
        gain = self.scorer.gain(measures, baseline)
        return f"{gain.estimate:+.1%} ± {100 * (gain.interval[1] - gain.estimate):.1f}"


def _load(name: str) -> Records:
    with TextSource(str(DATA / f"{name}.jsonl.gz")) as source:
        return [json.loads(record.payload) for record in read_records(source)]


def _as_file(records: Records) -> Iterator[FileRecord]:
    return (FileRecord(line, json.dumps(each).encode()) for line, each in enumerate(records, 1))


def _print_table(headings: list[str], rows: list[list[str]]) -> None:
    print()
    for cells in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(cells)} |", flush=True)


def _gaps(measures: Measures) -> list[str]:
    return [f"{100 * shares.gap:.2f}" for shares in (measures.shares, measures.first_position)]


def _all(jobs: list[Callable[[], Any]]) -> list[Any]:
    return run_all(jobs, usable_processes(), lambda done: None)


def _compare_strategies() -> None:
    trial = Trial(Variant("As it is", BUDGET))
    budget, measure = trial.traffic.policy.shares, trial.measure
    lambda_ = tune_lambda(trial.first_third, budget)
    weights = tune_weights(trial.first_third, budget)
    jobs = {
        "Sort by score": partial(measure, "score"),
        "DetConstSort (`reranking`)": trial.measure_det_const_sort,
        f"`mmr`, tuned (`lambda` {lambda_:.3g})": partial(measure, "mmr", **{"lambda": lambda_}),
        "`weighted`, tuned": partial(measure, "weighted", weights=weights),
        "`multinomial`": partial(measure, "multinomial"),
        "`even`": partial(measure, "even"),
        "`multinomial`, `personalize` 1": partial(measure, "multinomial", personalize=1),
        "`even`, `personalize` 1": partial(measure, "even", personalize=1),
    }
    results = dict(zip(jobs, _all(list(jobs.values())), strict=True))
    plain, best = results["`multinomial`"], results["`even`, `personalize` 1"]
    _print_table(
        ["Strategy", "Hits a slate", "Over `multinomial`", "Largest gap", "At the first position"],
        [
            [
                label,
                f"{each.hits:.3f}",
                "" if each is plain else trial.gain(each, plain),
                *_gaps(each),
            ]
            for label, each in results.items()
        ],
    )
    gain, (gap, first_gap) = best.hits / plain.hits - 1, _gaps(best)
    # Two standard errors of the largest share, if each request's first position were drawn once.
    largest = max(budget.values())
    noise = 200 * (largest * (1 - largest) / len(plain.hits_by_request)) ** 0.5

    def verdict(must: bool, aim: bool) -> str:
        return "meets the aim" if aim else "meets the minimum" if must else "MISSED"

    _print_table(
        ["`even`, `personalize` 1", "Measured", "Must reach", "Aim", "Result"],
        [
            ["Hits over `multinomial`", f"{gain:+.1%}", "+15%", "+19%",
             verdict(gain >= 0.15, gain >= 0.19)],
            ["Largest gap, in points", gap, "1", "0.5",
             verdict(float(gap) <= 1, float(gap) <= 0.5)],
            ["The same at the first position", first_gap, "2.5", f"sampling error ({noise:.1f})",
             verdict(float(first_gap) <= 2.5, float(first_gap) <= noise)],
        ],
    )  # fmt: skip


def _row_of(variant: Variant) -> list[str]:
    trial = Trial(variant)
    by_score, plain, even = map(trial.measure, ("score", "multinomial", "even"))
    personal = trial.measure("even", personalize=1)
    return [
        variant.label,
        *(f"{each.hits:.3f}" for each in (by_score, plain, even, personal)),
        trial.gain(personal, plain),
        trial.gain(personal, even),
        *_gaps(personal),
    ]


def run() -> None:
    if not DATA.is_dir():
        print("\nPersonalisation was not measured: it needs ../shared/data/groceries.")
        return
    print(
        "\nThe Complete Journey (84.51°). Its R package describes the data as real households' "
        "purchases,\nwhile the Python one calls them simulated. Gaps are in percentage points, and "
        "± is a 95%\nconfidence interval over households."
    )
    _compare_strategies()
    _print_table(
        [
            "Variant", "Sort by score", "`multinomial`", "`even`", "`even`, `personalize` 1",
            "Over `multinomial`", "Over `even`", "Largest gap", "At the first position",
        ],
        _all([partial(_row_of, variant) for variant in VARIANTS]),
    )  # fmt: skip
