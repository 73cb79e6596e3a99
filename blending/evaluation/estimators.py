"""Inverse propensity scoring (IPS) for slates, in one pass and in bounded memory."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, islice
from typing import Any

import numpy as np

from blending.budget import Budget
from blending.evaluation.intervals import USER_GROUPS, jackknife_variance, student_975, user_group
from blending.evaluation.logged import (
    CannotEvaluate,
    Exclusion,
    LoggedSlate,
    Target,
    exclusion_reason,
)
from blending.evaluation.probabilities import (
    MAX_PERSONALIZED_WEIGHT,
    SlateArrays,
    TargetProbabilities,
    overlap,
    target_probabilities,
    unsupported_sums,
)
from blending.portable import Floats
from blending.strategies import check_needs_no_scores

WEIGHTINGS = ("item_position", "cascade", "slate")
DEFAULT_ESTIMATOR = "item_position"
CHUNK_SLATES = 4096
LEAST_EFFECTIVE_SAMPLES = 50

_MAX_TYPES = 64
_OTHER = "(other)"
# Leaving out more than this fraction of the slates or positions could bias the estimate noticeably.
_MAX_UNSUPPORTED = 0.01
_LEAST_GROUPS = 10
_REQUESTS_SAMPLED = 32
_MAX_WEIGHT = 1e100

_NO_SUPPORT = (
    "the log has no support for {:.2%} of the target's positions, because even blending "
    "never shows a type more often than its quota rounded up, nor less often than rounded down; "
    "the estimate leaves those positions out, and is too low"
)
_NO_PERSONAL_SUPPORT = (
    "the log has no support for {:.2%} of the target's positions ({}), because personalised "
    "requests never, or almost never, show those items there; the estimate leaves them out, and "
    "is too low. Multinomial blending with a lower personalize leaves fewer gaps"
)
_NO_WHOLE_SLATES = (
    "the log has no support for some of the target's whole slates, whose counts it never shows "
    "together; only the item_position estimators are valid"
)
_WHY: Mapping[Exclusion, str] = {
    "deterministic": "their strategy, {}, is deterministic, so they say nothing about other slates",
    "no_probabilities": "they have no logged propensities ({})",
    "never_shown": "the target would show what their policy never could ({})",
    "needs_scores": (
        "the target would fill positions by score with a type that it does not name ({}), and "
        "those scores were not logged: give that type a share, or 0"
    ),
}


@dataclass(frozen=True)
class Estimate:
    """One estimator's estimate of the reward per slate, with a 95% confidence interval."""

    estimate: float
    interval: tuple[float, float]
    effective_samples: float
    #: False if the weights are too uneven, or the log has too little support, to trust the
    #: confidence interval.
    reliable: bool
    by_type: Mapping[str, tuple[float, tuple[float, float]]]


@dataclass(frozen=True)
class Evaluation:
    """The result of an off-policy evaluation of one target budget.

    `estimate` is the reward per slate, and `interval` is its 95% confidence interval. Both come
    from the default estimator, item-position IPS.
    """

    estimate: float
    interval: tuple[float, float]
    #: Every estimator by name: item_position, cascade and slate, and a self-normalised version of
    #: each with the suffix `_normalised`.
    estimators: Mapping[str, Estimate]
    #: The reward per slate that the same slates earned under the logging policy.
    logged: float
    slates: int
    notes: Sequence[str]
    #: The fraction of the target's positions that a log of even blending never shows, and that the
    #: estimates therefore leave out. Above 1%, no estimate is `reliable`.
    unsupported: float = 0.0
    #: `unsupported`, divided among the content types whose items the log lacks there.
    unsupported_by_type: Mapping[str, float] = field(default_factory=dict)


