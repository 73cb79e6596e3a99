"""What the demo counts, and how it shows that."""

from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import msgspec
from rich.console import Group
from rich.text import Text

from stream_app.events.alerts import Alert
from stream_app.events.candidates import read_request
from stream_app.events.dead_letters import DeadLetter, InvalidRecord
from stream_app.events.impressions import AppliedPolicy, Impression
from stream_app.output.status import alert_line
from stream_app.output.terminal import printable, table
from stream_app.plurals import counted
from stream_app.policy.changes import percent
from stream_app.policy.scopes import CORRECTION_MARK, PolicySet
from stream_app.serving.blender import blend_record

_MAX_ROWS = 40
_RECENT_SLATES = 300
_BAR_WIDTH = 10
_NO_POLICIES = PolicySet({})
_decode_impression = msgspec.json.Decoder(Impression).decode


@dataclass
class _Period:
    """Slates that were made under one version of the policy."""

    policy: AppliedPolicy
    slates: int = 0
    expected: Counter[str] = field(default_factory=Counter)
    served: Counter[str] = field(default_factory=Counter)
    personalized_slates: int = 0
    served_to_lovers: Counter[str] = field(default_factory=Counter)

    def add(self, impression: Impression, is_lover: bool) -> None:
        types = [item.content_type for item in impression.items]
        self.slates += 1
        self.personalized_slates += bool(impression.policy.priced_by)
        self.expected.update(impression.expected_counts or ())
        self.served.update(types)
        if is_lover:
            self.served_to_lovers.update(types)


def _version_and_arm(policy: AppliedPolicy) -> tuple[str, str | None]:
    """Identify the policy as its owner wrote it, whatever has been learnt for it since."""
    return (policy.version or "none").partition(CORRECTION_MARK)[0], policy.arm


class Scoreboard:
    """Counts the demo's slates, dead letters and alerts, and renders them for a terminal.

    The users for whom `loves_podcasts` is true get a column of their own.
    """

    def __init__(self, loves_podcasts: Callable[[str | None], bool] = lambda _: False) -> None:
        self._loves_podcasts = loves_podcasts
        self.slates = 0
        self.dead_letters = 0
        self._first_faults: list[str] = []
        self._by_score: Counter[str] = Counter()
        self._periods: dict[object, _Period] = {}
        self._recent: deque[Impression] = deque(maxlen=_RECENT_SLATES)
        self._awaited: Counter[str] = Counter()
        self.alerts: list[Alert] = []

    def count_request(self, payload: bytes) -> None:
        """Expect this request's slate, and count the types that sorting by score would give it."""
        try:
            impression = _decode_impression(blend_record(payload, _NO_POLICIES, "").impression)
        except InvalidRecord:
            # The budget's slate may fit in a record even where the one by score does not.
            with suppress(InvalidRecord):
                self._awaited[read_request(payload).request_id] += 1
            return
        self._awaited[impression.request_id] += 1
        self._by_score.update(item.content_type for item in impression.items)

    def count_impression(self, impression: Impression) -> bool:
        """Count a slate if it answers a request given to `count_request`, and return whether so.

        Any other slate is one that somebody asked the HTTP server for.
        """
        if not self._awaited[impression.request_id]:
            return False
        self._awaited[impression.request_id] -= 1
        if not self._awaited[impression.request_id]:
            del self._awaited[impression.request_id]
        self._recent.append(impression)
        policy = impression.policy
        period = self._periods.setdefault(_version_and_arm(policy), _Period(policy))
        period.add(impression, self._loves_podcasts(impression.user_id))
        self.slates += 1
        return True

    def count_dead_letter(self, letter: DeadLetter) -> None:
        """Count a worker's dead letter. The HTTP server's have no partition, and are ignored."""
        if letter.partition is None:
            return
        self.dead_letters += 1
        if len(self._first_faults) < 5:
            self._first_faults.append(letter.detail)

    def live_view(self, caption: str) -> Group:
        if not self._recent:
            return Group(Text("Waiting for the first slate…"))
        latest = self._recent[-1]
        period = _Period(latest.policy)
        for impression in self._recent:
            if _version_and_arm(impression.policy) == _version_and_arm(latest.policy):
                period.add(impression, self._loves_podcasts(impression.user_id))
        top = "  ".join(f"{item.content_type} ({item.propensity:.2f})" for item in latest.items[:4])
        return Group(
            Text.assemble(self._totals(), f". {caption}"),
            self._shares(period, "the latest "),
            Text(printable(f"Latest slate (propensities): {top} …"), "dim", no_wrap=True),
            *map(alert_line, self.alerts[-4:]),
        )

    def summary(self) -> Group:
        faults = [Text(printable(f"Dead letter: {fault}")) for fault in self._first_faults]
        tables = [self._shares(period) for period in self._periods.values()]
        return Group(self._totals(), *tables, *faults, *map(alert_line, self.alerts))

    def _totals(self) -> Text:
        totals = f"{counted(self.slates, 'slate')}, {counted(self.dead_letters, 'dead letter')}"
        return Text(totals, "bold")

    def _shares(self, period: _Period, which: str = "") -> Group:
        budget = period.policy.budget
        names = sorted({*budget, *period.expected}, key=lambda n: (-budget.get(n, 0), n))
        columns = {
            "if sorted by score": self._by_score,
            "expected": period.expected,
            "served": period.served,
        }
        if period.served_to_lovers:
            columns["podcast lovers"] = period.served_to_lovers
        rows = [
            (
                name,
                f"{budget[name]:.1%}" if name in budget else "none",
                *(f"{_share(counts, name):.2%}" for counts in columns.values()),
                "█" * round(_share(period.served, name) * _BAR_WIDTH),
            )
            for name in names[:_MAX_ROWS]
        ]
        headings = ("type", "budget", *columns, "")
        policy = f"{_version_and_arm(period.policy)[0]}, {period.policy.strategy}"
        title = f"Policy {policy}, over {which}{counted(period.slates, 'slate')}"
        shares = table(headings, rows, range(1, len(headings) - 1))
        return Group(Text(f"\n{title}"), shares, Text(_personalization_note(period)))


def _personalization_note(period: _Period) -> str:
    """Return a line on personalisation followed by a blank one, or "" if it is off."""
    if not period.policy.personalize:
        return ""
    subject = f"Personalisation, at strength {percent(period.policy.personalize)},"
    if not period.personalized_slates:
        return f"{subject} has not learnt these requests yet: all got the same shares.\n"
    part = period.personalized_slates / period.slates
    return f"{subject} gave {part:.0%} of these slates shares of their own.\n"


def _share(counts: Counter[str], name: str) -> float:
    return counts[name] / (counts.total() or 1)
