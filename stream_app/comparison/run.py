"""Run every strategy on the same traffic, and collect one row of results for each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from stream_app.comparison import notes
from stream_app.comparison.baselines import baseline_options
from stream_app.comparison.exposure import exposure_of
from stream_app.comparison.measures import Gain, Measures, Scorer
from stream_app.comparison.outcomes import Outcomes
from stream_app.comparison.parallel import run_all, usable_processes
from stream_app.comparison.replay import Replay
from stream_app.comparison.traffic import Traffic
from stream_app.policy.document import Policy, policy_from

BLENDS = ("multinomial", "even")
STRENGTHS = (0.0, 0.25, 0.5, 0.75, 1.0)

# In shares of the page. A smaller shortfall under plain blending is not worth a note.
_NOTABLE_SHORTFALL = 0.005
_LEAST_REQUESTS_TO_FORK = 200


@dataclass(frozen=True)
class Row:
    """One policy's results."""

    policy: Policy
    measures: Measures
    #: False if the results come from a few random slates for each request.
    is_exact: bool
    #: How many requests got shares of their own.
    personalized: int
    #: The gain in hits over plain multinomial blending, if there are outcomes.
    gain: Gain | None


@dataclass(frozen=True)
class Comparison:
    """The rows of all policies, and sentences on how the input was treated."""

    requests: int
    slate_sizes: list[int]
    #: The types with a share, largest first.
    budget: dict[str, float]
    rows: list[Row]
    notes: list[str]

    @property
    def has_outcomes(self) -> bool:
        return self.rows[0].measures.hits is not None

    def row(self, strategy: str, personalize: float = 0.0) -> Row:
        wanted = strategy, personalize
        return next(r for r in self.rows if (r.policy.strategy, r.policy.personalize) == wanted)


def compare(
    traffic: Traffic,
    outcomes: Outcomes | None,
    seed: str,
    *,
    asked_slate_size: int | None = None,
    report_progress: Callable[[float], object] = lambda fraction: None,
) -> Comparison:
    """Compare the strategies on traffic that `notes.check_traffic` has accepted."""
    requests, budget = list(traffic.requests.values()), traffic.policy.shares
    options: list[dict[str, Any]] = [
        {"strategy": "score"},
        *({"strategy": name} | own for name, own in baseline_options(requests, budget).items()),
        *({"strategy": name, "personalize": each} for name in BLENDS for each in STRENGTHS),
    ]
    policies = [policy_from(traffic.policy.as_document() | each) for each in options]
    scorer = Scorer(traffic, outcomes)

    def measure(policy: Policy) -> tuple[Measures, bool, int]:
        replay = Replay(traffic, policy, seed)
        measures = scorer.measure(exposure_of(replay, scorer.index))
        return measures, replay.is_exact, replay.personalized

    # The personalised rows take longest, and so are started first.
    results = run_all(
        [partial(measure, policy) for policy in reversed(policies)],
        usable_processes() if len(requests) >= _LEAST_REQUESTS_TO_FORK else 1,
        lambda done: report_progress(done / len(policies)),
    )[::-1]
    plain = results[options.index({"strategy": "multinomial", "personalize": 0.0})][0]
    rows = [
        Row(policy, *result, scorer.gain(result[0], plain))
        for policy, result in zip(policies, results, strict=True)
    ]
    sentences = [
        *notes.notes_on_traffic(traffic, asked_slate_size),
        *(notes.notes_on_outcomes(outcomes, traffic) if outcomes else ()),
        *_notes_on_results(rows, plain, traffic),
    ]
    sizes = sorted({request.size for request in requests})
    shares = {name: budget[name] for name in scorer.index.types}
    return Comparison(len(requests), sizes, shares, rows, sentences)


def _notes_on_results(rows: list[Row], plain: Measures, traffic: Traffic) -> Iterator[str]:
    total, budget = len(traffic.requests), traffic.policy.shares
    if short := [
        name
        for name, share in plain.shares.by_type.items()
        if name in traffic.types and share < budget[name] - _NOTABLE_SHORTFALL
    ]:
        yield (
            f"Requests bring too few candidates of {notes.listed(short)} for plain multinomial "
            "blending to meet the budget. The policy option hold can make up for some of that."
        )
    personalized = [row.personalized for row in rows if row.policy.personalizes]
    if not max(personalized):
        yield (
            "Nothing was personalised, so those rows equal personalize 0. Learning needs a few "
            "hundred requests of one slate size and ranker_version, from many users, with scores "
            f"that differ and two or more budgeted types. Requests read: {total:,}."
        )
    elif unpersonalized := total - min(personalized):
        yield (
            f"In the personalised rows, up to {unpersonalized:,} of {total:,} requests got the "
            "plain budget: there were too few like them to learn from, their user is a heavy one, "
            "their scores are all equal, or the shares were about to leave the budget."
        )
    if plain.score_kept is None:
        yield "No request has two different finite scores, so there is no score to keep."
