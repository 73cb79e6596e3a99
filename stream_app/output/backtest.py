"""A backtest's alerts and notes, as a terminal shows them."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from stream_app.alerts.backtest import Coverage
from stream_app.alerts.rules.budget_drift import MAX_MARKETS, MAX_MARKETS_IN_A_SCOPE
from stream_app.durations import describe_duration
from stream_app.events.alerts import Alert
from stream_app.events.timestamps import from_seconds
from stream_app.output.terminal import console, printable, table
from stream_app.plurals import counted

_NAMES_SHOWN = 5
# With this many slates at each time, the times are coarse, and the traffic is not merely sparse.
_SLATES_AT_A_COARSE_TIME = 5
_FEW_SLATES = 20


def print_alerts(alerts: Sequence[Alert], coverage: Coverage) -> None:
    incidents = {each: n for n, each in enumerate(dict.fromkeys(a.incident for a in alerts), 1)}
    out = console()
    if alerts:
        rows = (
            [
                _time(alert.started_at),
                _lasted(alert),
                str(incidents[alert.incident]),
                _story(alert),
            ]
            for alert in alerts
        )
        out.print(table(["Fired (UTC)", "Lasted", "Incident", "Alert"], rows, range(1, 3)))
        out.print()
    first, last = (_time(from_seconds(seconds)) for seconds in coverage.span)
    outcome = "No alert"
    if alerts:
        outcome = f"{counted(len(alerts), 'alert')} in {counted(len(incidents), 'incident')}"
    places = counted(len({scope for scope, _ in coverage.series}), "scope")
    out.print(
        f"{outcome} for {counted(coverage.slates, 'slate')} on {places}, from {first} to {last}."
        + " Slack and PagerDuty hear of each incident, not of each alert." * bool(alerts)
    )


def notes(coverage: Coverage, for_seconds: float) -> Iterator[str]:
    """Yield a sentence for each thing that was skipped or assumed."""
    read = coverage.slates + coverage.repeats
    if coverage.repeats:
        yield f"Skipped {counted(coverage.repeats, 'slate')} with an earlier one's request_id."
    if coverage.uncovered:
        slates, surfaces = counted(coverage.uncovered.total(), "slate"), _some(coverage.uncovered)
        yield f"Skipped {slates} that no budget covers, on {surfaces}."
    if coverage.own_budget:
        yield (
            f"{counted(coverage.own_budget, 'slate')} logged another budget than the given one. As "
            "in the monitor, a slate is judged by the budget that it was drawn under."
        )
    if coverage.absent_types:
        yield f"No slate has {_some(coverage.absent_types)}: check the budget's spelling."
    if read and coverage.untimed == read:
        yield "No slate has a timestamp, so they are taken to be a second apart, ending now."
    elif coverage.untimed:
        yield f"{counted(coverage.untimed, 'slate')} had no timestamp, and got the previous one's."
    elif read and (seconds := coverage.span[1] - coverage.span[0]) < for_seconds:
        yield (
            f"The log spans {describe_duration(seconds)}, and a drift must last "
            f"{describe_duration(for_seconds)}. To judge it all the same, pass --for-seconds 0."
        )
    yield from _blind_spots(coverage, for_seconds)
    if coverage.over_market_cap:
        yield (
            f"{counted(coverage.over_market_cap, 'slate')} counted for their scope but not their "
            f"market: the limits are {MAX_MARKETS_IN_A_SCOPE} markets in a scope and "
            f"{MAX_MARKETS:,} in all."
        )


def _blind_spots(coverage: Coverage, for_seconds: float) -> Iterator[str]:
    """Yield a sentence for each trait of the log that makes the drift test less reliable."""
    is_coarse = coverage.slates >= _SLATES_AT_A_COARSE_TIME * coverage.distinct_times
    if is_coarse and coverage.time_step > for_seconds > 0:
        yield (
            f"The timestamps go in steps of {describe_duration(coverage.time_step)}, and a drift "
            "must show at three of them. To find a shorter one, pass --for-seconds 0."
        )
    if coverage.without_user > (coverage.slates + coverage.repeats) / 2:
        yield "Most slates have no user_id, so a long session can look like a drift."
    if coverage.of_heaviest_user > max(coverage.slates / 4, _FEW_SLATES):
        yield (
            f"One user_id has {coverage.of_heaviest_user / coverage.slates:.0%} of the slates, and "
            "few of them count as evidence. If it stands for unknown visitors, leave it out."
        )


def _story(alert: Alert) -> str:
    summary = alert.firing_summary or alert.summary
    return summary + " It had become much worse, and was sent again." * bool(alert.escalations)


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M:%S}"


def _lasted(alert: Alert) -> str:
    if alert.ended_at is None:
        return "to the end"
    return describe_duration((alert.ended_at - alert.started_at).total_seconds())


def _some(names: Iterable[str]) -> str:
    ordered = sorted(names)
    more = f" and {len(ordered) - _NAMES_SHOWN:,} more" if len(ordered) > _NAMES_SHOWN else ""
    return printable(", ".join(ordered[:_NAMES_SHOWN])) + more
