"""Report a live A/B test: each arm's lift over the control, as in the paper's Table 1."""

from collections.abc import Mapping

import msgspec

from blending.experiments.lift import Sums, has_sample_ratio_mismatch, lift_over
from stream_app.errors import UserError
from stream_app.policy.document import Policy
from stream_app.store.tallies.experiments import ArmSums, ExperimentReader, no_sums


class MetricLift(msgspec.Struct, frozen=True):
    """An arm's lift over the control on one metric, with its confidence interval.

    A null action means every action except views, and a null content type means every type.
    """

    action: str | None
    measure: str
    content_type: str | None
    per_slate: float
    control_per_slate: float
    lift: float | None
    interval: tuple[float, float] | None


class ArmResult(msgspec.Struct, frozen=True):
    """One arm's slates, its observed and configured shares of the traffic, and its lifts."""

    arm: str
    slates: int
    share: float
    configured_share: float | None
    lifts: list[MetricLift]


class Experiment(msgspec.Struct, frozen=True):
    """The results of one scope's A/B test. `split_mismatch` reports a sample ratio mismatch."""

    scope: str
    control: str
    running: bool
    arms: list[ArmResult]
    split_mismatch: bool
    confidence: float = 0.95
    allows_peeking: bool = False


Metric = tuple[str | None, str, str | None]


def read_experiment(
    reader: ExperimentReader,
    scope: str,
    splits: list[str],
    live: Policy | None,
    control: str | None = None,
) -> Experiment:
    """Return the results for the live policy's split or, if that has no slates, the latest split.

    `splits` lists the splits that have slates, latest first. The control defaults to the arm named
    "control", or else the first by name. Raises UserError if the results have expired or the
    control does not exist.
    """
    running = live is not None and live.split_id in splits
    traffic: Mapping[str, float] = live.traffic if live and running else {}
    arms = reader.arms(scope, (live.split_id if live and running else None) or splits[0])
    arms = {name: arms.get(name, ArmSums()) for name in sorted({*arms, *traffic})}
    if not arms:
        raise UserError(f"the experiment on {scope!r} is no longer retained")
    if control is None:
        control = next((name for name in arms if name.casefold() == "control"), next(iter(arms)))
    if control not in arms:
        raise UserError(f"there is no arm {control!r}: the arms are {', '.join(arms)}")

    cells = sorted({cell for sums in arms.values() for cell in sums.engagement})
    metrics: dict[Metric, None] = {(None, "count", None): None}
    for action, measure, content_type in cells:
        metrics |= {(action, measure, None): None, (action, measure, content_type): None}
    total = sum(sums.slates.sum() for sums in arms.values())
    results = [
        ArmResult(
            name,
            int(sums.slates.sum()),
            float(sums.slates.sum() / (total or 1)),
            traffic.get(name),
            [] if name == control else [_lift(m, arms[control], sums) for m in metrics],
        )
        for name, sums in arms.items()
    ]
    mismatch = running and has_sample_ratio_mismatch(
        {name: sums.slates for name, sums in arms.items()}, traffic
    )
    return Experiment(scope, control, running, results, mismatch)


def _lift(metric: Metric, control: ArmSums, arm: ArmSums) -> MetricLift:
    def sums_of(sums: ArmSums) -> Sums:
        parts = [
            part
            for cell, part in sums.engagement.items()
            if all(wanted in (None, found) for wanted, found in zip(metric, cell, strict=True))
        ]
        return Sums(sum(parts, no_sums()), sums.slates)

    base, own = sums_of(control), sums_of(arm)
    return MetricLift(*metric, own.per_slate, base.per_slate, *lift_over(base, own))
