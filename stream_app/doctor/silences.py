"""Checks the silences, since a forgotten or misspelt one shows in no other way."""

from collections.abc import Iterator

from stream_app.alerts.tracker import firing_alerts
from stream_app.config.settings import Settings
from stream_app.doctor.result import CheckResult, fault, ok, warning
from stream_app.errors import UserError
from stream_app.plurals import counted
from stream_app.reports.names import read_known_names
from stream_app.reports.silences import unmatchable
from stream_app.store.alerts import AlertStore
from stream_app.store.client.connection import Keyspace, redis_session
from stream_app.store.silences import MAX_SILENCES, SilenceStore

_NEARLY_FULL = 0.9


def check_silences(settings: Settings) -> list[CheckResult]:
    """Check the silences that have not ended. If there are none, there are no results."""
    try:
        with redis_session(settings) as keyspace:
            return [*_check(keyspace)]
    except UserError as error:
        return [fault(error)]


def _check(keyspace: Keyspace) -> Iterator[CheckResult]:
    store = AlertStore(keyspace)
    silences, _, damaged = SilenceStore(keyspace).read(store.now())
    for name in damaged:
        what = f"the silence {name!r} cannot be read, and silences nothing"
        yield warning(what, "delete it with `slateblend alerts unsilence`")
    if not silences:
        return
    alerts, names = firing_alerts(store), read_known_names(keyspace)
    silenced = counted(sum(alert.silenced_by is not None for alert in alerts), "firing alert")
    yield ok(
        f"{counted(len(silences), 'silence')} until {silences[-1].ends_at:%F %H:%M} UTC at the "
        f"latest, with {silenced} silenced; `slateblend alerts silences` lists them"
    )
    if len(silences) >= _NEARLY_FULL * MAX_SILENCES:
        what = f"{len(silences)} of at most {MAX_SILENCES} silences are in use"
        yield warning(what, "end some, or cover several scopes with one")
    for silence in silences:
        end = f"`slateblend alerts unsilence {silence.id}`"
        if not silence.matchers:
            what = f"the silence {silence.id} covers all alerts until {silence.ends_at:%F %H:%M}"
            yield warning(f"{what} UTC", f"end it with {end} once it is not needed")
        for phrase in unmatchable(silence, names, alerts):
            what = f"the silence {silence.id} matches nothing, as {phrase}"
            yield warning(what, f"end it with {end}, and make another")
