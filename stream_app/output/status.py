"""Formats `slateblend status` for a terminal."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from rich.console import Group, RenderableType
from rich.text import Text

from stream_app.durations import describe_duration
from stream_app.events.alerts import Alert
from stream_app.output.experiment import experiment_view
from stream_app.output.silences import silence_lines
from stream_app.output.terminal import printable, table
from stream_app.plurals import counted
from stream_app.policy.changes import describe_budget, describe_rules, percent
from stream_app.reports.incidents import Incident, ended_incidents
from stream_app.reports.status import (
    HoldStatus,
    PersonalizeStatus,
    ScopeStatus,
    SegmentStatus,
    Status,
    TypeStatus,
)
from stream_app.store.tallies import layout

_STALE_SECONDS = 30
_RESOLVED_SHOWN = 5
_ALERTS_SHOWN = 10
_SEGMENTS_SHOWN = 6
_FAULTS_SHOWN = 5


def status_view(status: Status, only_scope: str | None = None) -> Group:
    span = "All that is retained" if status.since is None else f"Since {status.since:%F %H:%M} UTC"
    parts: list[RenderableType] = [Text(span + (":" if status.scopes else ": no slates."))]
    parts += map(_scope_view, status.scopes)
    parts += [Group(Text(""), experiment_view(each)) for each in status.experiments]
    parts += [Text(""), *(Text(printable(note)) for note in _notes(status))]
    alerts = {alert.id: alert for alert in (*status.resolved_alerts, *status.alerts)}
    ended = ended_incidents(status.resolved_alerts, status.alerts)[:_RESOLVED_SHOWN]
    for incident in (*status.incidents, *ended):
        parts += _incident_lines(incident, [alerts[each] for each in incident.alert_ids])
    if not status.alerts:
        parts.append(
            Text(printable(f"No alert is firing{f' on {only_scope}' * bool(only_scope)}."))
        )
    parts += [silence_lines(each, status.alerts, datetime.now(UTC)) for each in status.silences]
    return Group(*parts)


def alert_line(alert: Alert) -> Text:
    """Return an alert's state, time, kind and summary as one line."""
    heading = _heading(alert, is_silenced=alert.silenced_by is not None)
    return heading.append(printable(f": {alert.summary}{_remarks(alert)}"))


def _heading(what: Alert | Incident, *, is_silenced: bool) -> Text:
    state, style = ("RESOLVED", "green") if what.ended_at else ("FIRING", "bold red")
    if is_silenced and not what.ended_at:
        style = "yellow"
    label = f"{state} {what.ended_at or what.started_at:%F %H:%M:%S} UTC"
    return Text.assemble((label, style), f" {what.kind}", f" ({what.cause})" * bool(what.cause))


def _remarks(alert: Alert) -> str:
    remarks = [
        alert.market and f"market {alert.market}",
        alert.escalations and counted(alert.escalations, "escalation"),
        alert.silenced_by and f"silenced by {alert.silenced_by}",
    ]
    return f" [{', '.join(map(str, filter(None, remarks)))}]" if any(remarks) else ""


def _incident_lines(incident: Incident, alerts: list[Alert]) -> Iterator[Text]:
    """Yield a heading and a line for each of the worst alerts. One that has ended gets one line."""
    is_open = incident.ended_at is None
    if len(alerts) == 1:
        yield alert_line(alerts[0])
        if is_open:
            yield Text(printable(f"  Incident {incident.id}  {alerts[0].link or ''}".rstrip()))
        return
    heading = _heading(incident, is_silenced=incident.silenced == len(alerts))
    about = f" about {incident.content_type}" * bool(incident.content_type)
    where = f" on {counted(len(incident.scopes), 'scope')}" * bool(incident.scopes)
    silenced = f", {incident.silenced:,} silenced" * bool(is_open and incident.silenced)
    count = f"{len(alerts):,} alerts{about}{where}{silenced}"
    yield heading.append(printable(f": {count}. Incident {incident.id}"))
    if is_open:
        for alert in alerts[:_ALERTS_SHOWN]:
            yield Text(printable(f"  {alert.summary}{_remarks(alert)} {alert.link or ''}".rstrip()))
        if len(alerts) > _ALERTS_SHOWN:
            yield Text(f"  And {len(alerts) - _ALERTS_SHOWN:,} more, which --json lists.")


