"""Sentences on what a comparison skipped, merged or assumed, and the inputs that it refuses."""

import math
import reprlib
from collections.abc import Collection, Iterator

from stream_app.comparison.outcomes import Outcomes
from stream_app.comparison.traffic import Occurrences, Traffic
from stream_app.errors import UserError
from stream_app.plurals import counted
from stream_app.policy.document import policy_from
from stream_app.policy.warnings import rule_conflicts

_NAMES_LISTED = 12


def check_traffic(traffic: Traffic, file: str) -> None:
    """Raise UserError if the traffic leaves nothing to compare."""
    if not traffic.requests:
        if traffic.invalid.count:
            raise UserError(f"{file} has no valid request ({traffic.invalid.first})")
        raise UserError(f"{file} holds no records that can be read")
    if not traffic.types:
        raise UserError(f"no request in {file} has candidates")
    if not any(name in traffic.types for name, _ in traffic.policy.shares.positive):
        raise UserError(
            f"no type with a share in the budget occurs in {file}, which has {_seen(traffic)}"
        )


def check_outcomes(outcomes: Outcomes, traffic: Traffic, file: str) -> None:
    """Raise UserError if no outcome belongs to any request."""
    if outcomes.chosen:
        return
    if outcomes.unknown_requests.count:
        raise UserError(
            f"no outcome in {file} matches a request ({outcomes.unknown_requests.first}, while "
            f"the requests start with {next(iter(traffic.requests))!r})"
        )
    if outcomes.invalid.count:
        raise UserError(
            f"{file} has no valid outcome ({outcomes.invalid.first}): "
            'write one as {"request_id": "r-1", "chosen": ["item-7"]}'
        )
    raise UserError(f"{file} holds no records that can be read")


def notes_on_traffic(traffic: Traffic, asked_slate_size: int | None) -> Iterator[str]:
    """Yield a sentence for each thing about the requests that affects the comparison."""
    requests, budget = traffic.requests.values(), traffic.policy.shares
    if traffic.cut_at_line is not None:
        yield (
            f"Only the first {counted(len(requests), 'request')} of the file counted: reading "
            f"stopped at line {traffic.cut_at_line:,}. Raise --max-requests to use more."
        )
    yield from _occurred(traffic.invalid, "Skipped {}", "invalid request record")
    yield from _occurred(
        traffic.repeated, "Counted only the first request of each id, leaving out {}", "repeat"
    )
    if absent := [name for name, _ in budget.positive if name not in traffic.types]:
        yield (
            f"The budget names {listed(absent)}, which no request has, so no strategy can meet "
            f"it. The types seen are {_seen(traffic)}."
        )
    if unbudgeted := [name for name, _ in traffic.types.most_common() if name not in budget]:
        yield (
            f"The budget does not name {listed(unbudgeted)}, shown as (rest). Blending uses such "
            "types only when the budgeted ones run out."
        )
    if hidden := [name for name in budget.never_shown if name in traffic.types]:
        yield f"A share of 0 hides {listed(hidden)} in every row, the score sort's too."
    yield from _notes_on_page_rules(traffic)
    if empty := sum(not request.pools.ranked for request in requests):
        yield f"{counted(empty, 'request')} had no candidate to show, and got an empty slate."
    scores = (c.score for request in requests for c in request.pools.ranked)
    if odd := sum(score is None or math.isinf(score) for score in scores):
        yield (
            f"{counted(odd, 'candidate')} had a missing or infinite score. For the score kept, "
            "it counts as the request's lowest finite score, or if it is +inf, the highest."
        )
    if asked_slate_size and (own := sum(r.size != asked_slate_size for r in requests)):
        yield (
            f"--slate-size did not apply to {counted(own, 'request')} with a slate_size of "
            "their own."
        )
    if whole := sum(0 < len(request.pools.ranked) <= request.size for request in requests):
        yield (
            f"{counted(whole, 'request')} had no more candidates than positions, so every "
            "strategy shows them all. Log the candidates before the slate is cut."
        )
    if len(traffic.surfaces) > 1:
        yield (
            f"The surfaces {listed([name for name, _ in traffic.surfaces.most_common()])} were "
            "taken together, under one budget."
        )


def _notes_on_page_rules(traffic: Traffic) -> Iterator[str]:
    policy, removed = traffic.policy, [request.removed for request in traffic.requests.values()]
    if count := sum(sum(each.shown.values()) for each in removed):
        yield f"Every row leaves out {counted(count, 'candidate')} that an earlier page had shown."
    if count := sum(sum(each.max_per_group.values()) for each in removed):
        yield f"Every row leaves out {counted(count, 'candidate')} beyond max_per_group."
    elif policy.max_per_group:
        yield "max_per_group left out no candidate. Do the candidates have a group?"
    if policy.slots:
        yield "Only the rows of multinomial and even keep the slots."
    if policy.max_run:
        yield "Only the rows of even keep max_run."
    for conflict in rule_conflicts(policy_from(policy.as_document() | {"strategy": "even"})):
        yield f"In these rules, {conflict}."


def notes_on_outcomes(outcomes: Outcomes, traffic: Traffic) -> Iterator[str]:
    """Yield a sentence for each way in which the outcomes and the requests do not match."""
    which = "request" if traffic.cut_at_line is None else "request that was read"
    yield from _occurred(outcomes.invalid, "Skipped {}", "invalid outcome record")
    yield from _occurred(outcomes.unknown_requests, f"Ignored {{}} matching no {which}", "outcome")
    yield from _occurred(
        outcomes.repeated, "Merged {} into an earlier one of the same request", "outcome"
    )
    yield from _occurred(
        outcomes.unknown_items,
        "Ignored {} matching no candidate that the request could show",
        "chosen item",
    )
    yield from _occurred(
        outcomes.ambiguous_items,
        "Counted {} for several candidates, whose types differ: to name one, write "
        '{"item_id": ..., "content_type": ...} in chosen',
        "chosen id",
    )
    if not (any(outcomes.chosen.values()) or outcomes.unknown_items.count):
        yield "No outcome names a chosen item, so no strategy can have a hit: check that field."
    if missing := len(traffic.requests) - len(outcomes.chosen):
        yield (
            f"{missing:,} of {counted(len(traffic.requests), 'request')} had no outcome, which "
            "counts as nothing chosen."
        )


def listed(names: Collection[str]) -> str:
    """Return the first few names in quotes, and say how many more there are."""
    shown = [reprlib.repr(name) for name in list(names)[:_NAMES_LISTED]]
    if len(names) > len(shown):
        shown.append(f"{len(names) - len(shown):,} more")
    return " and ".join([", ".join(shown[:-1]), shown[-1]] if len(shown) > 1 else shown)


def _seen(traffic: Traffic) -> str:
    return listed([name for name, _ in traffic.types.most_common()])


def _occurred(occurrences: Occurrences, sentence: str, noun: str) -> Iterator[str]:
    """Yield the sentence, with the count in place of {} and the first case, if there was any."""
    if occurrences.count:
        where = "first at" if occurrences.count > 1 else "at"
        filled = sentence.replace("{}", counted(occurrences.count, noun))
        yield f"{filled} ({where} {occurrences.first})."
