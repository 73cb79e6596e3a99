"""Formats `slateblend experiment` for a terminal."""

from rich.console import Group
from rich.text import Text

from stream_app.output.terminal import printable, table
from stream_app.plurals import counted
from stream_app.reports.experiment import ArmResult, Experiment, MetricLift

_MISMATCHES = {
    "users": (
        "the arms' users differ from the planned split by more than chance. An arm may be losing "
        "users before their impressions are logged."
    ),
    "slates": (
        "the arms' slates differ from the planned split by more than chance. An arm may be losing "
        "slates, or changing how often users return."
    ),
}
_UNCOUNTED_USERS = {
    "none": "An older release counted these slates, but not their users.",
    "some": "An older release counted some of these slates, so the users are those of the rest.",
}


def experiment_view(experiment: Experiment, *, fixed_horizon: bool = False) -> Group:
    """Return the split and the lifts, with confidence sequences or else intervals for one look."""
    treated = [arm for arm in experiment.arms if arm.arm != experiment.control]
    users = sum(arm.users or 0 for arm in experiment.arms)
    split = "; ".join(_size(arm, users) for arm in experiment.arms)
    rows = [
        (
            _metric_name(lifts[0]),
            f"{lifts[0].control_per_slate:.4g}",
            *(_lift(lift, fixed_horizon) for lift in lifts),
        )
        for lifts in zip(*(arm.lifts for arm in treated), strict=True)
    ]
    headings = ("per slate", experiment.control, *(f"{arm.arm}: lift" for arm in treated))
    title = f"Experiment on {experiment.scope}{'' if experiment.running else ' (ended)'}"
    warnings = [
        f"WARNING: sample ratio mismatch: {_MISMATCHES[count]} Do not trust the lifts."
        for count in experiment.mismatch_in[:1]
    ]
    comparisons = counted(len(rows) * len(treated), "comparison")
    notes = [
        "These 95% confidence intervals do not allow peeking. They hold for one look, on a day and "
        "at a metric that you chose in advance."
        if fixed_horizon
        else "The ranges are 95% confidence sequences, which hold however often you look. A lift "
        f"is marked significant if it differs from 0 after allowing for the {comparisons} here.",
        _UNCOUNTED_USERS.get(experiment.users_counted),
    ]
    return Group(
        Text.assemble((printable(title), "bold"), printable(f": {split}")),
        *(Text(warning, "bold red") for warning in warnings),
        table(headings, rows, range(1, 2)),
        *(Text(note) for note in notes if note),
    )


def _size(arm: ArmResult, all_users: int) -> str:
    planned = "" if arm.configured_share is None else f" of a planned {arm.configured_share:.1%}"
    slates = f"{arm.arm} {counted(arm.slates, 'slate')}"
    if arm.users is None or not all_users:
        return f"{slates} ({arm.share:.1%}{planned})"
    users = f"{counted(arm.users, 'user')} ({arm.users / all_users:.1%}{planned})"
    return f"{slates} ({arm.share:.1%}), {users}"


def _metric_name(lift: MetricLift) -> str:
    action = "all engagements" if lift.action is None else f"{lift.action} {lift.measure}"
    return action if lift.content_type is None else f"  {action}, {lift.content_type}"


def _lift(lift: MetricLift, fixed_horizon: bool) -> str:
    if lift.lift is None:
        return "-"
    bounds = lift.interval if fixed_horizon else lift.confidence_sequence
    spread = "{:+.1%} to {:+.1%}".format(*bounds) if bounds else "too few users"
    verdict = " significant" if lift.significant and not fixed_horizon else ""
    return f"{lift.lift:+.1%} ({spread}){verdict}"