def _scope_view(scope: ScopeStatus) -> Group:
    totals = {
        column: sum(getattr(tally, column) for tally in scope.types.values())
        for column in ("expected", "served", "viewed")
    }
    rows = [
        (
            name,
            "none" if tally.budget is None else f"{tally.budget:.1%}",
            *(f"{getattr(tally, c) / total:.1%}" if total else "-" for c, total in totals.items()),
            f"{tally.served:,}",
            _engagements(tally),
        )
        for name, tally in scope.types.items()
    ]
    headings = ("type", "budget", *totals, "items", "engagements (per item)")
    arm = "" if scope.arm is None else f", arm {scope.arm}"
    title = printable(f"{scope.scope}{arm}: {counted(scope.slates, 'slate')}")
    if scope.empty_slates:
        title += f", {scope.empty_slates:,} of them empty"
    notes = [_hold_sentence(scope.hold, scope.personalize)] if scope.hold else []
    if scope.shared_request_ids:
        requests = counted(scope.shared_request_ids, "more request")
        notes.append(f"{requests} had the request_id of a different one, and so no slate counts.")
    notes += _personalize_lines(scope.personalize, list(scope.types)) if scope.personalize else []
    if scope.page_rules:
        notes.append(f"Page rules: {'; '.join(describe_rules(scope.page_rules))}.")
    return Group(
        Text(f"\n{title}", "bold"),
        table(headings, rows, range(1, 6)),
        *(Text(printable(note)) for note in notes),
    )


def _personalize_lines(personalize: PersonalizeStatus, types: list[str]) -> Iterator[str]:
    """Yield a sentence on the state, and then what is known of each ranker version and size."""
    needed, segments = personalize.requests_to_learn, personalize.segments
    yield (
        f"Personalisation, at strength {percent(personalize.strength)}, "
        + {
            "learning": f"is learning from {needed} requests; until then, all get the same shares.",
            "active": "is active: each request's shares follow its scores.",
            "lapsed": "has lapsed, as no monitor is up to date; all requests get the same shares.",
        }[personalize.state]
    )
    if personalize.state == "lapsed":
        return
    for segment in segments[:_SEGMENTS_SHOWN]:
        yield f"  {_segment_name(segment)}: {_segment_progress(segment, needed)}."
        if spreads := [(name, segment.spread[name]) for name in types if name in segment.spread]:
            ranges = (f"{n} {s.percentile_10:.0%} to {s.percentile_90:.0%}" for n, s in spreads)
            yield f"    8 in 10 requests get {', '.join(ranges)}."
        if segment.heavy_users:
            heavy = counted(segment.heavy_users, "heavy user")
            why = "who would otherwise sway everyone's shares"
            yield f"    The plain budget goes to {heavy}, {why}."
    if len(segments) > _SEGMENTS_SHOWN:
        yield f"  And {len(segments) - _SEGMENTS_SHOWN:,} more, which --json lists."


def _segment_name(segment: SegmentStatus) -> str:
    version, sizes = segment.ranker_version, sorted({segment.slate_size, segment.max_slate_size})
    anonymous = ", without a user_id" * segment.anonymous
    ranker = "No ranker version" if version is None else f"Ranker {version}"
    return f"{ranker}, slates of {' to '.join(map(str, sizes))}{anonymous}"


def _segment_progress(segment: SegmentStatus, needed: int) -> str:
    if segment.priced_by:
        learnt = f"learnt from {counted(segment.requests, 'request')}"
        ranks = ", using only the order of the scores" * (segment.priced_by == "ranks")
        return f"{learnt} at {segment.updated_at:%F %H:%M:%S} UTC{ranks}"
    if segment.requests < needed:
        return f"learning, with {segment.requests} of {needed} requests"
    return f"learning; {segment.requests:,} requests have not yet shown how to keep the budget"


