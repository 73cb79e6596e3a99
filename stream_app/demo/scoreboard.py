"""What the demo counts, and how it shows that."""

from collections import Counter
from dataclasses import dataclass, field

import msgspec
from rich.console import Group
from rich.text import Text

from stream_app.blender import blend_record
from stream_app.cli.terminal import counted, printable, table
from stream_app.events.dead_letters import DeadLetter, Refusal
from stream_app.events.impressions import AppliedPolicy, Impression
from stream_app.policy.scopes import PolicySet

_MAX_ROWS = 40
_BAR_WIDTH = 20
_NO_POLICIES = PolicySet({})
_decode_impression = msgspec.json.Decoder(Impression).decode


@dataclass
class _Period:
    """The slates made under one version of the policy."""

    policy: AppliedPolicy
    slates: int = 0
    expected: Counter[str] = field(default_factory=Counter)
    served: Counter[str] = field(default_factory=Counter)


class Scoreboard:
    def __init__(self) -> None:
        self.slates = 0
        self.dead_letters = 0
        self._first_faults: list[str] = []
        self._by_score: Counter[str] = Counter()
        self._periods: dict[str | None, _Period] = {}
        self._latest: Impression | None = None

    def count_request(self, payload: bytes) -> None:
        """With no policy, the slate is the ranker's own."""
        try:
            impression = _decode_impression(blend_record(payload, _NO_POLICIES, "").impression)
        except Refusal:
            return
        self._by_score.update(item.content_type for item in impression.items)

    def count_impression(self, payload: bytes) -> None:
        impression = self._latest = _decode_impression(payload)
        period = self._periods.setdefault(impression.policy.version, _Period(impression.policy))
        self.slates += 1
        period.slates += 1
        period.expected.update(impression.expected_counts)
        period.served.update(item.content_type for item in impression.items)

    def count_dead_letter(self, payload: bytes) -> None:
        self.dead_letters += 1
        if len(self._first_faults) < 5:
            self._first_faults.append(msgspec.json.decode(payload, type=DeadLetter).detail)

    def live_view(self) -> Group:
        if self._latest is None:
            return Group(Text("Waiting for the first slate…"))
        top = "  ".join(f"{i.content_type} ({i.propensity:.2f})" for i in self._latest.items[:5])
        return Group(
            self._totals(),
            self._shares(self._periods[self._latest.policy.version]),
            Text(printable(f"Latest slate (propensities): {top} …"), "dim", no_wrap=True),
        )

    def summary(self) -> Group:
        faults = [Text(printable(f"Dead letter: {fault}")) for fault in self._first_faults]
        return Group(self._totals(), *map(self._shares, self._periods.values()), *faults)

    def _totals(self) -> Text:
        totals = f"{counted(self.slates, 'slate')}, {counted(self.dead_letters, 'dead letter')}"
        return Text(totals, "bold")

    def _shares(self, period: _Period) -> Group:
        budget = period.policy.budget
        names = sorted({*budget, *period.expected}, key=lambda n: (-budget.get(n, 0), n))
        rows = [
            (
                name,
                f"{budget[name]:.1%}" if name in budget else "none",
                *(
                    f"{_share(c, name):.2%}"
                    for c in (self._by_score, period.expected, period.served)
                ),
                "█" * round(_share(period.served, name) * _BAR_WIDTH),
            )
            for name in names[:_MAX_ROWS]
        ]
        headings = ("type", "budget", "if sorted by score", "expected", "served", "")
        title = f"Policy {period.policy.version or 'none'}, {period.policy.strategy}"
        if len(self._periods) > 1:
            title += f", {counted(period.slates, 'slate')}"
        return Group(Text(f"\n{title}"), table(headings, rows, range(1, 5)), Text(""))


def _share(counts: Counter[str], name: str) -> float:
    return counts[name] / (counts.total() or 1)
