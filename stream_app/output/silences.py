"""Formats silences for a terminal."""

import sys
from collections.abc import Sequence
from datetime import datetime

from rich.text import Text

from stream_app.durations import describe_duration
from stream_app.events.alerts import Alert
from stream_app.events.silences import Silence
from stream_app.output.terminal import console, printable
from stream_app.plurals import counted
from stream_app.reports.silences import SilenceReport

_ALERTS_SHOWN = 10


def describe_matchers(silence: Silence) -> str:
    """Return what a silence matches, as in "scope home, type podcast" or "all alerts"."""
    pairs = (f"{name.removeprefix('content_')} {value}" for name, value in silence.matchers.items())
    return ", ".join(pairs) or "all alerts"


def silence_lines(silence: Silence, alerts: Sequence[Alert], now: datetime) -> Text:
    """Return two lines on a silence, with how many of the firing `alerts` it matches."""
    label = f"{'SILENCE' if silence.ends_at > now else 'ENDED'} {silence.id}"
    details = f"{describe_matchers(silence)}, until {silence.ends_at:%F %H:%M} UTC"
    details += f" ({_state(silence, now)})"
    if silence.ends_at > now:
        details += f", matches {counted(sum(map(silence.matches, alerts)), 'firing alert')}"
    return Text.assemble(
        (printable(label), "yellow" if silence.ends_at > now else ""),
        printable(f" {details}."),
        "\n",
        printable(f"  By {silence.created_by}: {silence.reason}"),
    )


def print_new_silence(report: SilenceReport, *, dry_run: bool) -> None:
    """Print the silence and the alerts that it matches. Its warnings go to standard error."""
    silence, alerts = report.silence, report.alerts
    length = describe_duration((silence.ends_at - silence.starts_at).total_seconds())
    lines = [
        f"{'This would silence' if dry_run else f'Silence {silence.id} covers'} "
        f"{describe_matchers(silence)} for {length}, "
        f"from {silence.starts_at:%F %T} to {silence.ends_at:%F %T} UTC.",
        f"It matches {counted(len(alerts), 'firing alert')}:"
        if alerts
        else "It matches no alert that is firing now.",
        *(f"  {alert.summary}" for alert in alerts[:_ALERTS_SHOWN]),
    ]
    if len(alerts) > _ALERTS_SHOWN:
        lines.append(f"  And {len(alerts) - _ALERTS_SHOWN:,} more, which --json lists.")
    if not dry_run:
        lines.append(f"To end it early: slateblend alerts unsilence {silence.id}")
    screen = console()
    for line in lines:
        screen.print(Text(printable(line)), soft_wrap=True)


def warn(phrases: Sequence[str]) -> None:
    for phrase in phrases:
        print(printable(f"Warning: {phrase}."), file=sys.stderr)


def _state(silence: Silence, now: datetime) -> str:
    if silence.ended_by is not None:
        return f"ended by {silence.ended_by}"
    if silence.ends_at <= now:
        return "ran out"
    if silence.starts_at > now:
        return f"starts in {describe_duration((silence.starts_at - now).total_seconds())}"
    return f"{describe_duration((silence.ends_at - now).total_seconds())} left"