def _hold_sentence(hold: HoldStatus, personalize: PersonalizeStatus | None) -> str:
    is_personalized = personalize is not None and personalize.state == "active"
    meanwhile = "it corrects nothing" if is_personalized else "slates are drawn by the budget"
    if hold.state == "learning":
        return f"Hold is learning the supply; {meanwhile}."
    if hold.state == "lapsed":
        return f"Hold has lapsed, as no monitor is up to date; {meanwhile}."
    gives = describe_budget({name: round(s, 3) for name, s in (hold.attainable or {}).items()})
    if hold.state == "not_needed":
        return f"Hold has nothing to correct; the supply allows {gives}."
    drawn_by = describe_budget(hold.probabilities)
    sentence = f"Hold draws by {drawn_by} since {hold.since:%F %H:%M:%S} UTC, to serve {gives}."
    return sentence + " Personalisation starts from those shares." * is_personalized


def _engagements(tally: TypeStatus) -> str:
    return "; ".join(
        f"{action} {each.count:,} ({each.rate or 0:.2%})"
        + f", value {each.value:,.2f}".removesuffix(".00") * bool(each.value)
        for action, each in tally.engagements.items()
    )


def _fault_notes(status: Status) -> Iterator[str]:
    for fault in status.data_faults[:_FAULTS_SHOWN]:
        records = f", {counted(fault.records, 'record')} in all" if fault.records else ""
        when = f"{fault.last_at:%F %H:%M:%S} UTC"
        yield f"Data fault at {when} ({fault.fault}{records}): {fault.summary}"
    if more := len(status.data_faults[_FAULTS_SHOWN:]):
        yield f"And {counted(more, 'more data fault')}, which --json lists."
    spans = [(f.counts_from, f.counts_until) for f in status.data_faults if f.counts_from]
    if status.counts_incomplete:
        first, last = min(s for s, _ in spans), max(end for _, end in spans if end)
        span = f"from {first:%F %H:%M:%S} to {last:%F %H:%M:%S} UTC"
        yield f"The counts are incomplete or inexact {span}."


def _notes(status: Status) -> Iterator[str]:
    """Yield a sentence for each thing that may make the figures stale or incomplete."""

    def listed(counts: Mapping[str, int]) -> str:
        return ", ".join(f"{name} {count:,}" for name, count in counts.items())

    if status.monitor_seen_at is None:
        yield "No monitor has run yet: start `slateblend worker`."
    elif (age := (datetime.now(UTC) - status.monitor_seen_at).total_seconds()) > _STALE_SECONDS:
        yield f"The monitor has stopped or is behind: this is {describe_duration(age)} old."
    yield from _fault_notes(status)
    if status.unmatched_engagements:
        yield f"Engagements that matched no served item: {listed(status.unmatched_engagements)}."
    if status.waiting_engagements:
        yield f"Engagements that wait for their impression: {status.waiting_engagements:,}."
    if status.engagements_over_cap:
        cap = f"{layout.MAX_ENGAGEMENTS_PER_REQUEST:,} a request"
        yield f"Engagements not counted, past the cap of {cap}: {status.engagements_over_cap:,}."
    if status.dead_letters:
        yield f"Dead letters: {listed(status.dead_letters)}."
    types = [entry for scope in status.scopes for entry in scope.types.items()]
    names = {scope.scope for scope in status.scopes} | {name for name, _ in types}
    if layout.OTHER in names.union(
        status.unmatched_engagements, *(t.engagements for _, t in types)
    ):
        yield (
            f"{layout.OTHER} stands for names past a cap: {layout.MAX_UNCONFIGURED_SERIES:,} "
            f"scopes without a policy, {layout.MAX_UNBUDGETED_TYPES} unbudgeted types in a scope, "
            f"or {layout.MAX_ACTIONS} actions."
        )