class IpsAccumulator:
    """Accumulates the sums that the IPS estimators need for one target, a batch at a time.

    The sums are indexed [user group, weighting, position]. Rewards are also kept by content type.
    """

    def __init__(self) -> None:
        shape = (USER_GROUPS, len(WEIGHTINGS), 0)
        self._weights, self._squares = np.zeros(shape), np.zeros(shape)
        self._filled = np.zeros((USER_GROUPS, 1, 0))
        self._earned: dict[str, Floats] = {}
        self._slates = np.zeros(USER_GROUPS)
        self._logged = 0.0
        self._expected_squares = 0.0
        self._unsupported_by_type: defaultdict[str, float] = defaultdict(float)
        self._unsupported_slates = 0.0
        self._is_personalized = False
        self._unknown_types: set[str] | None = None
        self.exclusions: Counter[tuple[Exclusion, str]] = Counter()

    def add(
        self, slates: Sequence[LoggedSlate], target: Target, arrays: SlateArrays | None = None
    ) -> tuple[SlateArrays, TargetProbabilities] | None:
        """Add a batch of slates, and return the usable ones with their target probabilities.

        Returns None if no slate is usable. `arrays` from an earlier call is reused if it holds the
        same slates.
        """
        unknown = {
            name
            for name, _ in target.budget.positive
            if not any(name in s.pool_sizes for s in slates)
        }
        known_before = self._unknown_types is not None
        self._unknown_types = unknown & (self._unknown_types or set()) if known_before else unknown
        exclusions = [exclusion_reason(slate, target.budget) for slate in slates]
        self.exclusions.update(filter(None, exclusions))
        usable = list(compress(slates, [reason is None for reason in exclusions]))
        if not usable:
            return None
        log = arrays if arrays is not None and arrays.slates == usable else SlateArrays(usable)
        wanted = target_probabilities(log, target)
        with np.errstate(over="ignore", invalid="ignore"):
            cascade = np.cumprod(np.where(wanted.filled, wanted.steps / log.steps, 1.0), axis=1)
            weights = [wanted.propensities / log.propensities, cascade, cascade[:, -1:]]
        is_personalized = np.array([bool(slate.personalized_types) for slate in usable])
        weights[0][is_personalized[:, None] & (weights[0] > MAX_PERSONALIZED_WEIGHT)] = 0
        stacked = np.stack([np.fmin(w, _MAX_WEIGHT) * wanted.filled for w in weights], axis=1)

        membership = np.zeros((USER_GROUPS, len(usable)))
        membership[[user_group(slate.unit) for slate in usable], range(len(usable))] = 1

        def added(sums: Floats | None, values: Floats) -> Floats:
            by_group = np.tensordot(membership, values, axes=1)
            if sums is None:
                return by_group
            width = max(sums.shape[2], by_group.shape[2])
            return _widened(sums, width) + _widened(by_group, width)

        self._weights = added(self._weights, stacked)
        self._squares = added(self._squares, stacked**2)
        self._filled = added(self._filled, wanted.filled[:, None].astype(float))
        for code in np.unique(log.types[log.rewards != 0]):
            name = log.type_names[code]
            name = name if name in self._earned or len(self._earned) < _MAX_TYPES else _OTHER
            rewards = log.rewards * (log.types == code)
            self._earned[name] = added(self._earned.get(name), stacked * rewards[:, None])
        self._slates += membership.sum(axis=1)
        self._logged += float(log.rewards.sum())
        sample = usable[:: 1 + len(usable) // _REQUESTS_SAMPLED]
        squares = [overlap(slate, target).square_weight or 1.0 for slate in sample]
        self._expected_squares += len(usable) * float(np.mean(squares))
        positions, whole_slates = unsupported_sums(usable, target)
        for name, fraction in positions.items():
            self._unsupported_by_type[name] += fraction
        self._is_personalized |= bool(is_personalized.any())
        self._unsupported_slates += whole_slates
        return log, wanted

    def result(self) -> Evaluation:
        """Return the estimates so far, or raise CannotEvaluate if the log cannot support them."""
        slates = int(self._slates.sum())
        if self._unknown_types:
            raise CannotEvaluate(
                f"it has no content type {min(self._unknown_types)!r}; is it misspelt?"
            )
        notes = self._notes_on_exclusions(slates)
        if np.count_nonzero(self._slates) < _LEAST_GROUPS:
            raise CannotEvaluate(f"too few effective samples: {slates} slates from very few users")
        estimators = {
            name + suffix: self._estimate(index, normalised=bool(suffix))
            for index, name in enumerate(WEIGHTINGS)
            for suffix in ("", "_normalised")
        }
        default = estimators[DEFAULT_ESTIMATOR]
        if not default.reliable and default.effective_samples >= LEAST_EFFECTIVE_SAMPLES:
            raise CannotEvaluate(
                "much of what the target would show is all but absent from the log, as when the "
                "logging policy is nearly deterministic"
            )
        if not default.reliable:
            raise CannotEvaluate(
                f"too few effective samples: {slates:,} slates are worth about "
                f"{default.effective_samples:.0f} for this target; log more, or try a nearer budget"
            )
        if not self._earned:
            raise CannotEvaluate("none of the usable slates earned any reward")
        logged, unsupported = (
            self._logged / slates,
            round(sum(self._unsupported_by_type.values()) / slates, 12),
        )
        by_type = {n: round(s / slates, 12) for n, s in sorted(self._unsupported_by_type.items())}
        if unsupported and self._is_personalized:
            where = ", ".join(f"{name} {fraction:.2%}" for name, fraction in by_type.items())
            notes.insert(0, _NO_PERSONAL_SUPPORT.format(unsupported, where))
        elif unsupported:
            notes.insert(0, _NO_SUPPORT.format(unsupported))
        distrusted: tuple[str, ...] = ()
        if unsupported > _MAX_UNSUPPORTED:
            distrusted = WEIGHTINGS
        elif self._unsupported_slates > _MAX_UNSUPPORTED * slates:
            distrusted = WEIGHTINGS[1:]
            notes.append(_NO_WHOLE_SLATES)
        estimators = {
            name: replace(each, reliable=False) if name.startswith(distrusted) else each
            for name, each in estimators.items()
        }
        return Evaluation(
            default.estimate,
            default.interval,
            estimators,
            logged,
            slates,
            notes,
            unsupported,
            by_type,
        )

    def _notes_on_exclusions(self, slates: int) -> list[str]:
        """Return notes on the excluded slates, or raise CannotEvaluate if too many are excluded."""
        notes = []
        # Excluding all of a policy's slates adds no bias, but excluding slates by their request
        # does.
        picked = sum(n for (kind, _), n in self.exclusions.items() if kind != "deterministic")
        too_many = picked > _MAX_UNSUPPORTED * (slates + picked)
        for (kind, culprit), count in self.exclusions.most_common(5):
            why = f"{count:,} of {slates + self.exclusions.total():,} slates cannot be used: "
            why += _WHY[kind].format(culprit)
            if not slates or (too_many and kind != "deterministic"):
                raise CannotEvaluate(why)
            notes.append(why)
        if not slates:
            raise CannotEvaluate("the log has no slates")
        return notes

    def _estimate(self, weighting: int, *, normalised: bool) -> Estimate:
        occupied = self._slates > 0

        def all_and_left_out(sums: Floats) -> Floats:
            """Return the total over all groups in row 0, then each leave-one-out total."""
            total = sums[occupied].sum(axis=0)
            return np.concatenate([total[None], total - sums[occupied]])

        slates = all_and_left_out(self._slates)
        weights, filled = (
            all_and_left_out(self._weights[:, weighting]),
            all_and_left_out(self._filled[:, 0]),
        )
        # At each position, the weights should add up to the number of slates that fill it.
        scale = np.divide(filled, weights, out=np.zeros_like(filled), where=weights > 1e-12)
        values = {}
        for name, earned in sorted(self._earned.items()):
            sums = all_and_left_out(_widened(earned, filled.shape[1])[:, weighting])
            values[name] = (sums * scale if normalised else sums).sum(axis=1) / slates

        def with_interval(value: Floats) -> tuple[float, tuple[float, float]]:
            margin = student_975(len(value) - 2) * float(np.sqrt(jackknife_variance(value[1:])))
            return float(value[0]), (float(value[0]) - margin, float(value[0]) + margin)

        positions, weight = filled[0].sum(), weights[0].sum()
        effective = slates[0] * weight**2 / (positions * self._squares[:, weighting].sum() or 1)
        # The other weightings' mean square is at least that of item-position weights.
        effective = min(effective, slates[0] ** 2 / self._expected_squares)
        # The weights' mean should be 1. If it is clearly less, the log lacks the large weights.
        means = weights.sum(axis=1) / np.maximum(filled.sum(axis=1), 1)
        allowance = 0.02 + 5 * float(np.sqrt(jackknife_variance(means[1:])))
        if WEIGHTINGS[weighting] == DEFAULT_ESTIMATOR:
            allowance += sum(self._unsupported_by_type.values()) / slates[0]
        reliable = effective >= LEAST_EFFECTIVE_SAMPLES and means[0] > 1 - allowance
        return Estimate(
            *with_interval(sum(values.values(), 0 * slates)),
            float(effective),
            bool(reliable),
            {name: with_interval(value) for name, value in values.items()},
        )


def _widened(sums: Floats, width: int) -> Floats:
    return np.pad(sums, ((0, 0), (0, 0), (0, width - sums.shape[2])))


def add_to_each(
    accumulators: Sequence[IpsAccumulator], slates: Sequence[LoggedSlate], targets: Sequence[Target]
) -> None:
    """Add the slates to each target's accumulator, reusing their arrays where possible."""
    arrays = None
    for accumulator, target in zip(accumulators, targets, strict=True):
        if used := accumulator.add(slates, target, arrays):
            arrays = used[0]


def result_or_reason(accumulator: IpsAccumulator) -> Evaluation | CannotEvaluate:
    try:
        return accumulator.result()
    except CannotEvaluate as reason:
        return reason


def sweep(
    slates: Iterable[LoggedSlate],
    budgets: Iterable[Mapping[Any, Any] | str],
    *,
    strategy: str = "multinomial",
) -> list[Evaluation | CannotEvaluate]:
    """Evaluate several budgets in one pass over the slates, and return one result for each.

    Each result is what `evaluate` would return. For a budget that the log cannot evaluate, the
    result is the CannotEvaluate exception, which is returned instead of raised.
    """
    check_needs_no_scores(strategy)
    targets, remaining = [Target(Budget(budget), strategy) for budget in budgets], iter(slates)
    accumulators = [IpsAccumulator() for _ in targets]
    while chunk := list(islice(remaining, CHUNK_SLATES)):
        add_to_each(accumulators, chunk, targets)
    return [result_or_reason(accumulator) for accumulator in accumulators]


def evaluate(
    slates: Iterable[LoggedSlate], budget: Mapping[Any, Any] | str, *, strategy: str = "multinomial"
) -> Evaluation:
    """Estimate from logged slates the reward per slate that `budget` would have earned.

    The estimate uses inverse propensity scoring (IPS). `strategy` is the target's, and must be
    multinomial or even. Raises CannotEvaluate if the log cannot support an estimate.
    """
    (result,) = sweep(slates, [budget], strategy=strategy)
    if isinstance(result, CannotEvaluate):
        raise result
    return result
