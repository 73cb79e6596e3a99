"""Evaluate one target, or a sweep of targets, in a single pass over the logs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from blending.budget import Budget
from blending.evaluation.estimators import Evaluation, IpsAccumulator, result_or_reason
from blending.evaluation.logged import CannotEvaluate, Target
from blending.evaluation.logged_rules import PageRules
from blending.evaluation.maturity import Maturity
from blending.evaluation.slate_arrays import SlateArrays
from blending.strategies import TABLES_BY_STRATEGY
from stream_app.errors import UserError
from stream_app.evaluation.export import ArrayExport
from stream_app.evaluation.impressions import Source
from stream_app.evaluation.logs import JoinedBatch, JoinedLog, Reward
from stream_app.evaluation.young_slates import allowing_for_missing, note_on_young
from stream_app.plurals import counted
from stream_app.policy.document import Policy
from stream_app.policy.scopes import CORRECTION_MARK, PolicySet

_CHOICES_LISTED = 6
SWEEP_SHARES = tuple(
    percent / 100 for percent in (0, 5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90)
)


def check_targets(policies: Mapping[str, Policy]) -> None:
    """Raise UserError if a target has arms, uses `hold`, or has a strategy that needs scores."""
    for policy in policies.values():
        if policy.arms:
            raise UserError("the target has arms: evaluate one arm's budget at a time")
        if policy.personalizes:
            raise UserError(
                "the target is personalised, so its shares depend on scores that were not logged: "
                "try it with `slateblend compare`, or in an A/B test"
            )
        if policy.holds:
            raise UserError(
                "the target has hold, whose probabilities change with the supply: remove hold, "
                "and use the probabilities that `slateblend status` shows as the budget"
            )
        if policy.strategy not in TABLES_BY_STRATEGY:
            raise UserError(
                f"the log cannot answer: {policy.strategy}'s slates depend on the scores of "
                "candidates that were not shown, and those were not logged; try it in an experiment"
            )


def with_share(budget: Budget, content_type: str, share: float) -> Budget:
    """Return the budget with one type set to `share`, and the others scaled in proportion.

    Raises UserError if no other type has a share.
    """
    others = {name: weight for name, weight in budget.items() if name != content_type}
    total = sum(others.values())
    if not total:
        raise UserError(f"to sweep {content_type}, the budget needs a share for another type")
    return Budget(
        {name: w / total * (1 - share) for name, w in others.items()} | {content_type: share}
    )


class LogPass:
    """One pass over the logged slates, which feeds an IPS accumulator for each target.

    `accumulators[0]` is for the target itself, and each later one is for one share of the sweep.
    """

    def __init__(
        self,
        targets: PolicySet,
        swept: str | None,
        shares: Sequence[float],
        export: ArrayExport | None,
        inherits_cap: bool = True,
    ) -> None:
        self._inherits_cap = inherits_cap
        self._targets, self._swept, self._shares, self._export = targets, swept, shares, export
        self.accumulators = [IpsAccumulator() for _ in range(1 + len(shares))]
        self.uncovered = self.other_size = self.young = 0

    def read(self, batches: Iterable[JoinedBatch], cutoff: float) -> None:
        """Add the wanted slates, but for those that were served after the time `cutoff`."""
        for impressions, slates, wanted in batches:
            is_young = wanted & (impressions.times > cutoff)
            self.young += int(is_young.sum())
            scopes = [
                self._targets.plan_for(source.surface, source.market).applied.scope
                for source in impressions.sources
            ]
            for scope in dict.fromkeys(scopes):
                in_scope = np.array([each == scope for each in scopes])[impressions.source_numbers]
                rows = in_scope & wanted & ~is_young
                if scope is None:
                    self.uncovered += int(rows.sum())
                elif rows.any():
                    self._add(slates.select(rows), self._targets.policies[scope])

    def _add(self, slates: SlateArrays, policy: Policy) -> None:
        if "slate_size" in policy.model_fields_set:
            sizes = np.array([context.slate_size for context in slates.contexts])
            self.other_size += int((sizes[slates.context_numbers] != policy.slate_size).sum())
        rules = PageRules.read(**policy.page_rules)
        target = Target(policy.shares, policy.strategy, rules, self._inherits_cap)
        used = self.accumulators[0].add(slates, target)
        if used and self._export is not None:
            self._export.add(*used)
        if self._swept is not None:
            for accumulator, share in zip(self.accumulators[1:], self._shares, strict=True):
                budget = with_share(policy.shares, self._swept, share)
                accumulator.add(slates, target._replace(budget=budget))

    def results(self, maturity: Maturity) -> list[Evaluation | CannotEvaluate]:
        """Return each accumulator's result, with a warning if engagements seem to be missing."""
        return [
            allowing_for_missing(result, maturity) if isinstance(result, Evaluation) else result
            for result in map(result_or_reason, self.accumulators)
        ]


def notes_on(log: JoinedLog, run: LogPass, maturity: Maturity) -> Iterable[str]:
    """Yield a note for each kind of record that was skipped or evaluated with a caveat."""
    if run.young:
        yield note_on_young(maturity, run.young)
    for kind, count in log.faults.items():
        unread = counted(count, kind.removesuffix("s"))
        yield f"{unread} could not be read; the first at {log.first_faults[kind]}"
    if log.first_unmatched:
        line, field = log.first_unmatched
        lacker = "no impression has" if field == "request_id" else "its request's slate lacks"
        what = "engagement[s] match[es|] no item of these impressions, and [is|are] not counted"
        first = f"the first is at line {line}: {lacker} exactly its {field}"
        yield f"{counted(log.unmatched, what)} ({first})"
    for count, what in (
        (
            log.repeated_engagements,
            "repeated engagement[s] [was|were] left out: [it has|they have] the event_id of "
            "another or, without one, its request, item, action and timestamp",
        ),
        (log.without_value, "engagement[s] [has|have] no value, or one of 0, and add[s|] nothing"),
        (log.capped, "value[s] [was|were] capped"),
        (log.repeats, "repeated impression[s] [was|were] left out"),
        (
            log.foreign,
            "impression[s] of another ranker [was|were] left out: [it logs|they log] no ranks or "
            "pool sizes",
        ),
        (run.uncovered, "slate[s] [was|were] left out, as no target policy covers [it|them]"),
        (
            run.other_size,
            "slate[s] [was|were] evaluated at [its|their] logged size, which is not the target's",
        ),
    ):
        if count:
            yield counted(count, what)


def check_action(log: JoinedLog, reward: Reward) -> None:
    """Raise UserError if there are no engagements, or none with the reward's action or a value."""
    if not log.actions:
        first = log.first_faults.get("engagements")
        raise UserError("the file has no valid engagements" + (f" ({first})" if first else ""))
    if reward.action is not None and reward.action not in log.actions:
        raise UserError(
            f"no engagement has the action {reward.action!r}: try {', '.join(log.actions)}"
        )
    if reward.by_value and not log.with_value:
        raise UserError("--value was given, but none of these engagements has a value")


class Selection:
    """A filter that selects slates by their logging policy, and records the values that it saw."""

    def __init__(self, wanted: Mapping[str, str | None]) -> None:
        self._wanted = wanted
        self._found: dict[str, set[str]] = {field: set() for field in wanted}

    def __call__(self, source: Source) -> bool:
        selected = True
        for field, wanted in self._wanted.items():
            value = getattr(source.policy, field)
            # A policy's own version also selects the slates of its corrections.
            plain = value.partition(CORRECTION_MARK)[0] if field == "version" and value else value
            if plain is not None and len(self._found[field]) < _CHOICES_LISTED:
                self._found[field].add(plain)
            selected = selected and wanted in (None, value, plain)
        return selected

    def choices(self) -> Iterator[str]:
        """Yield a hint for each option that could narrow the selection, or that matched nothing."""
        for field, found in self._found.items():
            if len(found) > 1 or (found and self._wanted[field] not in (None, *found)):
                option = "policy-version" if field == "version" else field
                yield f"--{option} can choose from {', '.join(sorted(found))}"
